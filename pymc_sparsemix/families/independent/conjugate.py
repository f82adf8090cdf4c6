"""What a family of independent columns supplies to its block."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from pymc_sparsemix.families.independent import groups
from pymc_sparsemix.families.independent.cells import new_cells
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.program import Call, Program, bind_by_type
from pymc_sparsemix.numerics.structs import Struct
from pymc_sparsemix.sampler.block import Stage
from pymc_sparsemix.sampler.workspace import Workspace


class Conjugate:
    """One chain's `Cells` and `Groups`, and the family's three kernels on them.

    The ``chances`` (r, tie) are the prior of the ties.

    Attributes
    ----------
    integrate : Program
        Renews the marginals of the groups that need them.
    draw : Program
        Draws the parameters that are due and wanted, given the ties.
    express : Program
        Turns the wanted parameters into coefficients.
    """

    kernels: ClassVar[tuple[Callable[..., None], ...]]  # for those three

    def __init__(
        self,
        space: Workspace,
        chances: Floats,
        prior: Struct,
        *,
        n_numbers: int,
        n_indicators: int,
        n_parameters: int,
        room: int,
    ) -> None:
        self.space, self.K, self.r = space, space.mixture.K, len(chances)
        self.gap = n_numbers + n_indicators  # the code of a gap
        self.cells = new_cells(space.n_rows, self.r, n_numbers)
        self.groups = groups.new_groups(space.counts, chances, self.gap + 1, n_parameters, room)
        self.structs = space.random, space.partition, self.cells, self.groups, prior
        self.integrate, self.draw, self.express = map(self.bind, self.kernels)
        self.views: dict[str, Any] = {}
        self.per_cell: dict[str, Floats] = {}  # further views

    def bind(self, kernel: Any, *more: Any) -> Program:
        """Tie a kernel to those structs that its signature names."""
        return bind_by_type(kernel, *self.structs, *more)

    def want(self, components: Integers | slice) -> None:
        """Say which components `draw` and `express` are to treat."""
        self.groups.wanted.fill(False)
        self.groups.wanted[components] = True

    def set_rows(self, rows: Floats) -> None:
        """Fill the cells from rows that have NaN in their gaps."""
        raise NotImplementedError

    def standardised(self, rows: Floats) -> Any:
        """Give a few numbers for each cell, on a common scale, from which to guess starts."""
        raise NotImplementedError

    def load(self) -> list[Call]:
        """Put any variables of single cells into the cells."""
        return []

    def augment(self) -> list[Stage]:
        """Draw the variables of single cells that make the prior conjugate; keep the sums right."""
        return []

    def join(self) -> list[Call]:
        """Set the ``joint``."""
        return [self.integrate, self.bind(groups.join_all)]

    def move_common(self) -> list[Call]:
        """Update what all components share, with the rest integrated out; keep the ``joint``."""
        return []

    def log_evidence(self) -> float:
        """Approximate the log density of the rows given the partition, from the ``joint``."""
        return float(np.logaddexp.reduce(self.groups.joint, axis=0).sum())
