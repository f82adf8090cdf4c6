"""Cells of Gaussian rows whose values are not known exactly: missing ones, and rounded ones."""

from typing import Any

import numpy as np

from pymc_sparsemix.families.gaussian import rounding
from pymc_sparsemix.families.gaussian.state import Components, Rows
from pymc_sparsemix.families.rounding import new_rounding
from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers
from pymc_sparsemix.numerics.program import Call, bind_by_type
from pymc_sparsemix.sampler.workspace import Workspace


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
        return self._for_rounding(rounding.draw_errors)

    def log_density_of_errors(self) -> float:
        """Approximate the log density at which they were drawn."""
        given = self.rounding, self.space.allocations, self.data, self.components
        return rounding.log_density_of_errors(*given) if self.are_rounded else 0.0

    def load(self) -> list[Call]:
        """Put the unrounded and the imputed values into the rows."""

        def fill_gaps() -> None:
            self.rows[self.gaps] = (self.imputed - self.origins) / self.unit[self.gaps[1]]

        return self._for_rounding(rounding.add_errors) + ([fill_gaps] if self.has_gaps else [])

    def store(self) -> list[Call]:
        """Read the imputed values back."""

        def read_gaps() -> None:
            self.imputed[...] = self.rows[self.gaps] * self.unit[self.gaps[1]] + self.origins

        return [read_gaps] if self.has_gaps else []
