"""Join one draw's components, across the shallowest valley of the density first.

Pieces of one skewed or curved group make one hill, and separate groups make two. Between two normal
components, all peaks and passes lie on their ridgeline (Ray and Lindsay 2005). Between two groups
of components, the pass is the highest on any ridgeline that links them, and the valley's *depth* is
the share of the lower peak's density that is lost there. The two groups get equal weights, since
at its true weight a rare group is a mere shoulder of its neighbour.

Latent classes often overlap too much for a valley. But the pieces of one group differ only in the
kind of column whose model misfits. So a difference that a second kind *confirms* counts as depth.
"""

from typing import NamedTuple

import numpy as np

from pymc_sparsemix.model.family import Parameters
from pymc_sparsemix.posterior.trace import Array, Indices, MixtureTrace

# No one depth divides a dent from a valley, so all between these count as equally likely to.
LIMITS = (0.15, 0.55)

_FEW_ROWS = 30  # A valley beside fewer rows may be chance, and its log depth counts in proportion.
# A tight group within a wide one makes no valley, yet they hardly share a row. So the part of the
# Bhattacharyya distance that is due to their volumes counts as log depth, beyond this much.
_OVERLAP = 2.5
# Between pieces of one group, the rows and the draw each add 1/n + 1/m to the squared distance, for
# each degree of freedom. Twice their sum is put down to chance.
_CHANCE = 4
_OFF = 1e-3  # A column with less shrinkage than this is switched off, and has no freedom.
_AT_ONCE = 1_000_000  # cells of points
_LOG_ODDS = np.r_[-40, np.linspace(-4.5, 4.5, 27), 40]  # the places along a ridgeline


class Tree(NamedTuple):
    """The order in which the ``components`` of a draw join."""

    components: Indices
    joins: Indices  # (join, 2), places in ``components``; the first stands for the union
    depths: Array  # of the deepest valley crossed so far; 1 is a complete gap

    def chances(self, K: int) -> Array:
        """Give the probability that the joining stops at each number of clusters from 0 to K."""
        reached = np.r_[1, np.interp(self.depths, LIMITS, (1, 0)), 0]
        result = np.zeros(K + 1)
        result[len(self.components) - np.arange(len(reached) - 1)] = -np.diff(reached)
        return result

    def cut(self, n_clusters: int, K: int) -> Indices:
        """Give all K components their cluster, numbered by its first member, or -1 if empty."""
        groups, result = np.arange(len(self.components)), np.full(K, -1)
        for first, second in self.joins[: len(groups) - n_clusters]:
            groups[groups == second] = first
        result[self.components] = np.unique(groups, return_inverse=True)[1]
        return result


def _ridgelines(
    trace: MixtureTrace, parameters: Parameters, a: Indices, b: Indices
) -> tuple[Array, Array, Array]:
    """Follow the ways from a to b.

    Give the densities (component, pair, place), how the volumes differ (pair,), and the squared
    distance in deviations (block, pair), which is eight times Bhattacharyya's.
    """
    volumes = sum(density.log_volumes(parameters) for density in trace.densities) + np.zeros(1)
    r = max(1, sum(density.r for density in trace.densities if density.kind == "continuous"))
    stretch = (volumes[b] - volumes[a]) / r
    odds, pairs = np.exp(_LOG_ODDS + stretch[:, None]), np.arange(len(a))
    batches = np.array_split(pairs, min(len(a), 1 + odds.size * trace.r // _AT_ONCE))
    logs, squares = -volumes[:, None, None] / 2, []
    for density in trace.densities:
        parts = [density.ridgelines(parameters, a[at], b[at], odds[at]) for at in batches]
        logs = logs + (own := np.concatenate(parts, axis=1))
        first, second = own[a, pairs], own[b, pairs]
        squares.append(4 * (first[:, 0] + second[:, -1] - (first + second).max(axis=1)))
    densities = np.exp(np.maximum(logs - logs.max(), -600))
    return densities, r / 2 * np.log(np.cosh(stretch / 2)), np.array(squares)


def _beyond_chance(trace: MixtureTrace, draw: int, found: Array, counts: Array) -> Array:
    """Lay out the pairs' squared distances as (block, component, component), less their chance."""
    a, b = np.triu_indices(len(counts), 1)
    squares = np.zeros((len(found), len(counts), len(counts)))
    if len(found) > 1:
        off = np.zeros(trace.r, bool) if trace.shrinkage is None else trace.shrinkage[draw] < _OFF
        freedom = [density.freedom @ ~off[density.columns] for density in trace.densities]
        chance = _CHANCE * np.outer(freedom, 1 / counts[a] + 1 / counts[b])
        squares[:, a, b] = squares[:, b, a] = found - chance
    return squares


def _confirmed(squares: Array, groups: Indices, counts: Array) -> Array:
    """Give the groups' mean squared distance (group, group) in the block with the second most."""
    if len(squares) < 2:
        return np.zeros(squares.shape[1:])
    shares = (np.arange(len(groups))[:, None] == groups) * counts
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1)
    return np.asarray(np.sort(shares @ squares @ shares.T, axis=0)[-2])


def grow_tree(trace: MixtureTrace, draw: int) -> Tree:
    """Join the filled components of a draw, until one group is left or only known classes."""
    filled = np.flatnonzero(trace.counts[draw])
    n = len(filled)
    n_classes = len(trace.about["classes"])
    parameters = trace.parameters(draw, filled)
    joins = np.zeros((n - max(n_classes, 1), 2), np.intp)
    logs = np.zeros(n - max(n_classes, 1))
    if not len(joins):
        return Tree(filled, joins, logs)
    a, b = np.triu_indices(n, 1)
    groups = np.arange(n)
    sizes = trace.counts[draw, filled].astype(float)
    densities, distances, found = _ridgelines(trace, parameters, a, b)
    counts = sizes.copy()
    squares = _beyond_chance(trace, draw, found, counts)
    masses, pairs = densities * sizes[:, None, None], np.arange(len(a))
    for step in range(len(joins)):
        one, other, scales = groups[a], groups[b], 1 / sizes[:, None]
        heights = masses[one, pairs] * scales[one] + masses[other, pairs] * scales[other]
        (peaks, passes), nearest = np.full((2, n, n), 1e-300), np.full((n, n), np.inf)
        for link, end in (((one, other), 0), ((other, one), -1)):
            np.maximum.at(peaks, link, heights[:, end])
            np.maximum.at(passes, link, heights.min(axis=1))
            np.minimum.at(nearest, link, distances)
        found = np.maximum(np.log(np.minimum(peaks, peaks.T) / passes), nearest - _OVERLAP)
        found = np.maximum(found, _confirmed(squares, groups, counts))
        found *= np.minimum(np.minimum.outer(sizes, sizes) / _FEW_ROWS, 1)
        # Where there is no valley at all, like peaks go first.
        found += 1e-6 * np.abs(np.log(peaks) - np.log(peaks.T))
        found[np.tri(n, dtype=bool) | (np.arange(n) < n_classes)] = np.inf
        first, second = joins[step] = np.divmod(found.argmin(), n)
        logs[step], groups[groups == second] = found[first, second], first
        masses[first] += masses[second]
        sizes[first] += sizes[second]
    return Tree(filled, joins, -np.expm1(-np.maximum.accumulate(logs)))
