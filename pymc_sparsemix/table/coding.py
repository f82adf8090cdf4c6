"""Doubt numbers that may stand for something else: codes for gaps, slips and row numbers.

The functions take a column's ``distinct`` values in rising order, and their ``counts``.
"""

import re
from itertools import product, takewhile
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_sparsemix.table.faults import Column

Floats = NDArray[np.float64]

_CODE = re.compile(r"-?(9+[0-9]|8+|7+|9+(\.9+)?)|-1")
_MOST_CODES = 3  # at one end of a column, as 97, 98 and 99 in surveys
_REPEATED = 3
_VARIED = 10  # distinct values, beyond which a column is no short scale
_CLIFF = 20  # rows at the last real value, times the values skipped: no tail ends so abruptly
_FEW = 0.1  # of the rows
_NUMBERING = re.compile(r"unnamed: \d+|index|row|(.*[_. ])?id", re.IGNORECASE)


class Harm(NamedTuple):
    """What would change the answer, in a column of some role."""

    reach: float  # A slip lies so many ranges beyond the other values.
    by_ties: bool  # whether a pile of zeros would, even if they are true


# A slip in a feature gets a cluster of its own, and only widens the prior. In a covariate it
# flattens the slope. A prior of one's own, heavy tails and a new row's score all bear it.
FEATURE, COVARIATE, TOLERANT = Harm(10, True), Harm(2, False), Harm(np.inf, False)


def doubt_numbers(
    column: Column, values: Floats, harm: Harm, fitted: Floats | None, kind: str | None
) -> None:
    """Look at a column's values, or at what they add to the ``fitted`` ones."""
    known = values[:0] if fitted is None else fitted
    seen = np.concatenate([values, known])
    distinct, counts = np.unique(seen[~np.isnan(seen)], return_counts=True)

    def as_gaps(found: Any) -> dict[Any, None]:
        found = np.setdiff1d(found, known).tolist() if len(found) else []
        return dict.fromkeys(
            int(each) if each % 1 == 0 and abs(each) < 1e15 else each for each in found
        )

    if codes := as_gaps(missing_codes(distinct, counts)):
        column.doubt(
            f"has {', '.join(map(str, codes))} apart from its other values, like a code for a "
            f"missing value. If so: {column.replacing(codes)}"
        )
    # A count has extra zeros, so whole numbers need no doubt for their ties alone.
    by_ties = harm.by_ties and (distinct % 1 > 0).any()
    if (
        kind in (None, "continuous")
        and zeros_stand_apart(distinct, counts, by_ties)
        and as_gaps([0.0])
    ):
        doubt_zeros(column, distinct, int(counts[0]), harm.by_ties and fitted is None)
    if slips := as_gaps(far := _slips(distinct, counts, harm.reach)):
        rest = np.setdiff1d(distinct, far)
        column.doubt(
            f"has {next(iter(slips)):g} in row {column.cells.index[values == next(iter(slips))][0]}"
            f", far from its other values, {rest[0]:g} to {rest[-1]:g}. That can hide clusters and "
            f"slopes. Correct it, or make it a gap: {column.replacing(slips)}"
        )
    if fitted is None and _is_row_number(column, values, distinct):
        column.doubt(f"looks like a row number. If so: {column.dropping}")


def missing_codes(distinct: Floats, counts: Any) -> list[float]:
    """Find usual codes that stand apart at either end, or else any value that recurs far out."""
    n_low, n_high = (
        len([*takewhile(_CODE.fullmatch, map("{:.15g}".format, end[:_MOST_CODES]))])
        for end in (distinct, distinct[::-1])
    )
    for low, high in sorted(product(range(n_low + 1), range(n_high + 1)), key=sum)[:0:-1]:
        rest = slice(low, len(distinct) - high)
        codes = np.delete(np.arange(len(distinct)), rest).tolist()
        if len(distinct[rest]) > 1 and all(
            _stands_apart(distinct, counts, rest, at) for at in codes
        ):
            return list(distinct[codes].tolist())
    if len(distinct) <= _VARIED + 1:
        return []
    return [
        float(distinct[end])
        for end, rest in ((0, distinct[1:]), (-1, distinct[:-1]))
        if distinct[end] and _REPEATED <= counts[end] < counts.sum() / 2
        if abs(distinct[end] - rest[end]) > np.ptp(rest)
    ]


def _stands_apart(distinct: Floats, counts: Any, rest: slice, at: int) -> bool:
    code, others, is_repeated = distinct[at], distinct[rest], counts[at] >= _REPEATED
    end = 0 if code < others[0] else -1
    gap, span = abs(code - others[end]), np.ptp(others)
    if code < 0 <= others[0] and gap > max(1, np.median(np.diff(others))):  # among amounts
        return bool(is_repeated or code <= -9)
    if abs(code) < 10 and counts[rest].sum() < 0.75 * counts.sum():  # A scale may have two poles.
        return False
    skipped = gap / max(np.diff(others).max(), 1) - 1
    if counts[rest][end] * min(skipped, np.inf if len(others) <= _VARIED + 1 else 1) >= _CLIFF:
        return True
    if abs(code) < 10:
        return bool(is_repeated and gap >= max(span, 2))
    return bool(gap > span * (0.25 if is_repeated else 1))


def zeros_stand_apart(distinct: Floats, counts: Any, by_ties: bool) -> bool:
    """Tell whether varied amounts thin out above 0, which is far off, or common if ``by_ties``."""
    if len(distinct) <= _VARIED + 1 or distinct[0] != 0 or counts[0] < _REPEATED:
        return False
    shares = counts[1:].cumsum() / counts[1:].sum()
    quartiles = distinct[1:][shares.searchsorted([0.25, 0.75])]
    is_common = by_ties and counts[0] >= max(_FEW * counts.sum(), _VARIED)
    has_room = distinct[1] > 4 * np.median(np.diff(distinct[1 : _VARIED + 2]))
    return bool(has_room and (is_common or distinct[1] > np.ptp(quartiles)))


def doubt_zeros(column: Column, distinct: Floats, count: int, may_be_none: bool) -> None:
    """Offer a remedy for each thing that they may mean."""
    finding = (
        f"is 0 in {count} rows, and else at least {distinct[1]:g}. If 0 means unmeasured: "
        f"{column.replacing({0: None})}"
    )
    code, flag = column.code, f"{column.table}[{f'any {column.name}'!r}]"
    if may_be_none and (distinct % 1 == 0).all():
        finding += f" If it counts something, pass `kinds={{{column.cells.name or 0!r}: 'count'}}`."
    if may_be_none and code != column.table:
        finding += (
            f" If 0 means none of an amount, split the column: `{flag} = {code}.gt(0)"
            f".where({code}.notna()); {code} = np.log({code}.where({code} > 0))`"
        )
    column.doubt(finding)


def _slips(distinct: Floats, counts: Any, reach: float) -> Floats:
    """Find a few rows beyond a wide gap. Among amounts, it must be wide in the logarithms too."""
    if len(distinct) <= _REPEATED or counts.sum() < 1 / _FEW or reach == np.inf:
        return distinct[:0]
    median = distinct[counts.cumsum().searchsorted(counts.sum() / 2)]
    order = np.abs(distinct / 2 - median / 2).argsort(kind="stable")
    halves = distinct[order] / 2
    spans = np.maximum.accumulate(halves) - np.minimum.accumulate(halves)
    is_most = counts[order].cumsum()[:-1] >= (1 - _FEW) * counts.sum()
    for last in np.flatnonzero(is_most & (spans[1:] / (1 + reach) > spans[:-1])):
        rest, first = distinct[order[: last + 1]], distinct[order[last + 1]]
        logs = np.log(rest[rest > 0])
        is_tail = rest.min() >= 0 < first and len(logs) > 1
        is_tail = is_tail and 0 < np.log(first) - logs.max() < np.ptp(logs) / 2
        if len(rest) >= _REPEATED and not is_tail:
            return distinct[order[last + 1 :]]
    return distinct[:0]


def _is_row_number(column: Column, values: Floats, distinct: Floats) -> bool:
    """Tell whether whole, distinct values are consecutive, rise by 1 as a rule, or are so named."""
    if not (len(distinct) == len(values) >= _VARIED and (distinct % 1 == 0).all()):
        return False
    rises = (values == distinct).all() and np.median(np.diff(values)) == 1
    return bool(rises or np.ptp(distinct) < len(values) or _NUMBERING.fullmatch(str(column.name)))
