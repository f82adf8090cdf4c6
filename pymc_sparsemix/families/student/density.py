"""The Student-t density of a block's columns."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from numpy.random import Generator

from pymc_sparsemix.families.gaussian.density import (
    GaussianDensity,
    laid_out,
    means_and_roots,
)
from pymc_sparsemix.families.gaussian.state import Rows
from pymc_sparsemix.families.student import scores
from pymc_sparsemix.model.density import Parameters, Tensor
from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers


def table_of(data: Rows, means: Floats, roots: Floats, nu: float) -> Floats:
    """Return what `scores.fill_table` writes."""
    table = np.empty((len(means), data.values.shape[1]))
    scores.fill_table(data, means, roots, float(nu), table)
    return table


class StudentDensity(GaussianDensity):
    """t(ν, μ_k, inverse Q_k). Its `moments` are the scale matrices, which exist for every ν."""

    key = "student-t"
    axes: ClassVar[dict[str, int]] = GaussianDensity.axes | {"nu": 0}
    common = ("nu",)
    has_heavy_tails = True

    def from_distances(
        self, peaks: Tensor, distances: Tensor, parameters: Parameters, missing: Flags | None
    ) -> Tensor:
        nu = parameters["nu"][0]
        seen = np.float64(self.r) if missing is None else (~missing).sum(axis=1).astype(float)
        constant = pt.gammaln((nu + seen) / 2) - pt.gammaln(nu / 2) - seen / 2 * pt.log(nu / 2)
        return peaks + constant - (nu + seen) / 2 * pt.log1p(distances / nu)

    def add_scores(self, data: Rows, parameters: Parameters, table: Floats) -> None:
        table += table_of(data, *means_and_roots(parameters), parameters["nu"][0])

    def distances(self, rows: Floats) -> Callable[[Parameters], Floats]:
        """Measure the root mean square of a row's whitened cells, of those that were seen."""
        data, seen = laid_out(rows), np.maximum(np.isfinite(rows).sum(axis=1), 1)

        def measure(parameters: Parameters) -> Floats:
            table = table_of(data, *means_and_roots(parameters), 0)[:, : len(rows)]
            return np.asarray(np.sqrt(np.maximum(table, 0) / seen))

        return measure

    def n_parameters(self, K: int) -> float:
        return super().n_parameters(K) + 1

    def draw(self, allocations: Integers, parameters: Parameters, rng: Generator) -> Floats:
        nu, centers = parameters["nu"][0], parameters["means"][allocations]
        factors = np.maximum(rng.gamma(nu / 2, 2 / nu, (len(allocations), 1)), 1e-100)
        normal = super().draw(allocations, parameters, rng) - centers
        return np.asarray(centers + normal / np.sqrt(factors))
