"""Turn whatever the user passed into a matrix of doubles with its index and column names."""

import decimal
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from pandas.api import types as dtypes

from pymc_sparsemix.support.checks import no_tensor, quoted

NUMBER_TYPES = (numbers.Real, decimal.Decimal, np.bool_)


@dataclass(frozen=True)
class Table:
    """Rows by features, in an array of our own, with NaN in the gaps."""

    values: NDArray[np.float64]
    index: pd.Index
    columns: pd.Index
    indexed: bool  # Whether the rows came with an index.
    kinds: dict[Any, str] = field(default_factory=dict)  # of the columns that are not continuous
    levels: dict[Any, list[str]] = field(default_factory=dict)  # which categorical cells count

    def select(self, places: Any) -> "Table":
        """Keep the columns at these places."""
        return replace(self, values=self.values[:, places], columns=self.columns[places])

    def places_of(self, kind: str) -> NDArray[np.intp]:
        """Find the columns of a kind."""
        return np.flatnonzero([self.kinds.get(name, "continuous") == kind for name in self.columns])


def as_table(data: Any, argument: str = "observed") -> Table:
    """Check and copy an array, list, Series, DataArray, or pandas, polars or Arrow frame."""
    if isinstance(data, Table):
        return data
    frame = checked_frame(data, argument)
    values = np.empty(frame.shape)
    for j, (name, column) in enumerate(frame.items()):
        values[:, j] = as_numbers(column, f"Column {str(name)!r} of `{argument}`")
    return Table(values, frame.index.copy(), frame.columns.copy(), is_indexed(data))


def is_indexed(data: Any) -> bool:
    """Tell whether the rows come with labels of their own."""
    return isinstance(data, pd.DataFrame | pd.Series | xr.DataArray)


def checked_frame(data: Any, argument: str) -> pd.DataFrame:
    """View the data as a frame that has rows, and columns with distinct names."""
    frame = as_frame(data, argument)[0]
    if 0 in frame.shape:
        lacking = "rows" if len(frame) == 0 else "columns"
        hint = " If a file's only line became the header, read it with `header=None`."
        raise ValueError(
            f"`{argument}` has no {lacking}. Pass a table of rows by features."
            + (hint if frame.shape[1] > 1 else "")
        )
    if frame.columns.has_duplicates:
        repeated = quoted(frame.columns[frame.columns.duplicated()].unique())
        raise ValueError(f"`{argument}` has duplicate columns {repeated}. Drop or rename them.")
    return frame


def as_frame(data: Any, argument: str) -> tuple[pd.DataFrame, bool]:
    """View the data as a frame, and tell whether its columns came with labels."""
    no_tensor(argument, data)
    if type(data).__module__.startswith("scipy.sparse"):
        raise TypeError(
            f"`{argument}` is a sparse matrix. Pass `{argument}.toarray()`; if most cells are 0 or "
            "the columns are many, reduce them to a few principal components first."
        )
    if isinstance(data, xr.DataArray) and data.ndim in (1, 2):
        data = data.to_pandas()
    elif type(data).__module__.startswith("polars") and hasattr(data, "get_columns"):
        data = {column.name: column.to_numpy() for column in data.get_columns()}
    elif hasattr(data, "column_names") and hasattr(data, "to_pandas"):
        data = data.to_pandas()
    if isinstance(data, pd.Series):
        return data.to_frame(), False
    if isinstance(data, Mapping) and data and all(map(dtypes.is_scalar, data.values())):
        data = [data]
    if isinstance(data, list | tuple) and data and all(isinstance(row, Mapping) for row in data):
        return pd.DataFrame([dict(row) for row in data]), True
    if isinstance(data, pd.DataFrame | dict):
        try:
            frame = pd.DataFrame(data)
        except ValueError as error:
            raise ValueError(
                f"The entries {quoted(data)} of `{argument}` are not columns of one length. "
                "Pass only the table of rows by features."
            ) from error
        return frame, True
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
    if array.dtype.kind in "US" and isinstance(data, list | tuple):
        array = np.array(data, dtype=object)  # One text cell must not turn the rest into text.
    if isinstance(array, np.ma.MaskedArray) and array.dtype.kind in "biuf":
        array = np.ma.filled(array.astype(float), np.nan)
    return pd.DataFrame(array), array.dtype.names is not None


def as_numbers(column: pd.Series, subject: str) -> NDArray[np.float64]:
    """Read a column of numbers, which errors call ``subject``."""
    if not dtypes.is_numeric_dtype(column.dtype) or dtypes.is_complex_dtype(column.dtype):
        _refuse_unless_numbers(column.dropna(), subject)
        column = column.astype(object).where(column.notna(), np.nan)
    values = column.to_numpy(dtype=np.float64, na_value=np.nan)
    if (infinite := np.isinf(values)).any():
        raise ValueError(
            f"{subject} is infinite in row {column.index[infinite.argmax()]}. "
            "Replace infinities with NaN to treat them as missing, or drop those rows."
        )
    return values


def _refuse_unless_numbers(seen: pd.Series, subject: str) -> None:
    if isinstance(seen.dtype, pd.CategoricalDtype) and len(seen):
        raise ValueError(
            f"{subject} holds categories, such as {str(seen.iloc[0])!r}. Convert it to numbers, "
            "or leave it out here."
        )
    others = [value for value in seen if not isinstance(value, NUMBER_TYPES)]
    if not others:
        return
    if isinstance(others[0], str):
        unreadable = pd.to_numeric(pd.Series(others, dtype=object), errors="coerce").isna()
        raise ValueError(
            f"{subject} holds text, such as {others[int(unreadable.argmax())]!r}. Drop it, or make "
            "it numeric, for example with `decimal=` and `na_values=` of `pandas.read_csv`."
        )
    kind = (
        "dates or times" if hasattr(others[0], "isoformat") else "values that are not real numbers"
    )
    raise ValueError(
        f"{subject} holds {kind}, such as {str(others[0])!r}. Drop it, or convert it to numbers."
    )
