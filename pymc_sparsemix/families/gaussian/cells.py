"""Cells of a Gaussian block whose values are not known exactly: missing ones, and rounded ones."""

import numpy as np

from pymc_sparsemix.families.gaussian import rounding
from pymc_sparsemix.families.gaussian.core import Core
from pymc_sparsemix.families.rounding import new_rounding
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.program import Call
from pymc_sparsemix.sampler.block import Stage


class MissingCells:
    """Exchanges the imputed cells with PyMC, which holds them in the data's units."""

    def __init__(self, core: Core) -> None:
        self.core, self.cells = core, np.nonzero(core.missing)
        self.unit = core.family.unit[self.cells[1]]
        self.origin = core.family.prior.center[self.cells[1]]
        self.values = self.origin.copy()

    def set_offset(self, offset: Floats) -> None:
        """Note what is added to the rows' means."""
        origins = np.broadcast_to(offset + self.core.family.prior.center, self.core.rows.shape)
        self.origin = origins[self.cells]

    def load(self) -> None:
        """Put the ``values`` into the rows."""
        self.core.rows[self.cells] = (self.values - self.origin) / self.unit

    def store(self) -> None:
        """Undo `load`."""
        self.values[...] = self.core.rows[self.cells] * self.unit + self.origin


class RoundedCells:
    """Keeps the recorded values, and their errors."""

    def __init__(self, core: Core) -> None:
        self.core = core
        self.state = new_rounding(core.family.prior.resolution / core.family.unit, len(core.rows))

    def record(self) -> None:
        """Take the rows, as they have just been set, for the recorded values."""
        self.state.recorded[...] = self.core.rows[:, self.state.places]

    def take_rows(self, other: "RoundedCells", rows: Integers) -> None:
        """Take a sample of another block's recorded values."""
        self.state.recorded[...] = other.state.recorded[rows]

    def load(self) -> Call:
        """Put the unrounded values into the rows."""
        return self.core.bind(rounding.add_errors, self.state)

    def draw(self) -> Stage:
        """Draw the errors."""
        return Stage(self.core.bind(rounding.draw_errors, self.state), ("rounding",))

    def log_density(self) -> float:
        """Approximate the log density at which the errors were drawn."""
        core = self.core
        labels = core.space.allocations
        return rounding.log_density_of_errors(self.state, labels, core.data, core.components)
