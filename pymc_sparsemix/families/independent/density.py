"""What the densities of independent columns share.

Each log density is linear in a few statistics of each cell, which are 0 in a gap. So one product
of matrices scores all rows, and one formula serves NumPy and PyTensor.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
import scipy

from pymc_sparsemix.model.density import Density, Parameters, Scorer, Tensor
from pymc_sparsemix.numerics.linalg import TINY, Flags, Floats, Integers
from pymc_sparsemix.numerics.variates import spaced

NUMPY = SimpleNamespace(
    concatenate=np.concatenate,
    eq=np.equal,
    exp=np.exp,
    gammaln=lambda x: scipy.special.gammaln(x),  # SciPy loads it on first use.
    log=np.log,
    log1p=np.log1p,
)


class IndependentDensity(Density):
    """Methods that take ``xp`` work with `NUMPY` or with ``pytensor.tensor``."""

    # The prior ties the components' parameters in a column to a common value, with one of these
    # strengths, in rows. The last all but switches the column off.
    strengths: ClassVar[tuple[float, ...]]

    def statistics(self, xp: Any, rows: Any, seen: Any) -> Any:
        """Give the statistics (N, D) of rows that have 0 in their gaps."""
        raise NotImplementedError

    def coefficients(self, xp: Any, parameters: Parameters) -> Any:
        """Give each component's coefficients (K, D) of the statistics."""
        raise NotImplementedError

    def base(self, xp: Any, rows: Any, parameters: Parameters) -> Any:
        """Give the part of each row's log density that is the same in all components."""
        return 0 * rows[:, 0]

    def n_parameters(self, K: int) -> float:
        """Count one of each part for each column."""
        return self.r * sum(1 if part in self.common else K for part in self.axes)

    def statistics_of(self, rows: Floats) -> Floats:
        """Give the statistics of rows that have NaN in their gaps."""
        return np.asarray(self.statistics(NUMPY, np.nan_to_num(rows), ~np.isnan(rows)), float)

    def graph(self, rows: Tensor, parameters: Parameters, missing: Flags | None) -> Tensor:
        seen = pt.ones_like(rows) if missing is None else pt.as_tensor(1.0 * ~missing)
        rows = pt.where(seen, rows, 0)
        scores = self.statistics(pt, rows, seen) @ self.coefficients(pt, parameters).T
        return scores + self.base(pt, rows, parameters)[:, None]

    def scorer(self, rows: Floats, as_recorded: bool) -> Scorer:
        statistics, filled = self.statistics_of(rows).T, np.nan_to_num(rows)

        def add_scores(parameters: Parameters, table: Floats) -> None:
            table[:, : len(rows)] += self.coefficients(NUMPY, parameters) @ statistics
            table[:, : len(rows)] += self.base(NUMPY, filled, parameters)

        return add_scores

    def covariances(self, parameters: Parameters, chosen: Integers) -> Floats:
        return self.variances(parameters)[..., chosen, None] * np.eye(len(chosen))

    def points(self, parameters: Parameters, rich: bool) -> Floats:
        """Take the leading principal components of the standardised means and log variances."""
        means, variances = self.means(parameters), self.variances(parameters)
        points = means / np.sqrt(variances.mean(axis=(0, 1)) + TINY)
        if self.kind != "categorical":
            points = np.concatenate([points, np.log(variances) / 2**0.5], axis=-1)
        some = points[spaced(len(points), 20)].reshape(-1, points.shape[-1])
        axes = np.linalg.svd(some - some.mean(axis=0), full_matrices=False)[2]
        return np.asarray(points @ axes[: points.shape[1] + 1].T)

    def point_spread(self, parameters: Parameters, d: int) -> Floats:
        return np.tile(np.eye(d), (len(parameters["weights"]), 1, 1))

    def shrinkage(self, draws_of: Callable[[str], Any]) -> Floats | None:
        ties = draws_of(f"{self.key}_tie")
        return None if ties is None else 1 / np.array(self.strengths)[ties.astype(int)]
