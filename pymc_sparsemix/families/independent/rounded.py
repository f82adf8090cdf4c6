"""Diagonal columns in the sampler, where some have `rounding` errors."""

import math
from typing import Any

import numpy as np

from pymc_sparsemix.families.independent.cells import Cells
from pymc_sparsemix.families.independent.groups import Groups, add_up
from pymc_sparsemix.families.independent.normal_gamma import NormalGamma, Prior
from pymc_sparsemix.families.rounding import Rounding, draw_error, log_density_of, new_rounding
from pymc_sparsemix.numerics.jit import kernel
from pymc_sparsemix.numerics.linalg import Floats
from pymc_sparsemix.numerics.program import Call
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.sampler.block import Stage
from pymc_sparsemix.sampler.partition import Partition
from pymc_sparsemix.sampler.workspace import Workspace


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
