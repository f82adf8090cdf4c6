"""Counts: a negative binomial with extra zeros, which has the Poisson as a limit.

Each component has its own rate and its own share of extra zeros; the dispersion belongs to the
column. Given which zeros are extra, both priors are conjugate.
"""

from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
import scipy
from numpy.random import Generator

from pymc_sparsemix.families.independent.betas import DISPERSION, LOG_ODDS, Betas
from pymc_sparsemix.families.independent.cells import add_row_scores, new_cells
from pymc_sparsemix.families.independent.density import NUMPY, IndependentDensity
from pymc_sparsemix.families.independent.family import Independent
from pymc_sparsemix.families.independent.tallies import tally
from pymc_sparsemix.families.registry import KINDS, registered
from pymc_sparsemix.model.density import Columns, Parameters, Scorer, Tensor, average
from pymc_sparsemix.model.parts import Parts
from pymc_sparsemix.model.scalars import LogNormal, Scalar
from pymc_sparsemix.model.variables import MixturePart
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.variates import log_gamma_variates
from pymc_sparsemix.sampler.workspace import Workspace
from pymc_sparsemix.table.screening import screen_ranges
from pymc_sparsemix.table.table import Table

_VAGUE = 0.2  # what every tie adds to the shapes of the extra zeros' prior
_LOG_DISPERSIONS, _FEWEST_ZEROS = (-5.0, 10.0), 1e-6  # in the fit of a whole column


def _log_odds(rng: Generator, a: Any, b: Any) -> Floats:
    """Draw the log odds of a Beta(a, b) variate, as far as doubles can tell it from 0 and 1."""
    a, b = np.broadcast_arrays(a, b)
    return np.clip(log_gamma_variates(rng, a) - log_gamma_variates(rng, b), *LOG_ODDS)


def _log_choices(xp: Any, counts: Any, dispersion: Any) -> Any:
    """Give the negative binomial's coefficient."""
    return xp.gammaln(counts + dispersion) - xp.gammaln(dispersion) - xp.gammaln(counts + 1)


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
        return _log_choices(xp, rows, parameters["dispersion"][0]).sum(axis=1)

    def scorer(self, rows: Floats, as_recorded: bool) -> Scorer:
        """Compute the `base` once for each distinct count."""
        cells, statistics = new_cells(len(rows), self.r, 0), self.statistics_of(rows).T
        values, _, owners, _ = tally(rows, cells.codes)

        def add_scores(parameters: Parameters, table: Floats) -> None:
            terms = _log_choices(NUMPY, values, parameters["dispersion"][:1, owners])
            base = np.zeros((1, table.shape[1]))
            add_row_scores(cells, np.ascontiguousarray(terms), np.zeros(1, np.int64), base)
            table[:, : len(rows)] += self.coefficients(NUMPY, parameters) @ statistics
            table += base

        return add_scores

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


class Beta(Scalar):
    """By its two shapes."""

    law = "Beta"

    def draw(self, rng: Generator, a: Floats, b: Floats, size: Any) -> Any:
        return scipy.special.expit(_log_odds(rng, np.broadcast_to(a, size), b))

    def start(self, a: Tensor, b: Tensor) -> Tensor:
        return a / (a + b)


class BetaPrime(MixturePart):
    """The odds of a Beta(a, b) variate, times a scale."""

    signature = "(),(),()->()"
    law = "BetaPrime"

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


def _fit_column(cells: Floats) -> tuple[float, float]:
    """Find a whole column's rate and share of extra zeros, by maximum likelihood.

    At any dispersion, the best fit has the column's mean and, if it can, its share of zeros.
    """
    values, times = np.unique(cells[~np.isnan(cells)], return_counts=True)
    shares = times / times.sum()
    mean, none = shares @ values, shares @ (values == 0)

    def best_zeros(dispersion: float) -> float:
        def excess(zeros: float) -> Any:
            return zeros + (1 - zeros) * (1 + mean / (1 - zeros) / dispersion) ** -dispersion - none

        least = _FEWEST_ZEROS
        return float(least if excess(least) >= 0 else scipy.optimize.brentq(excess, least, none))

    def loss(log_dispersion: float) -> Any:
        dispersion = np.exp(log_dispersion)
        zeros = best_zeros(dispersion)
        plain = scipy.stats.nbinom.logpmf(
            values, dispersion, 1 / (1 + mean / (1 - zeros) / dispersion)
        )
        extra = np.where(values == 0, np.log(zeros), -np.inf)
        return -shares @ np.logaddexp(extra, np.log1p(-zeros) + plain)

    zeros = best_zeros(np.exp(scipy.optimize.minimize_scalar(loss, bounds=_LOG_DISPERSIONS).x))
    return float(mean / (1 - zeros)), zeros


@registered(KINDS, "count")
class Counts(Independent):
    """Both priors have their means at the values of the whole column."""

    density: CountDensity

    def __init__(self, columns: Columns, table: Table) -> None:
        screen_ranges(table)
        super().__init__(CountDensity(columns, {}), len(table.values))
        self.rate, self.zeros = np.apply_along_axis(_fit_column, 0, table.values)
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

    def block(self, space: Workspace) -> Betas:
        return Betas(space, self, self.shapes, self.rate)
