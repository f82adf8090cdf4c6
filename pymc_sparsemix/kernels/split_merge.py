"""Split a filled component in two, or merge two, by Metropolis-Hastings.

The weights, the precisions and the empty components are integrated out, and must be drawn
afterwards. New means are proposed from a normal close to their conditional, and C0 moves along
as `groups` describes.
"""

import math

import numpy as np

from pymc_sparsemix.kernels.groups import (
    Groups,
    carry_scale,
    read_groups,
    relative_scale,
    write_groups,
)
from pymc_sparsemix.kernels.jit import helper, kernel, pasted
from pymc_sparsemix.kernels.linalg import (
    Floats,
    Integers,
    add_square,
    copy,
    inverse_root,
    log_determinant,
)
from pymc_sparsemix.kernels.means import add_noise, combine_with_prior
from pymc_sparsemix.kernels.precisions import log_evidence, log_scale_prior, posterior_rate, square
from pymc_sparsemix.kernels.split_proposal import divide
from pymc_sparsemix.kernels.state import SPAN, State
from pymc_sparsemix.kernels.statistics import absorb_group
from pymc_sparsemix.kernels.variates import log_uniform, pick, shuffle


@helper
def _log_weight(s: State, groups: Groups, draw_means: bool) -> float:
    """Compute the factors of the posterior that change, over the density of the proposed means."""
    r, root = len(s.center), groups.scale_root
    scale, log_scale = square(root), log_determinant(root)
    work, precision, expected = np.empty((r, r)), np.empty((r, r)), np.empty(r)
    result = log_scale_prior(s, s.c0, root) if s.moves_scale else 0.0
    for g in range(len(groups.counts) if s.moves_scale else 2):
        n, centroid, scatter = groups.counts[g], groups.centroids[g], groups.scatters[g]
        mean = groups.means[g]
        if n and g < 2:
            posterior_rate(scale, s.blur, n, centroid, scatter, centroid, work)
            inverse_root(work, work)
            precision.fill(0.0)
            add_square(work, n * (s.c0 + (n - r) / 2), precision)
            result -= combine_with_prior(s, centroid, precision, expected, work) / 2
            if draw_means:
                copy(expected, mean)
                add_noise(s.rng, work, mean)
            for i in range(r):
                variance, error = SPAN**2 * s.shrinkage[i], mean[i] - expected[i]
                result -= (math.log(variance) + (mean[i] - s.center[i]) ** 2 / variance) / 2
                for j in range(r):
                    result += error * precision[i, j] * (mean[j] - expected[j]) / 2
            result += math.lgamma(n + s.e0) - math.lgamma(s.e0)
        if n:
            posterior_rate(scale, s.blur, n, centroid, scatter, mean, work)
            result += log_evidence(n, s.c0, log_scale, work)
    return result


@helper
def _log_gain(s: State, relative: Floats, old: Groups, new: Groups) -> float:
    """Complete the proposal, and compute its log acceptance ratio but for the division."""
    if s.moves_scale:
        carry_scale(s, relative, new)
    gain = _log_weight(s, new, True) - _log_weight(s, old, False)

    # A split picks a filled and an empty component, a merge two filled ones; both pick anchors.
    splitting = old.counts[1] == 0
    sizes = new.counts if splitting else old.counts
    n, n_merged = sizes[0] + sizes[1], len(sizes) - 1
    choices = (len(s.counts) - n_merged) / (n_merged + 1) * (n / sizes[0]) * ((n - 1) / sizes[1])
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


@pasted
def _try_split(s: State, first: int, second: int, relative: Floats) -> None:
    members = _shuffled_members(s, first, second)
    if len(members) < 2 or s.known[members[1]] >= 0:
        return
    old, new = read_groups(s, first, second), read_groups(s, first, second)
    sides = np.zeros(len(members), np.bool_)
    log_division = divide(s, members, sides, old.scale_root, True, -np.inf, new)
    if log_uniform(s.rng) < _log_gain(s, relative, old, new) - log_division:
        write_groups(s, first, second, new)
        for m in range(len(members)):
            s.allocations[members[m]] = second if sides[m] else first


@pasted
def _try_merge(s: State, first: int, second: int, relative: Floats) -> None:
    if second < s.n_classes:
        return
    old, new = read_groups(s, first, second), read_groups(s, first, second)
    counts, centroids, scatters = new.counts, new.centroids, new.scatters
    absorb_group(counts[0], centroids[0], scatters[0], counts[1], centroids[1], scatters[1])
    counts[0], counts[1] = counts[0] + counts[1], 0
    centroids[1].fill(0.0)
    scatters[1].fill(0.0)
    least = log_uniform(s.rng) - _log_gain(s, relative, old, new)
    if not least < 0:  # No division is likely enough, so the rows need not be read.
        return
    members = _shuffled_members(s, first, second)
    sides = np.zeros(len(members), np.bool_)
    for m in range(len(members)):
        sides[m] = s.allocations[members[m]] == second
    if divide(s, members, sides, new.scale_root, False, least, old) > least:
        write_groups(s, first, second, new)
        for m in range(len(members)):
            s.allocations[members[m]] = first


@kernel
def split_or_merge(s: State) -> None:
    """Make ``attempts`` proposals on average, each a split or a merge with equal probability."""
    relative = np.empty((0, 0))
    for _ in range(int(s.attempts + s.rng.random())):
        merging = s.rng.random() < 0.5
        first = _pick_component(s, True, -1)
        second = _pick_component(s, merging, first)
        if second < 0:
            continue
        if s.moves_scale and not len(relative):
            relative = relative_scale(s, read_groups(s, first, second))
        if merging:
            _try_merge(s, first, second, relative)
        else:
            _try_split(s, first, second, relative)
