"""Student-t components in the model: the Gaussian's priors, and one on the degrees of freedom."""

import math
from collections.abc import Callable
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
import scipy
from numpy.random import Generator
from pymc.distributions.transforms import log as log_transform

from pymc_sparsemix.families.gaussian.density import (
    GaussianDensity,
    add_scores,
    laid_out,
    means_and_roots,
)
from pymc_sparsemix.families.gaussian.family import Gaussian
from pymc_sparsemix.families.gaussian.state import Rows
from pymc_sparsemix.families.registry import SHAPES, registered
from pymc_sparsemix.families.student.tails import StudentTails
from pymc_sparsemix.model.density import Parameters, Tensor
from pymc_sparsemix.model.parts import Parts
from pymc_sparsemix.model.scalars import Gamma
from pymc_sparsemix.numerics.lanes import padded
from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers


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

    def nu(self, parameters: Parameters) -> float:
        return float(parameters["nu"][0])

    def add_scores(self, data: Rows, parameters: Parameters, table: Floats) -> None:
        super().add_scores(data, parameters, table)
        half, halves = self.nu(parameters) / 2, np.arange(self.r + 1) / 2
        constants = scipy.special.gammaln(half + halves) - math.lgamma(half) - halves * np.log(half)
        table += constants[-1]
        table[:, data.gap_rows] += constants[(~data.gaps).sum(axis=1)] - constants[-1]

    def distances(self, rows: Floats) -> Callable[[Parameters], Floats]:
        """Measure the root mean square of a row's whitened cells, of those that were seen.

        With m of them, a normal of half the width scores m log 2 - 3δ / 2 more.
        """
        data, seen = laid_out(rows), np.isfinite(rows).sum(axis=1)

        def measure(parameters: Parameters) -> Floats:
            means, roots = means_and_roots(parameters)
            wide, narrow = np.zeros((2, len(means), padded(len(rows))))
            add_scores(data, means, roots, np.inf, wide)
            add_scores(data, means, 2 * roots, np.inf, narrow)
            squares = (seen * np.log(2) + (wide - narrow)[:, : len(rows)]) * 2 / 3
            return np.asarray(np.sqrt(np.maximum(squares, 0) / np.maximum(seen, 1)))

        return measure

    def n_parameters(self, K: int) -> float:
        return super().n_parameters(K) + 1

    def draw(self, allocations: Integers, parameters: Parameters, rng: Generator) -> Floats:
        nu, centers = parameters["nu"][0], parameters["means"][allocations]
        factors = np.maximum(rng.gamma(nu / 2, 2 / nu, (len(allocations), 1)), 1e-100)
        normal = super().draw(allocations, parameters, rng) - centers
        return np.asarray(centers + normal / np.sqrt(factors))


@registered(SHAPES, "student-t")
class Student(Gaussian):
    """Student-t components that share their degrees of freedom."""

    density_type, tails = StudentDensity, StudentTails

    def declare(self, parts: Parts) -> None:
        super().declare(parts)
        parts.add(Gamma, "nu", *self.prior.degrees, transform=log_transform)
