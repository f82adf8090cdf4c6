"""Whether the rows of two groups of components show a valley between them.

The components cannot say: their sum ripples over a flat group, and a wide one smooths a real valley
away. So the rows are projected on a line, and their kernel density is judged by its own noise.
"""

import numpy as np

from pymc_sparsemix.numerics.linalg import Flags
from pymc_sparsemix.posterior.reading.trace import Array

_PLACES = 17  # from one group's mean to the other's
_BANDWIDTH = 0.3  # of the groups' deviation on the line
_NEGLIGIBLE = 0.01  # of a row


class Outline:
    """Components as their ``shares`` (component, row) in rows of ``cells``, which have weights.

    ``blindness`` is the chance that two rows share a cluster in a subsample: 1 if it sees none.
    """

    def __init__(self, cells: Array, shares: Array, weights: Array, blindness: float) -> None:
        self.cells, self.weights, self.blindness = cells, weights, blindness
        self.masses = masses = shares * weights * (shares > _NEGLIGIBLE)
        self.sizes, self.sums = masses.sum(axis=1) + 1e-100, masses @ cells
        self.squares = np.array([(cells[m > 0].T * m[m > 0]) @ cells[m > 0] for m in masses])

    def distance(self, one: Flags, other: Flags) -> float:
        """Give that between two groups' means, in their deviations."""
        _, (start, end) = self._line(one, other)
        return float(end - start)

    def valley(self, one: Flags, other: Flags) -> float:
        """Give by how many standard errors the density dips between the two groups' means.

        Where the subsamples see clusters, they are to decide. So a dip is discounted, as if only a
        share ``blindness`` of the rows showed it. It is sought along Fisher's line with halved
        correlations. The line itself parts correlated groups better, but also finds the folds of a
        curved one, so it is discounted twice.
        """
        masses = (one | other) @ self.masses
        rows = np.flatnonzero(masses)
        cells, masses, weights = self.cells[rows], masses[rows], self.weights[rows]
        damped, sharp = (
            _dip(cells @ direction, means, masses, weights)
            for direction, means in (self._line(one, other, damping=1), self._line(one, other))
        )
        discount = self.blindness**0.5
        return float(discount * max(damped, discount * sharp))

    def _line(self, one: Flags, other: Flags, damping: float = 0) -> tuple[Array, Array]:
        """Give a direction in which the groups have a deviation of 1, and their means on it."""
        members = np.array([one, other])
        sizes = members @ self.sizes
        means = members @ self.sums / sizes[:, None]
        squares = np.tensordot(1 / sizes @ members, self.squares, 1)
        covariance, gap = (squares - means.T @ means) / 2, means[1] - means[0]
        ridge = np.diag(damping * covariance.diagonal() + 1e-9)
        direction = np.linalg.solve(covariance + ridge, gap)
        direction /= np.sqrt(max(direction @ covariance @ direction, 1e-18))
        return direction, means @ direction


def _dip(points: Array, ends: Array, masses: Array, weights: Array) -> float:
    """Find the place that lies most plainly below one on its left and one on its right."""
    gaps = points - np.linspace(ends[0], ends[1], _PLACES)[:, None]
    kernels = np.exp(-((gaps / _BANDWIDTH) ** 2) / 2)
    heights, variances = kernels @ masses, kernels**2 @ (masses * weights)
    drops = (heights[:, None] - heights) / np.sqrt(variances[:, None] + variances + 1)
    return float(np.minimum(np.triu(drops).max(axis=0), np.tril(drops).max(axis=0)).max())
