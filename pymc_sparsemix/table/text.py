"""Read a column as numbers, and refuse text that holds neither those nor categories."""

import decimal
import numbers

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types as dtypes

from pymc_sparsemix.table.faults import Column
from pymc_sparsemix.table.levels import Entries, means_missing, number_in

_NUMBER_TYPES = (numbers.Real, decimal.Decimal, np.bool_)
_LONGEST_LEVEL = 80  # characters, for the median
_MOST_AMOUNTS, _MOST_UNITS = 10, 3  # A few amounts, such as the doses of a trial, are categories.

_NUMBER = r"[-+−<>(]?\s*[$€£¥]?\s*[-+]?[.,]?\d[\d.,'’\s]*(?:[eE][-+]?\d+)?\s*[%$€£¥)]?"
_UNIT = r"(?:[^\W\d_]|[°′″\"])[^\s\d]*[23]?(?: \D+)?"
_CURRENCY = r"(?:USD|EUR|GBP|CHF|JPY|R\$)"
_MONTH = (
    "(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    "|oct(ober)?|nov(ember)?|dec(ember)?)"
)
_DATE = (
    r"(\d{1,4}([-/.])\d{1,2}\2\d{1,4}|(19|20)\d\d-[01]\d$|\d{1,2}:\d\d"
    rf"|\d{{1,2}}[-\s.]+{_MONTH}[-\s.,]+\d|{_MONTH}[-\s.]+\d).*"
)


def holds_categories(cells: pd.Series) -> bool:
    """Tell whether a column's type or its entries are those of categories."""
    if cells.dtype == "category" or dtypes.is_bool_dtype(cells.dtype):
        return True
    if dtypes.is_numeric_dtype(cells.dtype):
        return False
    seen = cells.dropna().to_numpy(object)
    plain = all(isinstance(value, (str, *_NUMBER_TYPES)) for value in seen)
    return plain and any(isinstance(value, str | bool | np.bool_) for value in seen)


def as_numbers(column: Column) -> NDArray[np.float64]:
    """Give the cells as doubles, with NaN in the gaps."""
    cells = column.cells
    if not dtypes.is_numeric_dtype(cells.dtype) or dtypes.is_complex_dtype(cells.dtype):
        _refuse_unless_numbers(column, cells.dropna())
        cells = cells.astype(object).where(cells.notna(), np.nan)
    values = cells.to_numpy(dtype=np.float64, na_value=np.nan)
    if (infinite := np.isinf(values)).any():
        raise column.fault(
            f"is infinite in row {cells.index[infinite.argmax()]}. Drop such rows, or make those "
            f"cells gaps: `{column.code} = {column.code}.replace([np.inf, -np.inf], np.nan)`"
        )
    return np.asarray(values)


def _refuse_unless_numbers(column: Column, seen: pd.Series) -> None:
    if seen.dtype == "category" and len(seen):
        raise column.fault(f"holds categories, such as {str(seen.iloc[0])!r}. Make it numeric.")
    others = [value for value in seen.unique() if not isinstance(value, _NUMBER_TYPES)]
    if others and isinstance(others[0], str):
        raise column.fault(f"holds text, such as {_not_numbers(column, [*map(str, others)])}")
    if others:
        is_date = hasattr(others[0], "isoformat")
        raise column.fault(
            f"holds {'dates or times' if is_date else 'values that are not real numbers'}, such as "
            f"{str(others[0])!r}. Convert it to numbers, or {column.dropping}"
        )


def _not_numbers(column: Column, names: list[str]) -> str:
    """Show an entry, and the remedy. Coercion is one only if all that it loses marks a gap."""
    odd = [name for name in names if number_in(name.strip().lower()) is None]
    if all(means_missing(name) or not name.strip() for name in odd):
        remedy = f"`{column.code} = pd.to_numeric({column.code}, errors='coerce')`"
        return f"{(odd or names)[0]!r}. Make it numeric: {remedy}"
    return (
        f"{odd[0]!r}. Make it numeric, for example with `decimal=`, `thousands=` and `na_values=` "
        "of `pandas.read_csv`."
    )


def doubt_text(column: Column, entries: Entries) -> None:
    """Say what text seems to hold in place of categories: dates, numbers, identifiers or prose."""
    names, counts = pd.Series(entries.names, dtype=object), entries.counts
    n_cells = int(counts.sum())
    n_written = counts[[bool(name) and not means_missing(name) for name in names]].sum()

    def mostly(pattern: str) -> pd.Series:
        matches = names.str.fullmatch(pattern, case=False).to_numpy(bool)
        return names[matches & (2 * counts[matches].sum() > n_written)]

    if len(dates := mostly(_DATE)):
        column.doubt(
            f"holds dates or times, such as {dates.iloc[0]!r}. Convert it to numbers, or "
            f"{column.dropping}"
        )
    if column.cells.dtype != "category":
        if len(mostly(_NUMBER)):
            column.doubt(f"holds numbers as text, such as {_not_numbers(column, entries.names)}")
        amounts = mostly(rf"{_NUMBER}{_UNIT}|{_CURRENCY}\s*{_NUMBER}")
        units = amounts.str.replace(_NUMBER, "", n=1, regex=True).str.strip()
        if len(amounts) > _MOST_AMOUNTS and units.str.lower().nunique() <= _MOST_UNITS:
            column.doubt(
                f"holds numbers with a unit, such as {amounts.iloc[0]!r}. Bring them to one unit, "
                f"and remove it: `{column.code} = pd.to_numeric({column.code}.str.replace("
                f"{units.iloc[0]!r}, '').str.strip())`"
            )
    is_prose = len(names) > 10 and np.median(names.str.len()) > _LONGEST_LEVEL
    if is_prose or len(names) > max(n_cells // 2, min(10, n_cells - 1), 3):
        column.doubt(
            f"has {len(names)} different entries in {n_cells} cells, such as {names[0][:40]!r}, "
            f"like identifiers or free text. If so: {column.dropping}"
        )
