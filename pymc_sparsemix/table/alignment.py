"""Match what comes beside a table to its rows and columns: by label where both have labels."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sparsemix.support.checks import no_tensor, quoted
from pymc_sparsemix.table.frames import Frame, as_frame


def _counts_from_zero(labels: pd.Index) -> bool:
    """Tell whether labels are those that pandas gives in the absence of any."""
    return labels.equals(pd.RangeIndex(len(labels)))


def places_of_labels(
    given: pd.Index, wanted: pd.Index, has_labels: bool, axis: str, argument: str
) -> Any:
    """Find the ``wanted`` labels of the data among those ``given`` with an argument."""
    if given.equals(wanted):
        return slice(None)
    has_them_all = given.is_unique and wanted.isin(given).all()
    if has_them_all and has_labels:
        if len(given) > len(wanted) and _counts_from_zero(wanted):
            raise ValueError(
                f"`{argument}` has {len(given)} entries for {len(wanted)} that are numbered from "
                f"0, as after `reset_index`, so the {axis} may not match. Drop the same from both."
            )
        return given.get_indexer(wanted)
    if _counts_from_zero(given) or not (has_labels or has_them_all):
        return slice(None)
    raise ValueError(
        f"The {axis} of `{argument}` cannot be matched with the data's. Give both the same labels, "
        f"or pass `{argument}.to_numpy()` to match by position."
    )


def aligned(frame: Frame, index: pd.Index, indexed: bool, may_lack: bool = False) -> Frame:
    """Order an argument like the rows. If it ``may_lack`` some of them, those get gaps."""
    cells, argument = frame.cells, frame.argument
    is_part = may_lack and len(cells) < len(index) and index.is_unique and cells.index.is_unique
    if frame.indexed and is_part and cells.index.isin(index).all():
        return frame.of(cells.astype(object).reindex(index))
    if frame.indexed:
        cells = cells.iloc[places_of_labels(cells.index, index, indexed, "index", argument)]
    if len(cells) != len(index):
        raise ValueError(
            f"`{argument}` has {len(cells)} lines for {len(index)} rows. Pass one for each row"
            + (
                ", with None or NaN where it is unknown."
                if may_lack
                else "; in a model with several visits, one for each subject."
            )
        )
    return frame.of(cells.set_axis(index))


def take_named_columns(data: Frame | None, **arguments: Any) -> tuple[Any, dict[str, Frame]]:
    """Make frames of the arguments that were given, and move the columns that they name."""
    frames, taken = {}, []
    for argument, value in arguments.items():
        if data is not None and (names := names_in(data, argument, value)):
            frames[argument] = data.of(data.cells[names])
            taken += names
        elif np.isscalar(value):
            raise ValueError(
                f"`{argument}` names {value!r}, but no table. Pass the values instead."
            )
        elif value is not None and (
            len(value) if isinstance(value, list | tuple | pd.Index) else 1
        ):
            frames[argument] = as_frame(value, argument)
    if twice := {name for name in taken if taken.count(name) > 1}:
        raise ValueError(f"The column {quoted(twice)} is named twice. Give it one role.")
    if data is not None and len(taken) == data.cells.shape[1]:
        raise ValueError(
            f"{quoted(taken)} are all the columns, so no feature is left to cluster. Pass a table "
            "that has the features too."
        )
    return data.of(data.cells.drop(columns=taken)) if data and taken else data, frames


def names_in(data: Frame, argument: str, value: Any) -> list[Any]:
    """Give the columns that an argument names; none if it holds values."""
    no_tensor(argument, value)
    is_one, (n, columns) = np.isscalar(value), (len(data.cells), data.cells.columns)
    wanted = (
        [value] if is_one else list(value) if isinstance(value, list | tuple | pd.Index) else []
    )
    has_one_for_each_row = argument != "covariates" and not is_one and len(wanted) == n
    if has_one_for_each_row or not all(isinstance(name, Hashable) for name in wanted):
        return []
    if len(set(wanted)) < len(wanted):
        return []
    if not (lacking := [name for name in wanted if not (data.named and name in columns)]):
        return wanted
    if is_one or (len(wanted) < n and isinstance(wanted[0], str)):
        remedy = f"Choose from {quoted(columns)}" if data.named else "Pass the values instead"
        raise ValueError(f"`{argument}` names {quoted(lacking)}, which the data lack. {remedy}.")
    return []


def match_columns(
    frame: Frame, columns: pd.Index, dropped: Any = (), what: str = "features"
) -> Frame:
    """Pick the fitted ``columns`` from new rows: by name where both have names, else by position.

    The fitted table also had columns at the ``dropped`` places. Numbers count as names too, if the
    new rows have them all.
    """
    cells, kept = frame.cells, np.delete(np.arange(len(columns) + len(dropped)), list(dropped))
    # Names are compared as text, because some kinds come back from a file as text.
    places = {str(name): j for j, name in enumerate(cells.columns)}
    lacking = [name for name in columns if str(name) not in places]
    if frame.named and not lacking:
        cells = cells.iloc[:, [places[str(name)] for name in columns]]
    elif frame.named and not (columns.equals(pd.Index(kept)) or _counts_from_zero(cells.columns)):
        raise ValueError(
            f"`{frame.argument}` lacks the columns {quoted(lacking)}. "
            f"Add them{', if need be as NaN' * (what == 'features')}."
        )
    elif cells.shape[1] == len(columns) + len(dropped):
        cells = cells.iloc[:, kept]
    if cells.shape[1] != len(columns):
        raise ValueError(
            f"`{frame.argument}` has {cells.shape[1]} columns, but the mixture has the "
            f"{len(columns)} {what} {quoted(columns)}. Pass one column for each."
        )
    return frame.of(cells)


def align_offset(offset: Any, index: pd.Index, columns: pd.Index, indexed: bool) -> Any:
    """Order a frame, Series or DataArray like the data. Anything else goes by position.

    A Series runs along the rows if there is one feature, and otherwise along the features.
    """
    if isinstance(offset, xr.DataArray) and offset.ndim in (1, 2):
        offset = offset.to_pandas()
    if isinstance(offset, pd.Series):
        offset = offset.to_frame() if len(columns) == 1 else offset.to_frame().T.set_axis([0])
    if not isinstance(offset, pd.DataFrame):
        return offset
    rows = _places(offset.index, index, indexed, "index")
    is_renamed = set(map(str, offset.columns)).isdisjoint(map(str, columns))
    features = slice(None) if is_renamed else _places(offset.columns, columns, True, "columns")
    return offset.iloc[rows, features].to_numpy(float, na_value=np.nan)


def _places(given: pd.Index, wanted: pd.Index, has_labels: bool, axis: str) -> Any:
    """Find the data's labels along one axis of an offset, where a single entry stands for all."""
    if len(given) == 1:
        return slice(None)
    return places_of_labels(given, wanted, has_labels, axis, "offset")
