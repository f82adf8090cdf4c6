"""Cells of Gaussian rows whose values are not known exactly: missing ones, and rounded ones."""

import math
from typing import Any

import numpy as np

from pymc_sparsemix.families.gaussian.precisions import squares
from pymc_sparsemix.families.gaussian.state import Components, Rows
from pymc_sparsemix.families.rounding import Rounding, draw_error, log_density_of, new_rounding
from pymc_sparsemix.numerics.jit import kernel
from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers
from pymc_sparsemix.numerics.program import Call, bind_by_type
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.sampler.partition import Partition
from pymc_sparsemix.sampler.workspace import Workspace


@kernel
def add_errors(rounding: Rounding, data: Rows) -> None:
    """Put the unrounded values into the rows."""
    rows, recorded, errors = data.values, rounding.recorded, rounding.errors
    for a, j in enumerate(rounding.places):
        step = rounding.steps[a]
        for i in range(len(recorded)):
            if not math.isnan(recorded[i, a]):
                rows[j, i] = recorded[i, a] + step * errors[i, a]


@kernel
def draw_errors(
    random: Random, rounding: Rounding, partition: Partition, data: Rows, components: Components
) -> None:
    """Draw each cell from its normal given the rest of its row, cut to its interval."""
    rows = data.values
    factors = data.factors
    means = components.means
    precisions = squares(components.roots)
    recorded = rounding.recorded
    errors = rounding.errors
    places = rounding.places
    steps = rounding.steps
    rng, allocations = random.rng, partition.allocations
    for i in range(len(recorded)):
        k, factor = allocations[i], factors[0, i] if len(factors) else 1.0
        for a, j in enumerate(places):
            if math.isnan(recorded[i, a]):
                errors[i, a] = rng.random() - 0.5
                continue
            pull = 0.0
            for b in range(len(rows)):
                pull += precisions[k, j, b] * (rows[b, i] - means[k, b])
            center = errors[i, a] - pull / (precisions[k, j, j] * steps[a])
            width = steps[a] * math.sqrt(factor * precisions[k, j, j])
            errors[i, a] = draw_error(rng, center, width)
            rows[j, i] = recorded[i, a] + steps[a] * errors[i, a]


def log_density_of_errors(
    rounding: Rounding, labels: Integers, data: Rows, components: Components
) -> float:
    """Approximate the conditional log density of the unrounded and imputed cells, one by one."""
    total, places = 0.0, rounding.places
    for k in np.unique(labels):
        members = np.flatnonzero(labels == k)
        precision = components.roots[k] @ components.roots[k].T
        roots = np.sqrt(precision.diagonal()[places])
        factors = np.sqrt(data.factors[:, members].T) if data.factors.size else 1.0
        now = (
            (data.values[:, members].T - components.means[k])
            @ precision[:, places]
            / roots
            * factors
        )
        widths = rounding.steps * roots * factors
        total += log_density_of(rounding.errors[members], now, widths, rounding.recorded[members])
    return total


class UncertainCells:
    """Keeps the ``data`` in step with the parts "imputed" and "rounding", where there are any.

    The data are measured from the ``center`` in multiples of the ``unit``. PyMC holds the imputed
    cells in the table's own units, as are the ``steps`` of the rounding.
    """

    def __init__(
        self,
        space: Workspace,
        data: Rows,
        components: Components,
        missing: Flags,
        center: Floats,
        unit: Floats,
        steps: Floats,
    ) -> None:
        self.space, self.data, self.components = space, data, components
        self.rows, self.center, self.unit = data.values.T[: space.n_rows], center, unit
        self.gaps, self.rounding = np.nonzero(missing), new_rounding(steps / unit, space.n_rows)
        self.has_gaps, self.are_rounded = bool(missing.any()), bool(steps.any())
        self.origins = center[self.gaps[1]]
        self.imputed = self.origins.copy()
        self.views = {"rounding": self.rounding.errors} if self.are_rounded else {}
        self.views |= {"imputed": self.imputed} if self.has_gaps else {}

    def set_rows(self, rows: Floats, offset: Floats) -> None:
        """Take over the rows less their offset, as they were recorded."""
        np.subtract(rows, self.center, out=self.rows)
        self.rows /= self.unit
        self.rounding.recorded[...] = self.rows[:, self.rounding.places]
        self.origins = np.broadcast_to(offset + self.center, self.rows.shape)[self.gaps]

    def take_rows(self, other: "UncertainCells", rows: Integers) -> None:
        """Take a sample of another block's."""
        self.rows[...] = other.rows[rows]
        self.rounding.recorded[...] = other.rounding.recorded[rows]

    def _for_rounding(self, kernel: Any) -> list[Call]:
        given = self.space.random, self.space.partition, self.data, self.components, self.rounding
        return [bind_by_type(kernel, *given)] if self.are_rounded else []

    def draw_errors(self) -> list[Call]:
        """Draw the rounding errors."""
        return self._for_rounding(draw_errors)

    def log_density_of_errors(self) -> float:
        """Approximate the log density at which they were drawn."""
        given = self.rounding, self.space.allocations, self.data, self.components
        return log_density_of_errors(*given) if self.are_rounded else 0.0

    def load(self) -> list[Call]:
        """Put the unrounded and the imputed values into the rows."""

        def fill_gaps() -> None:
            self.rows[self.gaps] = (self.imputed - self.origins) / self.unit[self.gaps[1]]

        return self._for_rounding(add_errors) + ([fill_gaps] if self.has_gaps else [])

    def store(self) -> list[Call]:
        """Read the imputed values back."""

        def read_gaps() -> None:
            self.imputed[...] = self.rows[self.gaps] * self.unit[self.gaps[1]] + self.origins

        return [read_gaps] if self.has_gaps else []
