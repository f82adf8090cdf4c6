"""Refuse text that holds no categories: dates, numbers, measurements, identifiers or prose."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_sparsemix.table.levels import distinct_names, means_missing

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
_REMEDY = 'If it does hold categories, say so with `kinds={name: "categorical"}`.'


def refuse_false_categories(column: pd.Series, subject: str, remedy: str = _REMEDY) -> None:
    """Raise an error that says what the column seems to hold instead."""
    codes, names = distinct_names(column)
    entries = pd.Series(names, dtype=object).str.strip()
    counts = np.bincount(codes[codes >= 0])
    n_cells = int(counts.sum())
    n_written = counts[[bool(entry) and not means_missing(entry) for entry in entries]].sum()

    def mostly(pattern: str) -> NDArray[np.bool_] | None:
        matches = entries.str.fullmatch(pattern, case=False).to_numpy(bool)
        return matches if 2 * counts[matches].sum() > n_written else None

    if (dates := mostly(_DATE)) is not None:
        raise ValueError(
            f"{subject} holds dates or times, such as {names[dates.argmax()]!r}. Drop it, or "
            f"convert it to numbers. {remedy}"
        )
    if not isinstance(column.dtype, pd.CategoricalDtype):
        if mostly(_NUMBER) is not None:
            odd = names[int(pd.to_numeric(entries, errors="coerce").isna().argmax())]
            raise ValueError(
                f"{subject} holds numbers as text, such as {odd!r}. Make it numeric, for example "
                f"with `decimal=`, `thousands=` and `na_values=` of `pandas.read_csv`. {remedy}"
            )
        if (amounts := mostly(rf"{_NUMBER}{_UNIT}|{_CURRENCY}\s*{_NUMBER}")) is not None:
            _refuse_measurements(entries[amounts], subject, remedy)
    is_prose = len(names) > 10 and np.median(entries.str.len()) > _LONGEST_LEVEL
    if is_prose or len(names) > max(n_cells // 2, min(10, n_cells - 1), 3):
        raise ValueError(
            f"{subject} has {len(names)} different entries in {n_cells} cells, such as "
            f"{names[0][:40]!r}, like identifiers or free text. Drop it, or make it the "
            f"index. {remedy}"
        )


def _refuse_measurements(amounts: pd.Series, subject: str, remedy: str) -> None:
    units = amounts.str.replace(_NUMBER, "", n=1, regex=True).str.strip()
    if len(amounts) > _MOST_AMOUNTS and units.str.lower().nunique() <= _MOST_UNITS:
        raise ValueError(
            f"{subject} holds numbers with a unit, such as {amounts.iloc[0]!r}. Bring them to one "
            f"unit and remove it, as by `pd.to_numeric(column.str.replace({units.iloc[0]!r}, '')"
            f".str.strip())`. {remedy}"
        )
