"""The distinct counts of each column, which are far fewer than its cells."""

from typing import NamedTuple

import numpy as np

from pymc_sparsemix.numerics.linalg import Floats, Integers


class Tallies(NamedTuple):
    """The counts of one column after another. Each column begins with 0, even if it has none."""

    values: Floats
    times: Floats  # how often each occurs
    owners: Integers  # their columns
    starts: Integers  # (r,), the places of those zeros

    def by_column(self, terms: Floats) -> Floats:
        """Add up terms (..., count) over the cells of each column."""
        return np.add.reduceat(terms * self.times, self.starts, axis=-1)


def tally(rows: Floats, codes: Integers | None = None) -> Tallies:
    """Tally the cells that are not NaN, and write their places into any ``codes``; gaps as 0."""
    values, times, starts = [], [], [0]
    for j, column in enumerate(rows.T):
        distinct, n = np.unique(np.append(column[column >= 0], 0), return_counts=True)
        n[0] -= 1
        if codes is not None:
            codes[:, j] = starts[-1] + distinct.searchsorted(np.nan_to_num(column))
        values.append(distinct)
        times.append(n)
        starts.append(starts[-1] + len(n))
    owners = np.arange(len(values)).repeat(np.diff(starts))
    return Tallies(
        np.concatenate(values), np.concatenate(times, dtype=float), owners, np.array(starts[:-1])
    )
