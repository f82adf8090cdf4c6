"""Turn whatever the user passed into a matrix of doubles with its index and column names."""

import decimal
import numbers
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from pandas.api import types as dtypes

from pymc_sparsemix.support.checks import no_tensor, quoted, warn

NUMBER_TYPES = (numbers.Real, decimal.Decimal, np.bool_)


@dataclass(frozen=True)
class Table:
    """Rows by features, in an array of our own, with NaN in the gaps."""

    values: NDArray[np.float64]
    index: pd.Index
    columns: pd.Index
    named: bool  # Whether the columns came with names.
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
    frame, named = checked_frame(data, argument)
    values = np.empty(frame.shape)
    for j, (name, column) in enumerate(frame.items()):
        values[:, j] = as_numbers(column, f"Column {str(name)!r} of `{argument}`")
    return Table(values, frame.index.copy(), frame.columns.copy(), named, is_indexed(data))


def is_indexed(data: Any) -> bool:
    """Tell whether the rows come with labels of their own."""
    return isinstance(data, pd.DataFrame | pd.Series | xr.DataArray)


def checked_frame(data: Any, argument: str) -> tuple[pd.DataFrame, bool]:
    """View the data as a frame, and tell whether its columns came with names."""
    frame, named = _as_frame(data, argument)
    if 0 in frame.shape:
        lacking = "rows" if len(frame) == 0 else "columns"
        raise ValueError(f"`{argument}` has no {lacking}. Pass a table of rows by features.")
    if frame.columns.has_duplicates:
        repeated = quoted(frame.columns[frame.columns.duplicated()].unique())
        raise ValueError(f"`{argument}` has duplicate columns {repeated}. Drop or rename them.")
    return frame, named


def _as_frame(data: Any, argument: str) -> tuple[pd.DataFrame, bool]:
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
    if isinstance(data, pd.DataFrame | dict):
        try:
            frame = pd.DataFrame(data)
        except ValueError as error:
            raise ValueError(
                f"The entries {quoted(data)} of `{argument}` are not columns of one length. "
                "Pass only the table of rows by features."
            ) from error
        return frame, not isinstance(frame.columns, pd.RangeIndex)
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


def match_columns(data: Any, columns: pd.Index, named: bool, kept: list[bool]) -> pd.DataFrame:
    """Read new rows for a fitted mixture: by name where both sides have names, else by position.

    ``kept`` flags the ``columns`` among all that the fitted table came with.
    """
    if isinstance(data, pd.Series) and len(columns) > 1:
        data = data.to_frame().T
    frame, has_names = _as_frame(data, "rows")
    if named and has_names:
        # Names are compared as text, because some kinds come back from a file as text.
        position = {str(name): j for j, name in enumerate(frame.columns)}
        if lacking := [name for name in columns if str(name) not in position]:
            raise ValueError(
                f"`rows` lacks the columns {quoted(lacking)}. Add them, if need be as NaN."
            )
        order = {str(name): j for j, name in enumerate(columns)}
        found = [(order[str(name)], j) for j, name in enumerate(frame) if str(name) in order]
        frame = frame.iloc[:, [j for _, j in sorted(found)]]
    elif len(columns) > 1 and np.ndim(data) == 1:
        frame = frame.T
    if frame.shape[1] == len(kept) > len(columns):
        frame = frame.iloc[:, np.flatnonzero(kept)]
    if frame.shape[1] != len(columns):
        raise ValueError(
            f"`rows` has {frame.shape[1]} columns, but the mixture has the {len(columns)} "
            f"features {quoted(columns)}. Pass one column for each."
        )
    return checked_frame(frame, "rows")[0]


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
