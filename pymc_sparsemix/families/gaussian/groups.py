"""A copy of the clusters for a split or merge to work on, and the C0 that goes with it.

Where covariances are pooled, C0 pins them to the present clusters, and with many features no
other partition stands a chance beside it. So a proposal carries C0 along, by the linear map from
the C0 that best fits the old clusters to the one that best fits the new.
"""

from typing import NamedTuple

import numpy as np

from pymc_sparsemix.families.gaussian.precisions import posterior_rate
from pymc_sparsemix.families.gaussian.state import Components, Hyperparameters, Prior, Statistics
from pymc_sparsemix.numerics.jit import helper, kernel, leaf
from pymc_sparsemix.numerics.linalg import (
    Floats,
    Integers,
    add_square,
    copy,
    count_true,
    inverse_root,
)


class Groups(NamedTuple):
    """The two components in question, then the other filled ones. Merged, the second is empty."""

    counts: Integers
    masses: Floats
    centroids: Floats
    scatters: Floats
    means: Floats
    scale_root: Floats


@helper
def read_groups(
    components: Components, stats: Statistics, hyper: Hyperparameters, first: int, second: int
) -> Groups:
    """Copy the clusters out of the block."""
    r, counts = len(hyper.center), stats.counts
    n = count_true(counts) + (counts[second] == 0)
    sizes, masses, scatters = np.empty(n, np.int64), np.empty(n), np.empty((n, r, r))
    groups = Groups(sizes, masses, np.empty((n, r)), scatters, np.empty((n, r)), np.empty((r, r)))
    copy(hyper.scale_root, groups.scale_root)
    for k in range(len(counts)):
        if counts[k] or k == second:
            g = 0 if k == first else 1 if k == second else n - 1
            n -= g > 1
            sizes[g], masses[g] = counts[k], stats.masses[k]
            copy(stats.centroids[k], groups.centroids[g])
            copy(stats.scatters[k], scatters[g])
            copy(components.means[k], groups.means[g])
    return groups


@kernel
def improve_scale(
    prior: Prior,
    c0: float,
    counts: Integers,
    centroids: Floats,
    scatters: Floats,
    scale: Floats,
    rounds: int | np.integer,
) -> None:
    """Move ``scale`` towards the mode of C0 given these clusters, by rounds of EM."""
    r, G0_times_c0 = len(scale), prior.G0_times_c0
    rate, work = np.empty((r, r)), np.empty((r, r))
    for _ in range(rounds):
        for i in range(r):
            for j in range(r):
                rate[i, j] = G0_times_c0[i, j] / c0
        for g in range(len(counts)):
            n = counts[g]
            if n:
                posterior_rate(scale, float(n), centroids[g], scatters[g], centroids[g], work)
                inverse_root(work, work)
                add_square(work, c0 + (n - 1) / 2, rate)
        inverse_root(rate, rate)
        scale.fill(0.0)
        add_square(rate, prior.g0 + count_true(counts) * c0, scale)


@leaf
def first_scale(floor: Floats, c0: float, n_rows: int, scatters: Floats, scale: Floats) -> None:
    """Guess C0 from the partition, for `improve_scale`. The present C0 and means play no part."""
    scale.fill(0.0)
    for i in range(len(scale)):
        scale[i, i] = c0 * (floor[i] ** 2 + 1e-6 / n_rows)
        for j in range(i + 1):
            for g in range(len(scatters)):
                scale[i, j] += c0 / n_rows * scatters[g, i, j]


@leaf
def relative_scale(best: Floats, root: Floats, relative: Floats) -> None:
    """Divide the root of C0 by that of the best C0. No split or merge changes the result."""
    for i in range(len(best)):
        for j in range(i + 1):
            rest = root[i, j]
            for m in range(j, i):
                rest -= best[i, m] * relative[m, j]
            relative[i, j] = rest / best[i, i]


@leaf
def carry_scale(best: Floats, relative: Floats, root: Floats) -> None:
    """Find the root of the C0 that has this `relative_scale`."""
    for i in range(len(best)):
        for j in range(i + 1):
            root[i, j] = 0.0
            for m in range(j, i + 1):
                root[i, j] += best[i, m] * relative[m, j]
