"""Diagonal columns in the sampler. The statistics are x, x² and 1, for standardised cells x."""

import math
from typing import Any

import numpy as np

from pymc_sparsemix.families.independent.block import IndependentBlock
from pymc_sparsemix.families.independent.cells import Cells
from pymc_sparsemix.families.independent.density import NUMPY
from pymc_sparsemix.families.independent.family import Independent
from pymc_sparsemix.families.independent.groups import (
    N_TIES,
    Groups,
    add_up,
    gamma_or_mean,
    needs_draw,
    needs_marginals,
)
from pymc_sparsemix.families.rounding import Rounding, draw_error, log_density_of, new_rounding
from pymc_sparsemix.numerics.jit import inlined, kernel
from pymc_sparsemix.numerics.linalg import Floats
from pymc_sparsemix.numerics.program import Call
from pymc_sparsemix.numerics.special import take_log_gammas, take_logs
from pymc_sparsemix.numerics.structs import Random, Struct
from pymc_sparsemix.sampler.block import Stage
from pymc_sparsemix.sampler.partition import Partition
from pymc_sparsemix.sampler.workspace import Workspace


class Prior(Struct):
    """τ ~ Gamma(shape, rate) and μ ~ N(0, 1 / (strength × τ)), in standard units."""

    by_tie: Floats  # (tie, 3), the strength, the shape and the rate
    normalisers: Floats  # (tie,)
    center: Floats  # (r,)
    unit: Floats  # (r,)


@inlined
def _update(
    by_tie: Floats, tie: int, sums: Floats, g: int, j: int, r: int
) -> tuple[float, float, float, float]:
    """Give the conditional's strength, mean, shape and rate."""
    total, squares, n = sums[g, j], sums[g, np.uint64(r + j)], sums[g, np.uint64(2 * r + j)]
    strength = by_tie[tie, 0] + n
    mean = total / strength
    return strength, mean, by_tie[tie, 1] + n / 2, by_tie[tie, 2] + (squares - total * mean) / 2


@kernel
def _integrate(groups: Groups, prior: Prior) -> None:
    """Compute log Γ(shape) - shape log rate - log strength / 2, less its value in the prior."""
    sums, marginals, bench, stale = groups.sums, groups.marginals, groups.bench, groups.stale
    by_tie, normalisers, counts, r = prior.by_tie, prior.normalisers, groups.counts, len(prior.unit)
    n = N_TIES * r
    for g in range(len(sums)):
        if not needs_marginals(stale, counts, g):
            continue
        for tie in range(N_TIES):
            for j in range(r):
                strength, _, shape, rate = _update(by_tie, tie, sums, g, j, r)
                at = np.uint64(tie * r + j)
                bench[0, at], bench[0, at + np.uint64(n)] = rate, strength
                marginals[g, tie, j] = shape  # for now
        take_logs(bench, 2 * n)
        for tie in range(N_TIES):
            for j in range(r):
                at = np.uint64(tie * r + j)
                bench[0, at] = shape = marginals[g, tie, j]
                marginals[g, tie, j] = -shape * bench[1, at] - bench[1, at + np.uint64(n)] / 2
        take_log_gammas(bench, n)
        for tie in range(N_TIES):
            for j in range(r):
                marginals[g, tie, j] += bench[1, np.uint64(tie * r + j)] - normalisers[tie]


@kernel
def _draw(random: Random, groups: Groups, prior: Prior) -> None:
    """Draw each precision and then its mean, in the columns' own units."""
    rng, sums, parameters, ties = random.rng, groups.sums, groups.parameters, groups.ties
    by_tie, center, unit = prior.by_tie, prior.center, prior.unit
    due, wanted, K, r = groups.due, groups.wanted, len(groups.counts), len(ties)
    for g in range(len(sums)):
        if not needs_draw(due, wanted, g):
            continue
        for j in range(r):
            strength, mean, shape, rate = _update(by_tie, ties[j], sums, g, j, r)
            precision = gamma_or_mean(rng, shape, g < K) / rate
            if g < K:
                mean += rng.standard_normal() / math.sqrt(strength * precision)
            parameters[g, j] = center[j] + unit[j] * mean
            parameters[g, r + j] = precision / (unit[j] * unit[j])


@kernel
def _express(groups: Groups, prior: Prior) -> None:
    parameters, coefficients, wanted = groups.parameters, groups.coefficients, groups.wanted
    center, unit, r = prior.center, prior.unit, len(prior.unit)
    for g in range(len(wanted)):
        if not wanted[g]:
            continue
        for j in range(r):
            mean = (parameters[g, j] - center[j]) / unit[j]
            precision = parameters[g, r + j] * unit[j] * unit[j]
            peak = math.log(parameters[g, r + j] / (2 * math.pi)) / 2
            coefficients[g, j], coefficients[g, r + j] = precision * mean, -precision / 2
            coefficients[g, 2 * r + j] = peak - precision * mean * mean / 2


class NormalGamma(IndependentBlock):
    """A normal-gamma prior for each column."""

    kernels, names = (_integrate, _draw, _express), ("means", "precisions")

    def __init__(
        self, space: Workspace, family: Independent, by_tie: Floats, center: Floats, unit: Floats
    ) -> None:
        self.center, self.unit = center, unit
        (strengths, shapes, rates), r = by_tie.T, len(unit)
        prior = Prior(
            by_tie=by_tie,
            normalisers=NUMPY.gammaln(shapes) - shapes * np.log(rates) - np.log(strengths) / 2,
            center=center,
            unit=unit,
        )
        super().__init__(
            space, family, prior, n_numbers=2 * r, n_indicators=r, on_bench=2 * N_TIES * r
        )

    def fill_cells(self, rows: Floats) -> Floats:
        r, numbers, gaps = self.r, self.cells.numbers, np.isnan(rows)
        numbers[:, :r] = np.where(gaps, 0, (rows - self.center) / self.unit)
        np.square(numbers[:, :r], out=numbers[:, r:])
        self.cells.codes[...] = np.where(gaps, self.gap, 2 * r + np.arange(r))
        return numbers[:, :r]


@kernel
def _draw_errors(random: Random, rounding: Rounding, groups: Groups, partition: Partition) -> None:
    rng, recorded, errors, steps = random.rng, rounding.recorded, rounding.errors, rounding.steps
    places, allocations, parameters = rounding.places, partition.allocations, groups.parameters
    r = len(groups.ties)
    for i in range(len(errors)):
        for a in range(len(places)):
            k, j = allocations[i], places[a]
            center = (parameters[k, j] - recorded[i, a]) / steps[a]
            if math.isnan(center):
                errors[i, a] = rng.random() - 0.5
            else:
                errors[i, a] = draw_error(rng, center, steps[a] * math.sqrt(parameters[k, r + j]))


@kernel
def _add_errors(rounding: Rounding, cells: Cells, prior: Prior) -> None:
    recorded, errors, steps = rounding.recorded, rounding.errors, rounding.steps
    places, numbers, center, unit = rounding.places, cells.numbers, prior.center, prior.unit
    for i in range(len(errors)):
        for a in range(len(places)):
            j = places[a]
            x = (recorded[i, a] + steps[a] * errors[i, a] - center[j]) / unit[j]
            if not math.isnan(x):
                numbers[i, j], numbers[i, len(unit) + j] = x, x * x


class RoundedCells(NormalGamma):
    """Makes the statistics those of the unrounded cells."""

    def __init__(self, steps: Floats, space: Workspace, *given: Any) -> None:
        super().__init__(space, *given)
        self.rounding = new_rounding(steps, space.n_rows)
        self.views["rounding"] = self.rounding.errors

    def fill_cells(self, rows: Floats) -> Floats:
        self.rounding.recorded[...] = rows[:, self.rounding.places]
        return super().fill_cells(rows)

    def load(self) -> list[Call]:
        return [*super().load(), self.bind(_add_errors, self.rounding)]

    def augment(self) -> list[Stage]:
        draw = Stage(self.bind(_draw_errors, self.rounding), ("rounding",))
        return [draw, Stage(self.bind(_add_errors, self.rounding)), Stage(self.bind(add_up))]

    def log_evidence(self) -> float:
        """Undo the choice of errors by the density at which they were drawn."""
        rounding, views = self.rounding, self.views
        own = np.ix_(self.space.allocations, rounding.places)
        roots, gaps = np.sqrt(views["precisions"][own]), np.isnan(rounding.recorded)
        unrounded = rounding.recorded + rounding.steps * rounding.errors
        residuals = np.where(gaps, 0, (unrounded - views["means"][own]) * roots)
        widths = np.where(gaps, 1, rounding.steps * roots)
        errors = log_density_of(rounding.errors, residuals, widths, rounding.recorded)
        return super().log_evidence() - errors
