"""View whatever the user passed as a pandas frame. No cell is looked at yet."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
import scipy
import xarray as xr

from pymc_sparsemix.support.checks import no_tensor, quoted


@dataclass(frozen=True)
class Frame:
    """The ``cells`` of one ``argument``, which are still the user's own."""

    cells: pd.DataFrame
    argument: str
    named: bool  # whether the columns came with labels
    indexed: bool  # whether the rows did
    flat: bool  # whether it had one dimension

    def of(self, cells: pd.DataFrame) -> "Frame":
        """Give the same argument with some of its cells."""
        return replace(self, cells=cells)

    @property
    def is_nameless(self) -> bool:
        """Whether its columns are merely counted."""
        return not self.named and self.cells.columns.equals(pd.RangeIndex(self.cells.shape[1]))


def as_frame(data: Any, argument: str) -> Frame:
    """Take an array, list, dict, DataArray, or a frame or series of any library."""
    if isinstance(data, Frame):
        return data
    no_tensor(argument, data)
    parts = data.values() if isinstance(data, Mapping) else [data]
    indexed = any(isinstance(part, pd.DataFrame | pd.Series | xr.DataArray) for part in parts)
    if isinstance(data, xr.DataArray) and data.ndim in (1, 2):
        data = data.to_pandas()
    elif isinstance(data, pd.Index | pd.api.extensions.ExtensionArray):
        data = pd.Series(data)
    elif not indexed:
        other = nw.from_native(data, eager_only=True, allow_series=True, pass_through=True)
        data = other.to_pandas() if isinstance(other, nw.DataFrame | nw.Series) else data
    cells, named, flat = _cells(data, argument)
    if 0 in cells.shape:
        lacking = "rows" if len(cells) == 0 else "columns"
        hint = " If a file's only line became the header, read it with `header=None`."
        raise ValueError(
            f"`{argument}` has no {lacking}. Pass a table of rows by features."
            + (hint if cells.shape[1] > 1 else "")
        )
    if cells.columns.has_duplicates:
        repeated = quoted(cells.columns[cells.columns.duplicated()].unique())
        raise ValueError(f"`{argument}` has duplicate columns {repeated}. Drop or rename them.")
    return Frame(cells, argument, named, indexed, flat)


def _cells(data: Any, argument: str) -> tuple[pd.DataFrame, bool, bool]:
    if isinstance(data, pd.Series):
        return data.to_frame(), False, True
    if isinstance(data, Mapping) and data and all(map(pd.api.types.is_scalar, data.values())):
        data = [data]
    if isinstance(data, list | tuple) and data and all(isinstance(row, Mapping) for row in data):
        data = pd.DataFrame([dict(row) for row in data])
    if not isinstance(data, pd.DataFrame | dict):
        array = _as_array(data, argument)
        named = array.dtype.names is not None
        return pd.DataFrame(array), named, array.ndim == 1 and not named
    try:
        return pd.DataFrame(data), True, False
    except ValueError as error:
        raise ValueError(
            f"The entries {quoted(data)} of `{argument}` are not columns of one length. "
            "Pass only the table of rows by features."
        ) from error


def _as_array(data: Any, argument: str) -> Any:
    if scipy.sparse.issparse(data):
        raise TypeError(
            f"`{argument}` is a sparse matrix. Pass `{argument}.toarray()`; if most cells are 0 or "
            "the columns are many, reduce them to a few principal components first."
        )
    if isinstance(data, tuple) and any(getattr(part, "ndim", 0) == 2 for part in data):
        raise ValueError(
            f"`{argument}` is a tuple that holds a table. Unpack it, as in `rows, classes = ...`, "
            "and pass the rows."
        )
    try:
        array = np.asanyarray(data)
    except ValueError as error:
        raise ValueError(
            f"The rows of `{argument}` differ in length. Pad them with NaN."
        ) from error
    if array.ndim not in (1, 2):
        found = f"{array.ndim} dimensions" if array.ndim else f"a single {type(data).__name__}"
        raise ValueError(f"`{argument}` must be a table of rows by features, but it is {found}.")
    # One text cell must not turn the rest into text.
    is_mixed = array.dtype.kind in "US" and isinstance(data, list | tuple)
    return np.array(data, dtype=object) if is_mixed else array


def as_lines(data: Any, argument: str, names: Any) -> Frame:
    """Do the same for new rows, where one dimension may run along the columns of these names."""
    frame = as_frame(data, argument)
    has_names = all(isinstance(name, str) and name in frame.cells.index for name in names)
    if frame.flat and (len(names) > 1 or has_names):
        return Frame(frame.cells.T, argument, named=frame.indexed, indexed=False, flat=False)
    return frame
