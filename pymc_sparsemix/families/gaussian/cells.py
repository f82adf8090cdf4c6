"""Cells of Gaussian rows whose values are not known exactly: missing ones, and rounded ones."""

from typing import Any

import numpy as np

from pymc_sparsemix.families.gaussian import rounding
from pymc_sparsemix.families.gaussian.state import Components, Rows
from pymc_sparsemix.families.rounding import new_rounding
from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers
from pymc_sparsemix.numerics.program import Program, bind_by_type
from pymc_sparsemix.sampler.workspace import Workspace


class MissingCells:
    """Exchanges the imputed cells with PyMC, which holds them in the data's units.

    The ``rows`` (N, r) are measured from the ``center``, in multiples of the ``unit``.
    """

    def __init__(self, rows: Floats, missing: Flags, center: Floats, unit: Floats) -> None:
        self.rows, self.cells, self.center = rows, np.nonzero(missing), center
        self.unit, self.origin = unit[self.cells[1]], center[self.cells[1]]
        self.values = self.origin.copy()

    def set_offset(self, offset: Floats) -> None:
        """Note what is added to the rows' means."""
        self.origin = np.broadcast_to(offset + self.center, self.rows.shape)[self.cells]

    def load(self) -> None:
        """Put the ``values`` into the rows."""
        self.rows[self.cells] = (self.values - self.origin) / self.unit

    def store(self) -> None:
        """Undo `load`."""
        self.values[...] = self.rows[self.cells] * self.unit + self.origin


class RoundedCells:
    """Keeps the recorded values, and their errors. The ``steps`` are in the rows' units."""

    def __init__(self, space: Workspace, data: Rows, components: Components, steps: Floats) -> None:
        self.space, self.data, self.components = space, data, components
        self.state = new_rounding(steps, space.n_rows)

    def _bind(self, kernel: Any) -> Program:
        of_chain = self.space.random, self.space.partition
        return bind_by_type(kernel, *of_chain, self.data, self.components, self.state)

    def record(self) -> None:
        """Take the rows, as they have just been set, for the recorded values."""
        self.state.recorded[...] = self.data.values[self.state.places, : self.space.n_rows].T

    def take_rows(self, other: "RoundedCells", rows: Integers) -> None:
        """Take a sample of another block's recorded values."""
        self.state.recorded[...] = other.state.recorded[rows]

    def load(self) -> Program:
        """Give the call that puts the unrounded values into the rows."""
        return self._bind(rounding.add_errors)

    def draw(self) -> Program:
        """Give the call that draws the errors."""
        return self._bind(rounding.draw_errors)

    def log_density(self) -> float:
        """Approximate the log density at which the errors were drawn."""
        labels = self.space.allocations
        return rounding.log_density_of_errors(self.state, labels, self.data, self.components)
