"""Refuse a checked table if no prior can be scaled by it."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from pymc_sparsemix.support.checks import quoted, warn
from pymc_sparsemix.table.table import Table

# A column's range, in interquartile ranges of its distinct values. A normal sample has about 5.
_WIDE, _TOO_WIDE = 50, 1e4
# Columns are dependent if a combination of them varies by less than this share of their spread.
_DEPENDENT = 1e-5
_MOST_WARNINGS = 5


def screen(table: Table) -> None:
    """Refuse data that give no proper posterior."""
    distinct = list(_distinct_values(table))
    n_distinct = np.array([len(values) for values in distinct])
    if (empty := n_distinct == 0).any():
        raise ValueError(
            f"Every value is missing in column {quoted(table.columns[empty])}. Drop it."
        )
    n, r = table.values.shape
    if n <= r:
        raise ValueError(
            f"There are {n} rows for the {r} columns {quoted(table.columns)}, too few to estimate "
            'a full covariance. Pass `covariance="diagonal"`, choose fewer features, or reduce '
            "them to a few principal components. Check also that the table is not transposed."
        )
    if (constant := n_distinct == 1).any():
        raise ValueError(f"Column {quoted(table.columns[constant])} is constant. Drop it.")
    screen_ranges(table, distinct)
    if (involved := dependent_columns(table.values, np.arange(r))).size:
        raise ValueError(
            f"Columns {quoted(table.columns[involved])} are linearly dependent: one is a copy or a "
            "combination of the others, as with shares that sum to 1. Drop one of them."
        )


def _distinct_values(table: Table) -> Iterable[NDArray[np.float64]]:
    return (np.unique(column[~np.isnan(column)]) for column in table.values.T)


def screen_ranges(table: Table, distinct: Iterable[NDArray[np.float64]] | None = None) -> None:
    """Look at each column by itself, and at its distinct values. A few warnings will do."""
    doubts, distinct = [], distinct or _distinct_values(table)
    for name, column, values in zip(table.columns, table.values.T, distinct, strict=True):
        doubts += _check_range(str(name), values, column)
    for message in doubts[:_MOST_WARNINGS]:
        warn(message)


def _check_range(
    name: str, distinct: NDArray[np.float64], column: NDArray[np.float64]
) -> list[str]:
    if len(distinct) < 2:
        raise ValueError(f"Column {name!r} is empty or constant. Drop it.")
    low, middle, high = np.quantile(distinct, [0.25, 0.5, 0.75])
    span = distinct[-1] - distinct[0]
    if not 1e-100 < span < 1e100:
        raise ValueError(f"Column {name!r} has a range of {span:g}. Change its unit.")
    farthest = distinct[np.abs(distinct - middle).argmax()]
    # Most rows cannot be outliers.
    if span <= _WIDE * (high - low) or farthest == np.nanmedian(column):
        return []
    message = (
        f"Column {name!r} has a long tail, out to {farthest:g}, though its values mostly lie "
        f"between {low:g} and {high:g}. The prior is scaled by the data, so this can merge real "
        "clusters. Take logarithms, or replace errors with NaN."
    )
    if span > _TOO_WIDE * (high - low):
        raise ValueError(message)
    return [message]


def dependent_columns(values: NDArray[np.float64], places: NDArray[np.intp]) -> NDArray[np.intp]:
    """Find those of the columns at these places that are linear combinations of each other."""
    if not 1 < len(places) < len(values):
        return places[:0]
    complete = values[:: max(1, len(values) // 50_000), places]
    complete = complete[~np.isnan(complete).any(axis=1)]
    spread = complete.std(axis=0) if len(complete) > len(places) else np.zeros(1)
    if not (spread.all() and np.isfinite(spread).all()):
        return places[:0]
    standard = (complete - complete.mean(axis=0)) / spread
    variances, directions = np.linalg.eigh(standard.T @ standard / len(standard))
    return places[(np.abs(directions[:, variances < _DEPENDENT**2]) > 1e-3).any(axis=1)]
