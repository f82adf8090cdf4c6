"""Counts: a negative binomial with extra zeros, which has the Poisson as a limit.

Each component has its own rate and its own share of extra zeros; the dispersion belongs to the
column. Given which zeros are extra, both priors are conjugate.
"""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy
from numpy.random import Generator

from pymc_sparsemix.families.gaussian.distributions import LogNormal
from pymc_sparsemix.families.independent.density import NUMPY, IndependentDensity
from pymc_sparsemix.families.independent.betas import DISPERSION, LOG_ODDS, Betas
from pymc_sparsemix.families.independent.family import Independent
from pymc_sparsemix.families.registry import KINDS, registered
from pymc_sparsemix.model.family import Columns, Parameters, Tensor, average
from pymc_sparsemix.model.parts import Parts
from pymc_sparsemix.model.variables import MixturePart
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.variates import log_gamma_variates
from pymc_sparsemix.table.reading import Table
from pymc_sparsemix.table.screening import screen_ranges

_VAGUE = 0.2  # what every tie adds to the shapes of the extra zeros' prior


def _log_odds(rng: Generator, a: Any, b: Any) -> Floats:
    """Draw the log odds of a Beta(a, b) variate, as far as doubles can tell it from 0 and 1."""
    a, b = np.broadcast_arrays(a, b)
    return np.clip(log_gamma_variates(rng, a) - log_gamma_variates(rng, b), *LOG_ODDS)


class CountDensity(IndependentDensity):
    """0 with probability ``zeros``, else of mean μ = ``rates``, variance μ + μ² / dispersion."""

    key = kind = "count"
    axes: ClassVar[dict[str, int]] = {"rates": 1, "zeros": 1, "dispersion": 1}
    common, strengths = ("dispersion",), (0.3, 3.0, 30.0, 1e4)

    def statistics(self, xp: Any, rows: Any, seen: Any) -> Any:
        none = xp.eq(rows, 0) * seen
        return xp.concatenate([none, 1.0 * seen - none, rows], axis=1)

    def coefficients(self, xp: Any, parameters: Parameters) -> Any:
        zeros, odds = parameters["zeros"], parameters["rates"] / parameters["dispersion"]
        some = xp.log1p(-zeros) - parameters["dispersion"] * xp.log1p(odds)
        return xp.concatenate(
            [xp.log(zeros + xp.exp(some)), some, xp.log(odds) - xp.log1p(odds)], axis=1
        )

    def base(self, xp: Any, rows: Any, parameters: Parameters) -> Any:
        dispersion = parameters["dispersion"][0]
        return (xp.gammaln(rows + dispersion) - xp.gammaln(dispersion) - xp.gammaln(rows + 1)).sum(
            axis=1
        )

    def draw(self, allocations: Integers, parameters: Parameters, rng: Generator) -> Floats:
        rates, zeros, dispersion = (parameters[part][allocations] for part in self.axes)
        means = np.minimum(rng.gamma(dispersion, rates / dispersion), 1e15)
        return np.asarray(rng.poisson(means) * (rng.random(zeros.shape) > zeros), float)

    def means(self, parameters: Parameters) -> Floats:
        return np.asarray((1 - parameters["zeros"]) * parameters["rates"])

    def variances(self, parameters: Parameters) -> Floats:
        excess = parameters["rates"] * (parameters["zeros"] + 1 / parameters["dispersion"])
        return np.asarray(self.means(parameters) * (1 + excess) + 1e-6)

    def pooled(self, parameters: Parameters, shares: Floats) -> dict[str, Floats]:
        """Match the mean."""
        pooled = super().pooled(parameters, shares)
        return pooled | {"rates": average(self.means(parameters), shares) / (1 - pooled["zeros"])}

    def check_rows(self, name: str, rows: Floats) -> None:
        if ((rows < 0) | (rows % 1 > 0)).any():
            raise ValueError(f"A count of {name!r} is negative or not whole. Build the model anew.")


class Beta(MixturePart):
    """By its two shapes."""

    signature = "(),()->()"
    _print_name = ("Beta", r"\operatorname{Beta}")

    def draw(self, rng: Generator, a: Floats, b: Floats, size: Any) -> Any:
        return scipy.special.expit(_log_odds(rng, np.broadcast_to(a, size), b))

    def log_density(self, value: Tensor, *parameters: Tensor) -> Tensor:
        return pm.logp(pm.Beta.dist(*parameters), value)

    def support_point(self, rv: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
        return pt.full(rv.type.shape, parameters[0] / (parameters[0] + parameters[1]))


class BetaPrime(MixturePart):
    """The odds of a Beta(a, b) variate, times a scale."""

    signature = "(),(),()->()"
    _print_name = ("BetaPrime", r"\operatorname{BetaPrime}")

    def draw(self, rng: Generator, a: Floats, b: Floats, scale: Floats, size: Any) -> Any:
        return scale * np.exp(_log_odds(rng, np.broadcast_to(a, size), b))

    def log_density(self, value: Tensor, *parameters: Tensor) -> Tensor:
        a, b, scale = parameters
        return (
            a * pt.log(value / scale)
            - (a + b) * pt.log1p(value / scale)
            - pt.log(value)
            - pt.special.betaln(a, b)
        )

    def support_point(self, rv: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
        a, b, scale = parameters
        return pt.full(rv.type.shape, scale * a / (b - 1))


def _fit_column(density: CountDensity, cells: Floats) -> Floats:
    """Find the rate and the share of extra zeros of a whole column."""
    values, times = np.unique(cells[cells >= 0, None], axis=0, return_counts=True)
    statistics = times @ density.statistics_of(values)
    mean = times @ values[:, 0] / times.sum()

    def loss(point: Floats) -> float:  # The mean is that of the cells at the maximum.
        zeros, dispersion = np.reshape([point[0], np.exp(point[1])], (2, 1, 1))
        parameters = {"rates": mean / (1 - zeros), "zeros": zeros, "dispersion": dispersion}
        total = density.coefficients(NUMPY, parameters)[0] @ statistics
        return -float(total + times @ density.base(NUMPY, values, parameters)) / times.sum()

    zeros = scipy.optimize.minimize(loss, [0.1, 1], bounds=[(1e-6, 0.999), (-5, 10)], tol=1e-12).x[
        0
    ]
    return np.array([mean / (1 - zeros), zeros])


@registered(KINDS, "count")
class Counts(Independent):
    """Both priors have their means at the values of the whole column."""

    density: CountDensity
    conjugate = Betas

    def __init__(self, columns: Columns, table: Table) -> None:
        screen_ranges(table)
        super().__init__(density := CountDensity(columns, {}))
        self.rate, self.zeros = np.transpose(
            [_fit_column(density, cells) for cells in table.values.T]
        )
        strengths = self.strengths[:, None]
        # A weight in rows would pin the rate of a column that has large counts.
        weight = strengths * np.minimum(1, 2 / self.rate) + (strengths > 100) * strengths
        extra = _VAGUE + strengths * self.zeros, _VAGUE + strengths * (1 - self.zeros)
        self.shapes = np.array([*extra, weight * self.rate, weight])  # as in `betas.Prior`

    def declare_components(self, parts: Parts, ties: Tensor, each: dict[str, Any]) -> None:
        dispersion = parts.add(
            LogNormal, "dispersion", *DISPERSION, size=each["size"][1:], dims=each["dims"][1:]
        )
        a, b, c, weight = (
            pt.specify_shape(pt.constant(table)[ties, np.arange(self.density.r)], self.density.r)
            for table in self.shapes
        )
        parts.add(Beta, "zeros", a, b, **each)
        parts.add(BetaPrime, "rates", c, weight * dispersion + 1, dispersion, **each)
