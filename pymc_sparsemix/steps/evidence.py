"""Approximate log posterior probabilities of whole modes, for the warm-up's search to compare.

A rough answer here can cost a good start, but never the exactness of the sampler.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_sparsemix.kernels.groups import improve_scale
from pymc_sparsemix.kernels.jit import entry_point
from pymc_sparsemix.kernels.linalg import Floats, Integers
from pymc_sparsemix.kernels.state import SPAN
from pymc_sparsemix.steps.workspace import Workspace

_ROUNDS = 8  # of EM for the best C0
_SHRINKAGES = np.geomspace(1e-9, 100, 40)  # a grid for λ
_MOST_PAIRS = 30  # Only so many of the closest pairs are considered for a merge.

_log_gamma = np.vectorize(math.lgamma, otypes=[float])


class _Clusters(NamedTuple):
    counts: Integers
    centroids: Floats
    scatters: Floats


def _log_det(matrices: Floats) -> Floats:
    return np.linalg.slogdet(matrices)[1]  # type: ignore[no-any-return]


class Evidence:
    """Judges the clusters of a workspace that has just been swept and packed."""

    def __init__(self, space: Workspace) -> None:
        self.space, s, r = space, space.state, space.declaration.r
        self.e0, self.c0 = np.exp(space.views["e0"]), s.c0
        if s.adaptive:
            self.c0 = (r + 1) / 2 + float(np.exp(space.views["pooling"]))
        self.scale, self.filled = s.scale_root @ s.scale_root.T, np.flatnonzero(s.counts)
        n, lower = s.counts[self.filled], np.tril(s.scatters[self.filled])
        scatters = lower + np.tril(lower, -1).swapaxes(1, 2) + n[:, None, None] * np.diag(s.blur)
        self.clusters = _Clusters(n, s.centroids[self.filled], scatters)

    def _of_each(self, clusters: _Clusters, scale: Floats) -> Floats:
        """Integrate out each cluster's weight, precision and mean, the last under a flat prior."""
        (n, _, scatters), c0, r = clusters, self.c0, len(scale)
        shapes, steps = c0 + (n - 1) / 2, np.arange(r) / 2
        result = (_log_gamma(shapes[:, None] - steps) - _log_gamma(c0 - steps)).sum(axis=1)
        result += c0 * _log_det(scale) - shapes * _log_det(scale + scatters / 2)
        result += _log_gamma(n + self.e0) - math.lgamma(self.e0) - r / 2 * np.log(n)
        return result  # type: ignore[no-any-return]

    def _of_means(self, scale: Floats) -> float:
        """Give the prior density of the centroids, with any λ and b0 integrated out."""
        (n, centroids, scatters), s = self.clusters, self.space.state
        rates = (scale + scatters / 2).diagonal(0, 1, 2)
        errors = rates / (n * (self.c0 + (n - 1) / 2))[:, None]
        if not self.space.declaration.shrinks:
            variances = SPAN**2 + errors
            return -float(np.sum(np.log(variances) + centroids**2 / variances)) / 2
        weights = 1 / (SPAN**2 * _SHRINKAGES[:, None, None] + errors)
        center = np.average(np.broadcast_to(centroids, weights.shape), 1, weights, keepdims=True)
        logs = np.sum(np.log(weights) - weights * (centroids - center) ** 2, axis=1)
        logs -= np.log(weights.sum(axis=1))
        prior = s.nu1 * np.log(_SHRINKAGES) - s.nu2 * _SHRINKAGES
        return float(np.logaddexp.reduce(logs / 2 + prior[:, None]).sum())

    def best_scale(self) -> Floats:
        """Approach the mode of C0 given the partition."""
        s, c0, (n, _, scatters) = self.space.state, self.c0, self.clusters
        # The present C0 would bring its noise along, so it counts as one row only.
        scale = (c0 * scatters.sum(axis=0) + self.scale) / n.sum()
        entry_point(improve_scale, s, scale, _ROUNDS)(s, scale, _ROUNDS)
        return scale  # type: ignore[no-any-return]

    def of_mode(self) -> float:
        """Score the mode around the partition, with C0 integrated out by Laplace's method."""
        s, c0, scale, (n, _, scatters) = self.space.state, self.c0, self.scale, self.clusters
        r, halves, G0 = len(scale), (n - 1) / 2, s.G0_times_c0 / c0
        if (scatters[n > r + 3].diagonal(0, 1, 2) <= s.floor**2).any():
            return -np.inf  # Tied values make a singularity, which is no mode to look for.
        result: Any = self._surprise() - math.lgamma(len(s.counts) - len(n) + 1)
        if s.moves_scale:
            scale = self.best_scale()
            result += s.g0 * _log_det(scale / c0) - np.sum(G0 * scale)
            result -= r * (r + 1) / 4 * np.log1p(np.sum(c0 * halves / (c0 + halves)))
        return float(result + self._of_each(self.clusters, scale).sum() + self._of_means(scale))

    def _surprise(self) -> float:
        """Tell how small a share of its mode the partition is, by the odds that it was drawn at."""
        s = self.space.state
        rows, labels = self.space.rows[s.known < 0], self.space.allocations[s.known < 0]
        distances = [np.square((rows - s.means[k]) @ s.roots[k]).sum(axis=1) for k in self.filled]
        scores = s.peaks[self.filled, None] - np.array(distances) / 2
        return float(np.sum(np.logaddexp.reduce(scores) - scores.T[labels[:, None] == self.filled]))

    def best_merge(self) -> tuple[int, int] | None:
        """Find the two components to merge, the one to keep first. Given classes stay apart."""
        n, centroids, scatters = self.clusters
        a, b = np.triu_indices(len(n), 1)
        free = self.filled[b] >= self.space.state.n_classes
        if not free.any():
            return None
        white = np.linalg.solve(self.space.state.scale_root, centroids.T).T
        closeness = np.square(white[a[free]] - white[b[free]]).sum(axis=1).argsort()
        a, b = a[free][closeness[:_MOST_PAIRS]], b[free][closeness[:_MOST_PAIRS]]
        gaps, shares = centroids[b] - centroids[a], n[b] / (n[a] + n[b])
        between = np.einsum("p,pi,pj->pij", n[a] * shares, gaps, gaps)
        merged = _Clusters(
            n[a] + n[b], centroids[a] + shares[:, None] * gaps, scatters[a] + scatters[b] + between
        )
        each = self._of_each(self.clusters, self.scale)
        best = np.argmax(self._of_each(merged, self.scale) - each[a] - each[b])
        return int(self.filled[a[best]]), int(self.filled[b[best]])
