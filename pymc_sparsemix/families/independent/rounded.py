"""Diagonal columns in the sampler, where some have `rounding` errors."""

import math
from typing import TYPE_CHECKING

import numpy as np

from pymc_sparsemix.families.independent.block import IndependentBlock
from pymc_sparsemix.families.rounding import Rounding, draw_error, log_density_of, new_rounding
from pymc_sparsemix.numerics.jit import kernel
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.program import Call
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.sampler.block import Stage
from pymc_sparsemix.sampler.workspace import Workspace

if TYPE_CHECKING:
    from pymc_sparsemix.families.independent.diagonal import Diagonal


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


class RoundedBlock(IndependentBlock):
    """Its statistics are those of the unrounded cells."""

    def __init__(self, space: Workspace, family: "Diagonal") -> None:
        super().__init__(space, family)
        self.density, self.rounding = (
            family.density,
            new_rounding(family.density.steps, space.n_rows),
        )
        self.views["rounding"] = self.rounding.errors

    def set_rows(self, rows: Floats, offset: Floats) -> None:
        super().set_rows(rows, offset)
        self.rounding.recorded[...] = rows[:, self.rounding.places]

    def _unrounded(self) -> Floats:
        return self.rounding.recorded + self.rounding.steps * self.rounding.errors

    def load(self) -> list[Call]:
        def add_errors() -> None:
            density, places = self.density, self.rounding.places
            standard = (self._unrounded() - density.center[places]) / density.unit[places]
            standard[np.isnan(standard)] = 0
            self.statistics[:, density.r + places] = standard
            self.statistics[:, 2 * density.r + places] = standard**2

        return [add_errors]

    def opening(self) -> list[Stage]:
        def draw() -> None:
            space, means, precisions = self.space, self.views["means"], self.views["precisions"]
            _draw_errors(space.random, self.rounding, space.allocations, means, precisions)

        return [Stage(draw, ("rounding",)), *map(Stage, self.load() + self.summarise())]

    def log_evidence(self) -> float:
        """Undo the choice of errors by the density at which they were drawn."""
        rounding, own = self.rounding, np.ix_(self.space.allocations, self.rounding.places)
        roots, gaps = np.sqrt(self.views["precisions"][own]), np.isnan(rounding.recorded)
        residuals = np.where(gaps, 0, (self._unrounded() - self.views["means"][own]) * roots)
        widths = np.where(gaps, 1, rounding.steps * roots)
        errors = log_density_of(rounding.errors, residuals, widths, rounding.recorded)
        return super().log_evidence() - errors
