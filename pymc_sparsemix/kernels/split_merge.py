"""Split a filled component in two, or merge two, by Metropolis-Hastings.

The weights, the precisions and the empty components are integrated out, and must be drawn
afterwards. New means are proposed from a normal close to their conditional. Where covariances
are pooled, C0 pins them to the present clusters, so half of the proposals carry it along by the
linear map that takes the old within-cluster scatter to the new one.
"""

import math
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
    log_determinant,
    reverse_cholesky,
)
from pymc_sparsemix.kernels.means import add_noise, combine_with_prior
from pymc_sparsemix.kernels.precisions import (
    log_evidence,
    log_evidence_of_filled,
    log_scale_prior,
    posterior_rate,
    square,
)
from pymc_sparsemix.kernels.split_proposal import Halves, divide, new_halves
from pymc_sparsemix.kernels.state import SPAN, State
from pymc_sparsemix.kernels.statistics import absorb_group
from pymc_sparsemix.kernels.variates import log_uniform, pick, shuffle


class _Pair(NamedTuple):
    """Two components as they are or as proposed. When merged, the second is empty."""

    counts: Integers
    centroids: Floats
    scatters: Floats
    means: Floats
    scale_root: Floats


@helper
def _new_pair(s: State) -> _Pair:
    r = len(s.center)
    counts, scatters = np.zeros(2, np.int64), np.zeros((2, r, r))
    pair = _Pair(counts, np.zeros((2, r)), scatters, np.zeros((2, r)), np.empty((r, r)))
    copy(s.scale_root, pair.scale_root)
    return pair


@helper
def _read_pair(s: State, first: int, second: int) -> _Pair:
    pair = _new_pair(s)
    for g, k in enumerate((first, second)):
        pair.counts[g] = s.counts[k]
        copy(s.centroids[k], pair.centroids[g])
        copy(s.scatters[k], pair.scatters[g])
        copy(s.means[k], pair.means[g])
    return pair


@helper
def _write_pair(s: State, first: int, second: int, pair: _Pair) -> None:
    copy(pair.scale_root, s.scale_root)
    for g, k in enumerate((first, second)):
        s.counts[k] = pair.counts[g]
        copy(pair.centroids[g], s.centroids[k])
        copy(pair.scatters[g], s.scatters[k])
        copy(pair.means[g], s.means[k])


@helper
def _log_weight(s: State, pair: _Pair, draw_means: bool) -> float:
    """Compute the pair's factors of the posterior, over the proposal density of its means."""
    r, scale, log_scale = len(s.center), square(pair.scale_root), log_determinant(pair.scale_root)
    work, precision, expected = np.empty((r, r)), np.empty((r, r)), np.empty(r)
    result = 0.0
    for g, n in enumerate(pair.counts):
        if n == 0:
            continue
        centroid, scatter, mean = pair.centroids[g], pair.scatters[g], pair.means[g]
        posterior_rate(scale, s.blur, n, centroid, scatter, centroid, work)
        inverse_root(work, work)
        precision.fill(0.0)
        add_square(work, n * (s.c0 + (n - r) / 2), precision)
        result -= combine_with_prior(s, centroid, precision, expected, work) / 2
        if draw_means:
            copy(expected, mean)
            add_noise(s.rng, work, mean)
        for i in range(r):
            variance = SPAN**2 * s.shrinkage[i]
            result -= (math.log(variance) + (mean[i] - s.center[i]) ** 2 / variance) / 2
            for j in range(r):
                result += (mean[i] - expected[i]) * precision[i, j] * (mean[j] - expected[j]) / 2
        posterior_rate(scale, s.blur, n, centroid, scatter, mean, work)
        result += log_evidence(n, s.c0, log_scale, work) + math.lgamma(n + s.e0) - math.lgamma(s.e0)
    return result


@helper
def _within_scatter(s: State, first: int, second: int, pair: _Pair) -> Floats:
    r, scatters = len(s.center), s.scatters
    result = np.zeros((r, r))
    for i in range(r):
        result[i, i] = s.n_rows * (s.blur[i] + s.floor[i] ** 2) + 1e-6
        for j in range(i + 1):
            result[i, j] += pair.scatters[0, i, j] + pair.scatters[1, i, j]
            for k in range(len(scatters)):
                if k != first and k != second:
                    result[i, j] += scatters[k, i, j]
    return result


@helper
def _carry_scale(s: State, first: int, second: int, old: _Pair, new: _Pair) -> float:
    """Map C0 along with the scatter; return the change in its prior and the other components."""
    r = len(s.center)
    whiten, color = _within_scatter(s, first, second, old), _within_scatter(s, first, second, new)
    inverse_root(whiten, whiten)
    reverse_cholesky(color, color)
    white, mapped, scale = np.zeros((r, r)), np.zeros((r, r)), np.zeros((r, r))
    for m in range(r):
        for i in range(m + 1):
            for j in range(m + 1):
                white[i, j] += whiten[m, i] * old.scale_root[m, j]
    for m in range(r):
        for i in range(m + 1):
            for j in range(r):
                mapped[i, j] += color[m, i] * white[m, j]
    for i in range(r):
        for j in range(i + 1):
            for m in range(r):
                scale[i, j] += mapped[i, m] * mapped[j, m]
    cholesky(scale, new.scale_root, r)
    change = 0.0
    for sign, root in ((1.0, new.scale_root), (-1.0, old.scale_root)):
        others = log_evidence_of_filled(s, s.c0, root, first, second)
        change += sign * (log_scale_prior(s, s.c0, root) + others)
    return change


@helper
def _log_gain(s: State, first: int, second: int, old: _Pair, new: _Pair) -> float:
    """Complete the proposal, and compute its log acceptance ratio but for the division."""
    gain = 0.0
    if s.moves_scale and s.rng.random() < 0.5:
        gain = _carry_scale(s, first, second, old, new)
    gain += _log_weight(s, new, True) - _log_weight(s, old, False)

    # A split picks a filled and an empty component, a merge two filled ones; both pick anchors.
    splitting = old.counts[1] == 0
    n_first, n_second = (new if splitting else old).counts
    n, n_merged = n_first + n_second, count_true(s.counts) - (0 if splitting else 1)
    choices = (len(s.counts) - n_merged) / (n_merged + 1) * (n / n_first) * ((n - 1) / n_second)
    return gain + (1 if splitting else -1) * (math.log(choices) + s.bonus[0])


@helper
def _pick_component(s: State, filled: bool, but: int) -> int:
    chosen, seen = -1, 0
    for k, n in enumerate(s.counts):
        if (n > 0) == filled and k != but:
            seen += 1
            if pick(s.rng, seen) == 0:
                chosen = k
    return chosen


@helper
def _shuffled_members(s: State, first: int, second: int) -> Integers:
    """List both components' rows in random order; if both are filled, one of each leads."""
    allocations, n_first, n_second = s.allocations, s.counts[first], s.counts[second]
    members, front, back = np.empty(n_first + n_second, np.int64), 0, n_first
    for i in range(s.n_rows):
        if allocations[i] == first:
            members[front], front = i, front + 1
        elif allocations[i] == second:
            members[back], back = i, back + 1
    if n_second:
        for place, m in enumerate((pick(s.rng, n_first), n_first + pick(s.rng, n_second))):
            members[place], members[m] = members[m], members[place]
    shuffle(s.rng, members, 2 if n_second else 0)
    return members


@helper
def _try_split(s: State, first: int, second: int) -> None:
    members = _shuffled_members(s, first, second)
    if len(members) < 2 or s.known[members[1]] >= 0:
        return
    old, new, sides = _read_pair(s, first, second), _new_pair(s), np.zeros(len(members), np.bool_)
    halves = Halves(new.counts, new.centroids, new.scatters)
    log_division = divide(s, members, sides, old.scale_root, True, -np.inf, halves)
    if log_uniform(s.rng) < _log_gain(s, first, second, old, new) - log_division:
        _write_pair(s, first, second, new)
        for m in range(len(members)):
            s.allocations[members[m]] = second if sides[m] else first


@helper
def _try_merge(s: State, first: int, second: int) -> None:
    if second < s.n_classes:
        return
    old, new = _read_pair(s, first, second), _new_pair(s)
    for g, n in enumerate(old.counts):
        centroid, scatter = old.centroids[g], old.scatters[g]
        absorb_group(new.counts[0], new.centroids[0], new.scatters[0], n, centroid, scatter)
        new.counts[0] += n
    least = log_uniform(s.rng) - _log_gain(s, first, second, old, new)
    if not least < 0:  # No division is likely enough, so the rows need not be read.
        return
    members = _shuffled_members(s, first, second)
    sides = np.zeros(len(members), np.bool_)
    for m in range(len(members)):
        sides[m] = s.allocations[members[m]] == second
    if divide(s, members, sides, new.scale_root, False, least, new_halves(s)) > least:
        _write_pair(s, first, second, new)
        for i in members:
            s.allocations[i] = first


@kernel
def split_or_merge(s: State) -> None:
    """Make ``attempts`` proposals on average, each a split or a merge with equal probability."""
    for _ in range(int(s.attempts + s.rng.random())):
        merging = s.rng.random() < 0.5
        first = _pick_component(s, True, -1)
        second = _pick_component(s, merging, first)
        if second >= 0 and merging:
            _try_merge(s, first, second)
        elif second >= 0:
            _try_split(s, first, second)
