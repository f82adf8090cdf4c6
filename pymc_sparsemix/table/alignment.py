"""Match what comes beside a table to its rows and columns: by label where both have labels."""

import numbers
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_sparsemix.support.checks import no_tensor, quoted, warn
from pymc_sparsemix.table.reading import as_frame, checked_frame


def _counts_from_zero(labels: pd.Index) -> bool:
    """Tell whether labels are those that pandas gives in the absence of any."""
    return labels.equals(pd.RangeIndex(len(labels)))


def match_columns(
    data: Any, columns: pd.Index, kept: list[bool], argument: str = "rows"
) -> pd.DataFrame:
    """Read new rows for a fitted mixture: by name where both sides have names, else by position.

    ``kept`` flags the ``columns`` among all that the fitted table came with. Numbers count as names
    too, if the new rows have them all.
    """
    if isinstance(data, pd.Series) and len(columns) > 1:
        data = data.to_frame().T
    frame, has_names = as_frame(data, argument)
    # Names are compared as text, because some kinds come back from a file as text.
    order = {str(name): j for j, name in enumerate(columns)}
    lacking = order.keys() - set(map(str, frame.columns))
    were_named = not columns.equals(pd.Index(np.flatnonzero(kept)))
    if has_names and not lacking:
        found = [(order[str(name)], j) for j, name in enumerate(frame) if str(name) in order]
        frame = frame.iloc[:, [j for _, j in sorted(found)]]
    elif has_names and were_named and not _counts_from_zero(frame.columns):
        raise ValueError(
            f"`{argument}` lacks the columns {quoted(sorted(lacking, key=order.__getitem__))}. "
            f"Add them{', if need be as NaN' * (argument == 'rows')}."
        )
    elif len(columns) > 1 and not has_names and np.ndim(data) == 1:
        frame = frame.T
    if frame.shape[1] == len(kept) > len(columns):
        frame = frame.iloc[:, np.flatnonzero(kept)]
    if frame.shape[1] != len(columns):
        what = "features" if argument == "rows" else argument
        raise ValueError(
            f"`{argument}` has {frame.shape[1]} columns, but the mixture has the {len(columns)} "
            f"{what} {quoted(columns)}. Pass one column for each."
        )
    return checked_frame(frame, argument)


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


def places_of_labels(
    given: pd.Index, wanted: pd.Index, has_labels: bool, axis: str, argument: str
) -> Any:
    """Find the ``wanted`` labels of the data among those ``given`` with an argument."""
    if given.equals(wanted):
        return slice(None)
    has_them_all = given.is_unique and wanted.isin(given).all()
    if has_them_all and has_labels:
        return given.get_indexer(wanted)
    if _counts_from_zero(given) or not (has_labels or has_them_all):
        return slice(None)
    raise ValueError(
        f"The {axis} of `{argument}` cannot be matched with the data's. Give both the same labels, "
        f"or pass `{argument}.to_numpy()` to match by position."
    )


def _align(labels: pd.Series, index: pd.Index, indexed: bool) -> pd.Series:
    """Order labels like the rows, which are counted from 0 unless they are ``indexed``."""
    fits = index.is_unique and labels.index.is_unique and labels.index.isin(index).all()
    if fits and not indexed and len(labels) == len(index):
        raise ValueError(
            "The index of `labels` is shuffled, and the data have none to match it with. Pass "
            "`labels.to_numpy()` to match by position, or `labels.sort_index()` by row number."
        )
    if indexed and not fits:
        raise ValueError(
            "The index of `labels` does not match the data's. Align them, or pass "
            "`labels.to_numpy()` to match by position."
        )
    return labels.reindex(index) if fits else labels


def encode_labels(
    labels: Any, index: pd.Index, indexed: bool
) -> tuple[NDArray[np.int16], list[Any]]:
    """Count the known classes from 0, with -1 for unknown rows, and list their names."""
    if labels is None:
        return np.full(len(index), -1, np.int16), []
    no_tensor("labels", labels)
    if isinstance(labels, pd.Series) and not labels.index.equals(index):
        labels = _align(labels, index, indexed)
    if np.ndim(labels) != 1 or len(labels) != len(index):
        raise ValueError(
            f"`labels` must have one entry for each of the {len(index)} rows, with None or NaN "
            f"where the class is unknown, but its shape is {np.shape(labels)}."
        )
    entries = labels.tolist() if isinstance(labels, np.ma.MaskedArray) else list(labels)
    codes, classes = pd.factorize(pd.Series(entries, dtype=object))
    for name in {-1, ""}.intersection(classes):
        warn(f"`labels` has {name!r} as a class. If it means unknown, use None or NaN instead.")
    if all(isinstance(name, numbers.Real) and not isinstance(name, bool) for name in classes):
        # Whole numbers turn into floats when NaN stands beside them.
        return codes.astype(np.int16), [int(c) if c == int(c) else float(c) for c in classes]
    return codes.astype(np.int16), [str(name) for name in classes]
