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
_FOLDED = 0.3  # the skewness of two groups towards each other


class Outline:
    """Components as their ``shares`` (component, row) in rows of ``cells``, which have weights."""

    def __init__(self, cells: Array, shares: Array, weights: Array) -> None:
        self.cells, self.weights = cells, weights
        self.masses = masses = shares * weights * (shares > _NEGLIGIBLE)
        self.sizes, self.sums = masses.sum(axis=1) + 1e-100, masses @ cells
        self.squares = np.array([(cells[m > 0].T * m[m > 0]) @ cells[m > 0] for m in masses])

    def distance(self, one: Flags, other: Flags) -> float:
        """Give that between two groups' means, in their deviations."""
        _, (start, end) = self._line(one, other)
        return float(end - start)

    def valley(self, one: Flags, other: Flags) -> float:
        """Give by how many standard errors the density dips between the two groups' means.

        Fisher's line parts them best, whatever the correlations. But it can view one curved group
        from an angle at which it folds over, so that its rows pile up at both ends. Then only the
        line that heeds half the correlations counts, which keeps out of the thinnest directions.
        """
        masses = np.array([one, other]) @ self.masses
        rows = np.flatnonzero(masses.any(axis=0))
        cells, masses, weights = self.cells[rows], masses[:, rows], self.weights[rows]
        dips = []
        for damping in (1, 0):
            direction, means = self._line(one, other, damping)
            if damping or not _is_folded(cells @ direction - means[:, None], masses):
                dips.append(_dip(cells @ direction, means, masses.sum(axis=0), weights))
        return max(dips)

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


def _is_folded(gaps: Array, masses: Array) -> bool:
    """Judge the rows' ``gaps`` (group, row) from the means of a left group and a right one."""
    squares = masses * gaps * gaps
    thirds, seconds = (squares * gaps).sum(axis=1), squares.sum(axis=1) + 1e-100
    left, right = thirds * np.sqrt(masses.sum(axis=1)) / seconds**1.5
    return bool(left - right > 2 * _FOLDED)


def _dip(points: Array, ends: Array, masses: Array, weights: Array) -> float:
    """Find the place that lies most plainly below one on its left and one on its right."""
    gaps = points - np.linspace(ends[0], ends[1], _PLACES)[:, None]
    kernels = np.exp(-((gaps / _BANDWIDTH) ** 2) / 2)
    heights, variances = kernels @ masses, kernels**2 @ (masses * weights)
    drops = (heights[:, None] - heights) / np.sqrt(variances[:, None] + variances + 1)
    return float(np.minimum(np.triu(drops).max(axis=0), np.tril(drops).max(axis=0)).max())
