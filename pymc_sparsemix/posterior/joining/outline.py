"""Whether the rows of two groups of components show a valley between them.

The components cannot say: their sum ripples over a flat group, and a wide one smooths a real valley
away. So the rows are projected on a line, and their kernel density is judged by its own noise.
"""

import numpy as np

from pymc_sparsemix.numerics.linalg import Flags
from pymc_sparsemix.posterior.reading.trace import Array

_PLACES = np.linspace(0, 1, 17)  # from one group's mean to the other's
_BANDWIDTH = 0.3  # of the groups' deviation on the line
_NEGLIGIBLE = 0.01  # of a row


class Outline:
    """Components as their ``shares`` (component, row) in rows of ``cells``, which have weights."""

    def __init__(self, cells: Array, shares: Array, weights: Array) -> None:
        self.cells, self.shares, self.weights = cells, shares, weights
        masses = shares * weights * (shares > _NEGLIGIBLE)
        self.sizes, self.sums = masses.sum(axis=1) + 1e-100, masses @ cells
        self.squares = np.array([(cells[m > 0].T * m[m > 0]) @ cells[m > 0] for m in masses])

    def valley(self, one: Flags, other: Flags) -> float:
        """Give by how many standard errors the density dips between the two groups' means."""
        members = np.array([one, other])
        sizes = members @ self.sizes
        means = members @ self.sums / sizes[:, None]
        squares = np.tensordot(1 / sizes @ members, self.squares, 1)
        covariance, gap = (squares - means.T @ means) / 2, means[1] - means[0]
        # Fisher's direction with half the correlations, as a curved group bends in the thinnest.
        direction = np.linalg.solve(covariance + np.diag(covariance.diagonal() + 1e-9), gap)
        bandwidth = _BANDWIDTH * np.sqrt(max(direction @ covariance @ direction, 1e-18))
        shares = self.shares[one | other].sum(axis=0)
        rows = np.flatnonzero(shares > _NEGLIGIBLE)
        places = (means[0] + np.outer(_PLACES, gap)) @ direction
        distances = (self.cells[rows] @ direction - places[:, None]) / bandwidth
        kernels = np.exp(-(distances**2) / 2)
        masses = (shares * self.weights)[rows]
        heights, variances = kernels @ masses, kernels**2 @ (masses * self.weights[rows])
        drops = (heights[:, None] - heights) / np.sqrt(variances[:, None] + variances + 1)
        return float(np.minimum(np.triu(drops).max(axis=0), np.tril(drops).max(axis=0)).max())
