"""Whether the rows show a valley between components.

The components cannot say: their sum ripples over a flat group, and a wide one smooths a real valley
away. So the rows are projected on a line, and their kernel density is judged by its own noise.
"""

import numpy as np

from pymc_sparsemix.numerics.linalg import Flags
from pymc_sparsemix.posterior.reading.trace import Array, Indices

_PLACES = 41  # from a deviation before one mean to one past the other; odd, for a middle one
_STEPS = np.arange(_PLACES) - np.arange(_PLACES)[:, None]
_LEFT, _RIGHT = np.nonzero((_STEPS > 0) & (_STEPS % 2 == 0))
_BANDWIDTH = 0.3  # of the groups' deviation on the line
_CHANCE = 2.5  # standard errors; a flat hill dips so far in about one table of ten
_UNLIKE = 1.3  # the chi-square distance from which groups are classes of their own
_NEGLIGIBLE = 0.01  # of a row


class Outline:
    """Components as their ``shares`` (component, row) in rows of ``cells``, which have weights.

    The subsamples alone would put them into ``clusters``. Where those part the table, they are to
    decide. So a valley is discounted by the root of its cluster's part of the table, as if it had
    that many times fewer rows. Fisher's own line finds the folds of a curved group too, and is
    discounted by the square. All valleys are given as multiples of what chance can do.

    Categories and ``counts`` show no valleys. But the pieces of one shape are much alike in them,
    so a plain difference there serves as one.
    """

    def __init__(
        self, cells: Array, shares: Array, weights: Array, clusters: Indices, counts: Array
    ) -> None:
        self.cells, self.weights, self.clusters = cells, weights, clusters
        self.masses = masses = shares * weights * (shares > _NEGLIGIBLE)
        self.sizes, self.sums = masses.sum(axis=1) + 1e-100, masses @ cells
        self.squares = np.array([(cells[m > 0].T * m[m > 0]) @ cells[m > 0] for m in masses])
        self.totals = masses @ counts
        self.parts = np.bincount(clusters, self.sizes)[clusters] / self.sizes.sum()

    def distances(self, pairs: Flags) -> Array:
        """Give those between the means of groups (pair, 2, component), in their deviations."""
        return np.asarray(np.ptp(self._lines(pairs)[1], axis=1))

    def valley(self, one: Flags, other: Flags) -> float:
        """Seek it in two groups' rows, on Fisher's line and on that with halved correlations."""
        lines = self._lines(np.array([[one, other]]), dampings=(1, 0))
        damped, sharp = self._dips(one | other, *lines) / _CHANCE
        part = self.parts[one | other].max()
        contrast = self._contrast(np.array([one, other])) / _UNLIKE
        return float(max(part**0.5 * max(damped, contrast), part**2 * sharp))

    def valleys_in_clusters(self) -> Array:
        """Seek one in all rows of a cluster, on the line through each pair of its components.

        A wide component can lie over several groups, and would else link them one by one.
        """
        found, single = np.zeros((len(self.sizes),) * 2), np.eye(len(self.sizes), dtype=bool)
        for cluster in np.flatnonzero(np.bincount(self.clusters) > 1):
            members = self.clusters == cluster
            pairs = np.argwhere(np.triu(np.outer(members, members), 1))
            chance = np.sqrt(_CHANCE**2 + 2 * np.log(len(pairs)))  # on so many lines
            found[tuple(pairs.T)] = self._dips(members, *self._lines(single[pairs])) / chance
        return np.asarray((found + found.T) * self.parts**2)

    def _contrast(self, pair: Flags) -> float:
        """Give two groups' chi-square distance in the counts, less what chance adds to it."""
        sizes = pair @ self.sizes
        first, second = pair @ self.totals / sizes[:, None]
        squares = 2 * (first - second) ** 2 / (first + second + 1e-100)
        return float(np.sqrt(max(0, np.sum(squares - np.sum(1 / sizes)))))

    def _lines(self, pairs: Flags, dampings: tuple[float, ...] = (0,)) -> tuple[Array, Array]:
        """Take pairs of groups (pair, 2, component), or one pair with several ``dampings``.

        Give the directions in which they have a deviation of 1, and their means on those.
        """
        averages = pairs / (pairs @ self.sizes)[..., None]
        means = averages @ self.sums
        squares = np.tensordot(averages.sum(axis=1), self.squares, 1)
        covariances = (squares - means.swapaxes(1, 2) @ means) / 2
        ridges = (np.reshape(dampings, (-1, 1, 1)) * covariances + 1e-9) * np.eye(means.shape[2])
        gaps = (means[:, 1] - means[:, 0])[..., None]
        directions = np.linalg.solve(covariances + ridges, gaps)
        variances = directions.swapaxes(1, 2) @ covariances @ directions
        directions /= np.sqrt(np.maximum(variances, 1e-18))
        return directions[..., 0], (means @ directions)[..., 0]

    def _dips(self, members: Flags, directions: Array, means: Array) -> Array:
        """Give by how many standard errors the density of the members' rows dips on each line."""
        masses = members @ self.masses
        rows = np.flatnonzero(masses)
        starts, widths = means[:, :1] - 1, (np.diff(means) + 2) / _PLACES
        places = (directions @ self.cells[rows].T - starts) / widths + 1
        bins = places.clip(0, _PLACES + 1).astype(int)  # The first and the last lie outside.
        counts, variances = (
            np.array([np.bincount(own, values, _PLACES + 2)[1:-1, None] for own in bins])
            for values in (masses[rows], (masses * self.weights)[rows])
        )
        kernels = np.exp(-((_STEPS * widths[..., None] / _BANDWIDTH) ** 2) / 2)
        return _plainest((kernels @ counts)[..., 0] + 1e-9, (kernels**2 @ variances)[..., 0] + 1)


def _plainest(heights: Array, variances: Array) -> Array:
    """Compare each place with the harmonic mean of two that lie equally far to either side.

    A density of the usual kinds never falls below that, even with tails as heavy as Cauchy's. The
    pass to a smaller group does so plainly, even where it is hardly lower than that group's peak.
    """
    (left, middle, right), (of_left, of_middle, of_right) = (
        (each[:, _LEFT], each[:, (_LEFT + _RIGHT) // 2], each[:, _RIGHT])
        for each in (heights, variances)
    )
    means = 2 * left * right / (left + right)
    slopes = np.square([means / left, means / right]) / 2
    errors = np.sqrt(slopes[0] ** 2 * of_left + slopes[1] ** 2 * of_right + of_middle)
    return np.asarray(np.max((means - middle) / errors, axis=1, initial=0))
