"""Join one draw's components, across the shallowest valley of the density first.

Pieces of one skewed or curved group make one hill, and separate groups make two. Between two normal
components, all peaks and passes lie on their ridgeline (Ray and Lindsay 2005). Between two groups
of components, the pass is the highest on any ridgeline that links them, and the valley's *depth* is
the share of the lower peak's density that is lost there. The two groups get equal weights, since
at its true weight a rare group is a mere shoulder of its neighbour. A depth of ½ parts
two like normals whose means are 3.3 deviations apart.
"""

import numpy as np

from pymc_sparsemix.model.density import Parameters
from pymc_sparsemix.posterior.joining.tree import Tree, lowest_pair
from pymc_sparsemix.posterior.reading.trace import Array, Indices, MixtureTrace

_FEW_ROWS = 30  # A valley beside fewer rows may be chance, and its log depth counts in proportion.
_AT_ONCE = 1_000_000  # cells of points
_LOG_ODDS = np.r_[-40, np.linspace(-4.5, 4.5, 27), 40]  # the places along a ridgeline


def _ridgelines(trace: MixtureTrace, parameters: Parameters, a: Indices, b: Indices) -> Array:
    """Give the densities (component, pair, place) on the ways from a to b, up to a factor."""
    volumes = sum(density.log_volumes(parameters) for density in trace.densities) + np.zeros(1)
    r = max(1, sum(density.r for density in trace.densities if density.kind == "continuous"))
    odds = np.exp(_LOG_ODDS + (volumes[b] - volumes[a])[:, None] / r)
    batches = np.array_split(np.arange(len(a)), min(len(a), 1 + odds.size * trace.r // _AT_ONCE))
    logs = -volumes[:, None, None] / 2
    for density in trace.densities:
        parts = [density.ridgelines(parameters, a[at], b[at], odds[at]) for at in batches]
        logs = logs + np.concatenate(parts, axis=1)
    return np.asarray(np.exp(np.maximum(logs - logs.max(), -600)))


def grow_tree(trace: MixtureTrace, draw: int, clusters: Indices | None = None) -> Tree:
    """Join the filled components of a draw, until one group is left or only known classes.

    If the components have ``clusters`` (draw, K), those join as wholes, each known by its first.
    """
    filled = np.flatnonzero(trace.counts[draw])
    own = filled if clusters is None else clusters[draw, filled]
    groups = (own[:, None] == own).argmax(axis=1)
    firsts, n = np.unique(groups), len(filled)
    n_classes = len(trace.about["classes"])
    joins = np.zeros((len(firsts) - max(n_classes, 1), 2), np.intp)
    logs = np.zeros(len(joins))
    if not len(joins):
        return Tree(filled[firsts], joins, logs)
    a, b = np.triu_indices(n, 1)
    pairs = np.arange(len(a))
    sizes = trace.counts[draw, filled].astype(float)
    masses = _ridgelines(trace, trace.parameters(draw, filled), a, b) * sizes[:, None, None]
    for later in np.flatnonzero(groups != np.arange(n)):
        masses[groups[later]] += masses[later]
        sizes[groups[later]] += sizes[later]
    for step in range(len(joins)):
        one, other, scales = groups[a], groups[b], 1 / sizes[:, None]
        heights = masses[one, pairs] * scales[one] + masses[other, pairs] * scales[other]
        peaks, passes = np.full((2, n, n), 1e-300)
        for link, end in (((one, other), 0), ((other, one), -1)):
            np.maximum.at(peaks, link, heights[:, end])
            np.maximum.at(passes, link, heights.min(axis=1))
        found = np.log(np.minimum(peaks, peaks.T) / passes)
        found *= np.minimum(np.minimum.outer(sizes, sizes) / _FEW_ROWS, 1)
        # Where there is no valley at all, like peaks go first.
        found += 1e-6 * np.abs(np.log(peaks) - np.log(peaks.T))
        first, second = joins[step] = lowest_pair(found, groups, n_classes)
        logs[step], groups[groups == second] = found[first, second], first
        masses[first] += masses[second]
        sizes[first] += sizes[second]
    return Tree(filled[firsts], firsts.searchsorted(joins), -np.expm1(-np.maximum.accumulate(logs)))
