"""Warn of numbers that stand for something else: codes for missing values, and dummy columns."""

import re
from collections.abc import Callable, Iterator
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from pymc_sparsemix.support.checks import quoted, warn
from pymc_sparsemix.table.reading import Table

_CODE = re.compile(r"-?(9+[0-9]|8+|7+|9+(\.9+)?)|-1")
_MOST_CODES = 3  # at one end of a column, as 97, 98 and 99 in surveys
_REPEATED = 3
_MOST_WARNINGS = 5
_YES_OR_NO = (["0", "1"], ["False", "True"])
# Rows that independent columns would have had in common, if they share a prefix, or else.
_SURPRISING_WITH_PREFIX, _SURPRISING = 2, 5


def warn_of_missing_codes(table: Table) -> None:
    """Name the values at either end of a column that look like codes. A few warnings will do."""
    found = [
        (name, codes)
        for name, values in zip(table.columns, table.values.T, strict=True)
        if (codes := _missing_codes(_as_recorded(values, table.levels.get(name))))
    ]
    for name, codes in found[:_MOST_WARNINGS]:
        listed = ", ".join(f"{code:.15g}" for code in codes)
        warn(
            f"Column {str(name)!r} has {listed} far from its other values, like a code for a "
            "missing value, which can make a cluster of its own. If so, replace such codes with "
            f"NaN, as by `.replace([{listed}], np.nan)`."
        )
    if rest := [name for name, _ in found[_MOST_WARNINGS:]]:
        warn(f"The columns {quoted(rest, 20)} have such codes too. Replace them with NaN.")


def _as_recorded(values: NDArray[np.float64], levels: list[str] | None) -> NDArray[np.float64]:
    """Give a column's numbers without its gaps; none if it holds text."""
    seen = values[~np.isnan(values)]
    try:
        return seen if levels is None else np.array(levels, float)[seen.astype(int)]
    except ValueError:
        return seen[:0]


def _missing_codes(values: NDArray[np.float64]) -> list[float]:
    if not len(values):
        return []
    low, high = _usual_codes(values, np.min), _usual_codes(values, np.max)
    for codes in (low + high, low, high):
        for n_codes in range(len(codes), 0, -1):
            if _stand_apart(codes[:n_codes], values):
                return sorted(codes[:n_codes])
    return [float(end) for end in (values.min(), values.max()) if _is_far_tie(end, values)]


def _usual_codes(values: NDArray[np.float64], end: Callable[..., float]) -> list[float]:
    """List the outermost values at one end, as long as they are among the usual codes."""
    codes: list[float] = []
    while len(values) and len(codes) < _MOST_CODES:
        if not _CODE.fullmatch(f"{(code := float(end(values))):.15g}"):
            break
        codes.append(code)
        values = values[values != code]
    return codes


def _stand_apart(codes: list[float], values: NDArray[np.float64]) -> bool:
    """Tell whether the gap to the other values is wide enough for each code to be one."""
    rest = values[~np.isin(values, codes)]
    if not len(rest) or (low := rest.min()) == (high := rest.max()):
        return False

    def stands_apart(code: float) -> bool:
        gap, is_repeated = max(low - code, code - high), np.sum(values == code) >= _REPEATED
        if code < 0 <= low and gap > 1:  # The only negative values among amounts.
            return bool(is_repeated or code <= -9)
        if abs(code) < 10:
            return bool(is_repeated and gap >= max(high - low, 2))
        return bool(gap > (high - low) * (0.25 if is_repeated else 1))

    return all(map(stands_apart, codes))


def _is_far_tie(end: float, values: NDArray[np.float64]) -> bool:
    """Tell whether any other value, such as a height of 0, recurs far beyond varied ones."""
    if not _REPEATED <= np.sum(values == end) < len(values) / 2:
        return False
    rest = values[values != end]
    return bool(np.abs(rest - end).min() > np.ptp(rest) and len(np.unique(rest)) > 10)


def warn_of_dummies(table: Table) -> None:
    """Name the yes/no columns that exclude each other, as `pd.get_dummies` makes them.

    Columns are taken as independent within a cluster, so these would get a cluster each.
    """
    for places in list(_dummy_sets(table))[:_MOST_WARNINGS]:
        warn(
            f"The columns {quoted(table.columns[places], 20)} are never 1 together, like the "
            "dummies of one category, and can make clusters that are not there. If they are, pass "
            "that category as one column, as it was before `pd.get_dummies`."
        )


def _dummy_sets(table: Table) -> Iterator[list[int]]:
    """Look among the columns that share a prefix, and among the remaining neighbours."""
    names = table.columns
    binary = [j for j, name in enumerate(names) if table.levels.get(name) in _YES_OR_NO]
    by_prefix: dict[str, list[int]] = {}
    for j in binary:
        if prefix := re.match(r".+[_=:.\[]", str(names[j])):
            by_prefix.setdefault(prefix[0], []).append(j)
    for places in by_prefix.values():
        if _exclude_each_other(table, places, _SURPRISING_WITH_PREFIX):
            binary = [j for j in binary if j not in places]
            yield places
    for _, neighbours in groupby(enumerate(binary), lambda pair: pair[1] - pair[0]):
        yield from _exclusive_runs(table, [j for _, j in neighbours])


def _exclusive_runs(table: Table, places: list[int]) -> Iterator[list[int]]:
    runs: list[list[int]] = [[]]
    taken = np.zeros(len(table.index), bool)
    for j in places:
        ones = table.values[:, j] == 1
        if (taken & ones).any():
            runs.append([])
            taken[:] = False
        runs[-1].append(j)
        taken |= ones
    return (run for run in runs if _exclude_each_other(table, run, _SURPRISING))


def _exclude_each_other(table: Table, places: list[int], surprising: float) -> bool:
    """Tell whether no row has two ones, though so many would if the columns were independent."""
    ones = table.values[:, places] == 1
    counts = ones.sum(axis=0)
    expected = (counts.sum() ** 2 - np.square(counts).sum()) / (2 * len(ones))
    return bool(expected >= surprising and ones.sum(axis=1).max() == 1)
