"""Tell continuous, categorical and count columns apart, and number the categories."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types as dtypes

from pymc_sparsemix.support.checks import one_of, quoted, warn
from pymc_sparsemix.support.limits import MOST_LEVELS
from pymc_sparsemix.table.reading import NUMBER_TYPES, Table, as_numbers, checked_frame, is_indexed

KINDS = ("continuous", "categorical", "count")

_FEWEST_FOR_TWO_VALUES = 8  # cells; fewer can take two values by chance
_LONGEST_LEVEL = 80  # characters, for the median
_NUMBER = r"[-+−<>(]?\s*[$€£¥]?\s*[-+]?[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?\s*[%$€£¥)]?"
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = (
    r"(\d{1,4}([-/.])\d{1,2}\2\d{1,4}|(19|20)\d\d-[01]\d$|\d{1,2}:\d\d"
    rf"|\d{{1,2}}[-\s.]+{_MONTH}[-\s.,]+\d|{_MONTH}[-\s.]+\d).*"
)
_FOR_MISSING = {"?", "-", "na", "n/a", "n.a.", "nan", "null", "#n/a"}


def read_table(data: Any, kinds: Any, argument: str, two_valued: bool = True) -> Table:
    """Read a table of any kinds of column. Unless ``two_valued``, all numbers are continuous."""
    frame, named = checked_frame(data, argument)
    given, levels, values = _read_kinds(kinds, frame), {}, np.empty(frame.shape)
    found: dict[Any, str] = {}
    for j, (name, column) in enumerate(frame.items()):
        subject, kind = f"Column {str(name)!r}", given.get(name)
        if kind is None and _holds_categories(column):
            _refuse_false_categories(column, subject)
            kind = "categorical"
        if kind != "categorical":
            values[:, j] = _as_kind(column, kind, subject)
        if kind is None and two_valued and _has_two_values(values[:, j]):
            kind = "categorical"
        if kind == "categorical":
            levels[name] = _levels_of(column, subject)
            values[:, j] = _codes(column, levels[name], subject)
        found |= {name: kind} if kind not in (None, "continuous") else {}
    return Table(
        values, frame.index.copy(), frame.columns.copy(), named, is_indexed(data), found, levels
    )


def read_new_rows(frame: pd.DataFrame, kinds: list[str], levels: Mapping[int, list[str]]) -> Table:
    """Read columns as the fitted ones were, whose ``levels`` are listed by place."""
    values = np.empty(frame.shape)
    for j, ((name, column), kind) in enumerate(zip(frame.items(), kinds, strict=True)):
        subject = f"Column {str(name)!r} of `rows`"
        values[:, j] = (
            _codes(column, levels[j], subject) if j in levels else _as_kind(column, kind, subject)
        )
    return Table(values, frame.index.copy(), frame.columns.copy(), named=True, indexed=True)


def _read_kinds(kinds: Any, frame: pd.DataFrame) -> dict[Any, str]:
    kinds = dict.fromkeys(frame.columns, kinds) if isinstance(kinds, str) else kinds
    if not isinstance(kinds, Mapping | None):
        raise TypeError(f'`kinds` must be a dict such as {{"visits": "count"}}, not {kinds!r}.')
    if unknown := [name for name in kinds or {} if name not in frame.columns]:
        raise ValueError(
            f"`kinds` names {quoted(unknown)}. Choose from the columns {quoted(frame.columns)}."
        )
    return {name: one_of(f"kinds[{name!r}]", kind, KINDS) for name, kind in (kinds or {}).items()}


def _as_kind(column: pd.Series, kind: str | None, subject: str) -> NDArray[np.float64]:
    values = as_numbers(column, subject)
    if kind == "count" and (wrong := (values < 0) | (values % 1 > 0)).any():
        raise ValueError(
            f"{subject} is to hold counts, but has {values[wrong][0]:g}. Round fractions and "
            "replace codes with NaN, or take it as continuous."
        )
    return values


def _has_two_values(values: NDArray[np.float64]) -> bool:
    seen = values[~np.isnan(values)]
    if len(seen) < _FEWEST_FOR_TWO_VALUES or seen.min() == seen.max():
        return False
    return bool(((seen == seen.min()) | (seen == seen.max())).all())


def _holds_categories(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype) or dtypes.is_bool_dtype(column.dtype):
        return True
    if dtypes.is_numeric_dtype(column.dtype):
        return False
    seen = column.dropna().to_numpy(object)
    plain = all(isinstance(value, (str, *NUMBER_TYPES)) for value in seen)
    return plain and any(isinstance(value, str | bool | np.bool_) for value in seen)


def _name(value: Any) -> str:
    """Name a level, so that 1 and 1.0 are the same."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return f"{float(value):.15g}"
    return str(value)


def _value_of(name: str) -> str:
    """Give what a level may turn into in a file or by a change of type: 1 for "01" or True."""
    try:
        return _name(float({"True": "1", "False": "0"}.get(name, name)))
    except ValueError:
        return name


def _distinct(column: pd.Series) -> tuple[NDArray[np.intp], list[str]]:
    """Give each cell the number of its value, and name the values."""
    codes, distinct = pd.factorize(column)
    return codes, [_name(value) for value in distinct]


def _refuse_false_categories(column: pd.Series, subject: str) -> None:
    codes, names = _distinct(column)
    names_, shares = pd.Series(names, dtype=object).str.strip(), np.bincount(codes[codes >= 0])
    written = (~names_.str.lower().isin({"", *_FOR_MISSING})).to_numpy()
    remedy = 'If it does hold categories, say so with `kinds={name: "categorical"}`.'

    def mostly(pattern: str) -> NDArray[np.bool_] | None:
        matches = names_.str.fullmatch(pattern, case=False).to_numpy(bool)
        return matches if 2 * shares[matches].sum() > shares[written].sum() else None

    if (dates := mostly(_DATE)) is not None:
        raise ValueError(
            f"{subject} holds dates or times, such as {names[dates.argmax()]!r}. Drop it, or "
            f"convert it to numbers. {remedy}"
        )
    if not isinstance(column.dtype, pd.CategoricalDtype) and mostly(_NUMBER) is not None:
        odd = names[int(pd.to_numeric(names_, errors="coerce").isna().argmax())]
        raise ValueError(
            f"{subject} holds numbers as text, such as {odd!r}. Make it numeric, for example with "
            f"`decimal=`, `thousands=` and `na_values=` of `pandas.read_csv`. {remedy}"
        )
    lengthy = len(names) > 10 and np.median(names_.str.len()) > _LONGEST_LEVEL
    if lengthy or len(names) > max(int(shares.sum()) // 2, min(10, int(shares.sum()) - 1), 3):
        raise ValueError(
            f"{subject} has {len(names)} different entries in {shares.sum()} cells, such as "
            f"{names[0][:40]!r}, like identifiers or free text. Drop it, or make it the "
            f"index. {remedy}"
        )


def _levels_of(column: pd.Series, subject: str) -> list[str]:
    """List the levels that occur: in the order of a category type, or else sorted."""
    seen = {name for name in _distinct(column)[1] if name.strip()}
    if len(seen) > MOST_LEVELS:
        raise ValueError(
            f"{subject} has {len(seen)} categories, and the limit is {MOST_LEVELS}. Drop it, or "
            "pool the rare ones."
        )
    ordered = isinstance(column.dtype, pd.CategoricalDtype) or dtypes.is_numeric_dtype(column.dtype)
    names = _distinct(column.drop_duplicates().sort_values())[1] if ordered else sorted(seen)
    levels = [name for name in dict.fromkeys(names) if name in seen]
    folded = pd.Index([level.strip().casefold() for level in levels])
    if folded.has_duplicates:
        alike = np.array(levels)[folded.duplicated(keep=False)]
        warn(
            f"{subject} has the categories {quoted(alike)}, which differ only in case or outer "
            "spaces. If they mean the same, unify them with `.str.strip().str.lower()`."
        )
    if (marks := folded.isin(_FOR_MISSING)).any():
        warn(
            f"{subject} has {quoted(np.array(levels)[marks])} as a category. If that means "
            "missing, replace it with NaN, as by `na_values=` of `pandas.read_csv`."
        )
    return levels


def _codes(column: pd.Series, levels: list[str], subject: str) -> NDArray[np.float64]:
    """Give each cell its level's number. Blank and unknown ones are gaps."""
    (codes, names), places = _distinct(column), {name: place for place, name in enumerate(levels)}
    by_value = {_value_of(name): place for name, place in places.items()}
    places = {
        name: by_value[value] for name in names if (value := _value_of(name)) in by_value
    } | places
    if unknown := [name for name in names if name.strip() and name not in places]:
        warn(
            f"{subject} has {quoted(unknown)}, which the fitted rows did not. Such cells count as "
            f"gaps. The known categories are {quoted(levels)}."
        )
    return np.array([*(places.get(name, np.nan) for name in names), np.nan])[codes]
