"""Diagonal columns in the sampler, where some have `rounding` errors."""

import math
from typing import TYPE_CHECKING, cast

import numpy as np

from pymc_sparsemix.families.independent.block import Auxiliaries, State
from pymc_sparsemix.families.rounding import Rounding, draw_error, log_density_of, new_rounding
from pymc_sparsemix.numerics.jit import kernel
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.program import Call
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.sampler.block import Stage

if TYPE_CHECKING:
    from pymc_sparsemix.families.independent.diagonal import DiagonalDensity


@kernel
def _draw_errors(
    random: Random, rounding: Rounding, allocations: Integers, means: Floats, precisions: Floats
) -> None:
    rng, recorded, errors, steps = random.rng, rounding.recorded, rounding.errors, rounding.steps
    for i, k in enumerate(allocations):
        for a, j in enumerate(rounding.places):
            center = (means[k, j] - recorded[i, a]) / steps[a]
            if math.isnan(center):
                errors[i, a] = rng.random() - 0.5
            else:
                errors[i, a] = draw_error(rng, center, steps[a] * math.sqrt(precisions[k, j]))


class RoundedCells(Auxiliaries):
    """Makes the statistics those of the unrounded cells."""

    def __init__(self, state: State) -> None:
        super().__init__(state)
        self.density = cast("DiagonalDensity", state.family.density)
        self.rounding = new_rounding(self.density.steps, state.space.n_rows)
        self.views = {"rounding": self.rounding.errors}

    def set_rows(self, rows: Floats) -> None:
        self.rounding.recorded[...] = rows[:, self.rounding.places]

    def _unrounded(self) -> Floats:
        return self.rounding.recorded + self.rounding.steps * self.rounding.errors

    def _add_errors(self) -> None:
        density, places, statistics = self.density, self.rounding.places, self.state.statistics
        standard = (self._unrounded() - density.center[places]) / density.unit[places]
        standard[np.isnan(standard)] = 0
        statistics[:, density.r + places] = standard
        statistics[:, 2 * density.r + places] = standard**2

    def load(self) -> list[Call]:
        return [self._add_errors]

    def draw(self) -> list[Stage]:
        space, views = self.state.space, self.state.views
        given = space.random, self.rounding, space.allocations, views["means"], views["precisions"]
        return [Stage(lambda: _draw_errors(*given), ("rounding",)), Stage(self._add_errors)]

    def log_evidence(self) -> float:
        """Undo the choice of errors by the density at which they were drawn."""
        rounding, views = self.rounding, self.state.views
        own = np.ix_(self.state.space.allocations, rounding.places)
        roots, gaps = np.sqrt(views["precisions"][own]), np.isnan(rounding.recorded)
        residuals = np.where(gaps, 0, (self._unrounded() - views["means"][own]) * roots)
        widths = np.where(gaps, 1, rounding.steps * roots)
        errors = log_density_of(rounding.errors, residuals, widths, rounding.recorded)
        return super().log_evidence() - errors
