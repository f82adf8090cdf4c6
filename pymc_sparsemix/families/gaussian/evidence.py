"""Approximate log posterior probabilities of whole modes, for the warm-up's search to compare.

A rough answer here can cost a good start, but never the exactness of the sampler.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import scipy

from pymc_sparsemix.families.gaussian.core import Core
from pymc_sparsemix.families.gaussian.covariances import Clusters
from pymc_sparsemix.families.gaussian.groups import improve_scale
from pymc_sparsemix.families.gaussian.pursuit import halve
from pymc_sparsemix.families.gaussian.state import SPAN
from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers
from pymc_sparsemix.sampler.block import Searching

_PRICE_PER_PARAMETER = 0.1
_ROUNDS = 8  # of EM for the best C0
_SHRINKAGES = np.geomspace(1e-9, 100, 40)  # a grid for λ
_MOST_PAIRS = 30  # Only so many of the closest pairs are considered for a merge.


def _log_det(matrices: Floats) -> Floats:
    return np.linalg.slogdet(matrices)[1]  # type: ignore[no-any-return]


class Evidence:
    """Judges the clusters of a block that has just been swept, by default at its present c0."""

    def __init__(self, core: Core, c0: float | None = None) -> None:
        self.core = core
        self.prior = core.prior
        stats = core.stats
        root = core.hyper.scale_root
        self.c0: Any = float(c0 or core.hyper.c0[0])
        self.scale = root @ root.T * (self.c0 / core.hyper.c0[0])
        self.filled = np.flatnonzero(stats.counts)
        n, lower = stats.counts[self.filled], np.tril(stats.scatters[self.filled])
        scatters = lower + np.tril(lower, -1).swapaxes(1, 2)
        self.clusters = Clusters(
            n, stats.masses[self.filled], stats.centroids[self.filled], scatters
        )
        self.sharing = core.covariances.sharing(self.clusters)

    def _of_each(self, n: Integers, scatters: Floats, scale: Floats) -> Floats:
        """Integrate out each group's precision, given the rows' distances from their centroids."""
        c0, r = self.c0, len(scale)
        shapes, steps = c0 + (n - 1) / 2, np.arange(r) / 2
        result = (
            scipy.special.gammaln(shapes[:, None] - steps) - scipy.special.gammaln(c0 - steps)
        ).sum(axis=1)
        return result + c0 * _log_det(scale) - shapes * _log_det(scale + scatters / 2)  # type: ignore[no-any-return]

    def _of_means(self, scale: Floats) -> float:
        """Give the prior density of the centroids, with any λ and b0 integrated out."""
        (_, masses, centroids, _), (n, _, _, scatters) = self.clusters, self.sharing
        rates = (scale + scatters / 2).diagonal(0, 1, 2)
        errors = rates / (masses * (self.c0 + (n - 1) / 2))[:, None]
        if not self.core.family.shrinks:
            variances = SPAN**2 + errors
            return -float(np.sum(np.log(variances) + centroids**2 / variances)) / 2
        weights = 1 / (SPAN**2 * _SHRINKAGES[:, None, None] + errors)
        center = np.average(np.broadcast_to(centroids, weights.shape), 1, weights, keepdims=True)
        logs = np.sum(np.log(weights) - weights * (centroids - center) ** 2, axis=1)
        logs -= np.log(weights.sum(axis=1))
        grid = _SHRINKAGES[:, None]
        prior = self.prior.nu1 * np.log(grid) - self.prior.nu2 * grid
        return float(np.logaddexp.reduce(logs / 2 + prior).sum())

    def best_scale(self) -> Floats:
        """Approach the mode of C0 given the partition."""
        c0, (n, _, centroids, scatters) = self.c0, self.sharing
        # The present C0 would bring its noise along, so it counts as one row only.
        scale = (c0 * scatters.sum(axis=0) + self.scale) / n.sum()
        improve_scale(self.prior, c0, n, centroids, scatters, scale, _ROUNDS)
        return scale  # type: ignore[no-any-return]

    def adopt_best_scale(self) -> None:
        """Move C0 to that mode, and take this c0. Degenerate data keep theirs."""
        with suppress(np.linalg.LinAlgError):
            root = np.linalg.cholesky(self.best_scale())
            if (root.diagonal() >= self.prior.floor).all():
                self.core.hyper.scale_root[...], self.core.hyper.c0[0] = root, self.c0

    def of_mode(self) -> float:
        """Score the partition, with C0 integrated out by Laplace's method."""
        prior, c0, scale, (n, _, _, scatters) = self.prior, self.c0, self.scale, self.sharing
        r, halves, G0 = len(scale), (n - 1) / 2, prior.G0_times_c0 / c0
        if (scatters[n > r + 3].diagonal(0, 1, 2) <= prior.floor**2).any():
            return -np.inf  # Tied values make a singularity, which is no mode to look for.
        result = 0.0
        if prior.moves_scale:
            scale = self.best_scale()
            result += prior.g0 * _log_det(scale / c0) - np.sum(G0 * scale)
            result -= r * (r + 1) / 4 * np.log1p(np.sum(c0 * halves / (c0 + halves)))
        result -= r / 2 * np.log(self.clusters.masses).sum()  # the room that each mean has
        return float(result + self._of_each(n, scatters, scale).sum() + self._of_means(scale))

    def merge_gains(self, first: Integers, second: Integers) -> Floats:
        """Score the merges of the closest of these pairs of components."""
        _, masses, centroids, _ = self.clusters
        a, b = self.filled.searchsorted(first), self.filled.searchsorted(second)
        white = np.linalg.solve(self.core.hyper.scale_root, centroids.T).T
        closest = np.square(white[a] - white[b]).sum(axis=1).argsort()[:_MOST_PAIRS]
        a, b, gains = a[closest], b[closest], np.full(len(first), -np.inf)
        gaps, shares = centroids[b] - centroids[a], masses[b] / (masses[a] + masses[b])
        between = np.einsum("p,pi,pj->pij", masses[a] * shares, gaps, gaps)
        (n, _, _, scatters), joined = self.sharing, np.array(self.core.covariances.merging(a, b))
        before = self._of_each(n, scatters, self.scale)[joined].sum(axis=0)
        # Each group has spent a row on its mean, and one mean goes.
        together = (n[joined] - 1).sum(axis=0) + 2, scatters[joined].sum(axis=0) + between
        room = len(self.scale) / 2 * np.log(masses[a] * shares)
        gains[closest] = self._of_each(*together, self.scale) - before + room
        return gains


class GaussianSearching(Searching):
    """The Gaussian block's part in the start and the search."""

    is_continuous = True

    def take_rows(self, other: Any, rows: Integers) -> None:
        self.block.cells.take_rows(other.cells, rows)

    def widen(self) -> None:
        core = self.block.core
        core.components.means[...] = 0
        core.components.roots[...] = np.eye(core.r) * 2 / SPAN

    def follow_partition(self, closely: bool) -> None:
        """Put the means at the centroids; and C0 to match, lest it pull the clusters back."""
        core = self.block.core
        if "means" in self.space.role.names:
            is_filled = core.stats.counts[:, None] > 0
            np.copyto(core.components.means, core.stats.centroids, where=is_filled)
        if closely and core.prior.moves_scale:
            choices = [Evidence(core)]
            if "pooling" in self.space.role.plain and choices[0].c0 < self.space.n_rows:
                # c0 falls quickly by itself, but climbs too slowly for the search to wait.
                choices.append(Evidence(core, self.space.n_rows + core.r))
            max(choices, key=Evidence.of_mode).adopt_best_scale()

    def halver(self) -> Callable[[Integers, int, int], Flags]:
        return lambda members, *_: halve(self.block.rows[members], self.space.random.rng)

    def log_evidence(self) -> float:
        block = self.block
        of_errors = block.cells.log_density_of_errors()
        return float(Evidence(block.core).of_mode() - of_errors + block.tails.log_evidence())

    def merge_gains(self, first: Integers, second: Integers) -> Floats:
        return Evidence(self.block.core).merge_gains(first, second)

    def price_of_cluster(self) -> float:
        r = self.block.core.r
        return float(_PRICE_PER_PARAMETER * r * (r + 3) / 2)
