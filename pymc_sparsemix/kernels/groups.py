"""A copy of the clusters for a split or merge to work on, and the C0 that goes with it.

Where covariances are pooled, C0 pins them to the present clusters, and with many features no
other partition stands a chance beside it. So a proposal carries C0 along, by the linear map from
the C0 that best fits the old clusters to the one that best fits the new.
"""

from typing import NamedTuple

import numpy as np

from pymc_sparsemix.kernels.jit import helper, kernel
from pymc_sparsemix.kernels.linalg import (
    Floats,
    Integers,
    add_square,
    cholesky,
    copy,
    count_true,
    inverse_root,
)
from pymc_sparsemix.kernels.precisions import posterior_rate
from pymc_sparsemix.kernels.state import State

_ROUNDS = 4  # of EM for the best C0. Any number is exact; more bring little.


class Groups(NamedTuple):
    """The two components in question, then the other filled ones. Merged, the second is empty."""

    counts: Integers
    centroids: Floats
    scatters: Floats
    means: Floats
    scale_root: Floats


@helper
def read_groups(s: State, first: int, second: int) -> Groups:
    """Copy the clusters out of the state."""
    r, counts = len(s.center), s.counts
    n = count_true(counts) + (counts[second] == 0)
    sizes, scatters = np.empty(n, np.int64), np.empty((n, r, r))
    groups = Groups(sizes, np.empty((n, r)), scatters, np.empty((n, r)), np.empty((r, r)))
    copy(s.scale_root, groups.scale_root)
    for k in range(len(counts)):
        if counts[k] or k == second:
            g = 0 if k == first else 1 if k == second else n - 1
            n -= g > 1
            sizes[g] = counts[k]
            copy(s.centroids[k], groups.centroids[g])
            copy(s.scatters[k], scatters[g])
            copy(s.means[k], groups.means[g])
    return groups


@helper
def write_groups(s: State, first: int, second: int, groups: Groups) -> None:
    """Adopt a proposal."""
    copy(groups.scale_root, s.scale_root)
    for g in range(2):
        k = second if g else first
        s.counts[k] = groups.counts[g]
        copy(groups.centroids[g], s.centroids[k])
        copy(groups.scatters[g], s.scatters[k])
        copy(groups.means[g], s.means[k])


@helper
def _improve_scale(
    s: State, counts: Integers, centroids: Floats, scatters: Floats, scale: Floats, rounds: int
) -> None:
    """Move ``scale`` towards the mode of C0 given these clusters, by rounds of EM."""
    r, c0, blur, prior = len(s.center), s.c0, s.blur, s.G0_times_c0
    rate, work = np.empty((r, r)), np.empty((r, r))
    for _ in range(rounds):
        for i in range(r):
            for j in range(r):
                rate[i, j] = prior[i, j] / c0
        for g in range(len(counts)):
            n = counts[g]
            if n:
                posterior_rate(scale, blur, n, centroids[g], scatters[g], centroids[g], work)
                inverse_root(work, work)
                add_square(work, c0 + (n - 1) / 2, rate)
        inverse_root(rate, rate)
        scale.fill(0.0)
        add_square(rate, s.g0 + count_true(counts) * c0, scale)


@kernel
def improve_scale(s: State, scale: Floats, rounds: int) -> None:
    """Do the same for the state's own clusters."""
    _improve_scale(s, s.counts, s.centroids, s.scatters, scale, rounds)


@helper
def _best_scale_root(s: State, groups: Groups) -> Floats:
    """Approach the mode of C0 given the partition. The present C0 and means play no part."""
    r, c0, scatters = len(s.center), s.c0, groups.scatters
    scale = np.zeros((r, r))
    for i in range(r):
        scale[i, i] = c0 * (s.blur[i] + s.floor[i] ** 2 + 1e-6 / s.n_rows)
        for j in range(i + 1):
            for g in range(len(scatters)):
                scale[i, j] += c0 / s.n_rows * scatters[g, i, j]
    _improve_scale(s, groups.counts, groups.centroids, scatters, scale, _ROUNDS)
    cholesky(scale, scale, r)
    return scale


@helper
def relative_scale(s: State, groups: Groups) -> Floats:
    """Divide the root of C0 by that of the best C0. No split or merge changes the result."""
    best, relative = _best_scale_root(s, groups), np.zeros(s.scale_root.shape)
    for i in range(len(best)):
        for j in range(i + 1):
            rest = groups.scale_root[i, j]
            for m in range(j, i):
                rest -= best[i, m] * relative[m, j]
            relative[i, j] = rest / best[i, i]
    return relative


@helper
def carry_scale(s: State, relative: Floats, groups: Groups) -> None:
    """Give proposed groups the C0 that has this `relative_scale`."""
    best, root = _best_scale_root(s, groups), groups.scale_root
    for i in range(len(best)):
        for j in range(i + 1):
            root[i, j] = 0.0
            for m in range(j, i + 1):
                root[i, j] += best[i, m] * relative[m, j]
