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
    """Components as their ``shares`` (component, row) in rows of ``cells``, which have weights."""

    def __init__(self, cells: Array, shares: Array, weights: Array) -> None:
        self.cells, self.shares, self.weights = cells, shares, weights
        masses = shares * weights * (shares > _NEGLIGIBLE)
        self.sizes, self.sums = masses.sum(axis=1) + 1e-100, masses @ cells
        self.squares = np.array([(cells[m > 0].T * m[m > 0]) @ cells[m > 0] for m in masses])

    def distance(self, one: Flags, other: Flags) -> float:
        """Give that between two groups' means, in their deviations."""
        _, (start, end) = self._line(one, other)
        return float(end - start)

    def valley(self, one: Flags, other: Flags) -> float:
        """Give by how many standard errors the density dips between the two groups' means."""
        direction, (start, end) = self._line(one, other)
        shares = self.shares[one | other].sum(axis=0)
        rows = np.flatnonzero(shares > _NEGLIGIBLE)
        gaps = self.cells[rows] @ direction - np.linspace(start, end, _PLACES)[:, None]
        kernels = np.exp(-((gaps / _BANDWIDTH) ** 2) / 2)
        masses = (shares * self.weights)[rows]
        heights, variances = kernels @ masses, kernels**2 @ (masses * self.weights[rows])
        drops = (heights[:, None] - heights) / np.sqrt(variances[:, None] + variances + 1)
        return float(np.minimum(np.triu(drops).max(axis=0), np.tril(drops).max(axis=0)).max())

    def _line(self, one: Flags, other: Flags) -> tuple[Array, Array]:
        """Give a direction in which the groups have a deviation of 1, and their means on it."""
        members = np.array([one, other])
        sizes = members @ self.sizes
        means = members @ self.sums / sizes[:, None]
        squares = np.tensordot(1 / sizes @ members, self.squares, 1)
        covariance, gap = (squares - means.T @ means) / 2, means[1] - means[0]
        # Fisher's direction with half the correlations, as a curved group bends in the thinnest.
        direction = np.linalg.solve(covariance + np.diag(covariance.diagonal() + 1e-9), gap)
        direction /= np.sqrt(max(direction @ covariance @ direction, 1e-18))
        return direction, means @ direction
