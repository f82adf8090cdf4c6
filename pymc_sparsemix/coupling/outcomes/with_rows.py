"""Latent rows whose terms also depend on the allocations, or on further effects of the units.

The rows are then effects like any other, and their means and precisions are carried like the user's
parameters. What is left for the block of latent rows is its moves given the allocations.
"""

from functools import partial
from typing import cast

import numpy as np

from pymc_sparsemix.coupling.latent.block import LatentBlock
from pymc_sparsemix.coupling.outcomes.user_parameters import UserParameters
from pymc_sparsemix.coupling.selection import Selection
from pymc_sparsemix.coupling.terms import Terms
from pymc_sparsemix.families.gaussian.family import Gaussian
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.program import Call, fuse
from pymc_sparsemix.sampler.block import Stage
from pymc_sparsemix.sampler.sweep import runner
from pymc_sparsemix.sampler.workspace import Workspace

_IN_BOTH = "means", "precisions", "rows"
_SHARE = 0.3  # of the sweeps with the general moves; the held block has cheaper ones


class RowsAndParameters(UserParameters):
    """Takes the place of a `LatentBlock`, which it holds."""

    def __init__(self, family: Gaussian, selection: Selection, space: Workspace) -> None:
        super().__init__(selection, space, integrates=True, share=_SHARE)
        self.held = LatentBlock(family, cast(Terms, selection.on_rows), space)
        self.columns, self.rows = self.held.columns, self.held.rows
        own = {part: self.views.pop(space.role.names[part]) for part in _IN_BOTH}
        self.views = self.held.views | self.views | own
        self.tuned |= {f"held {name}": array for name, array in self.held.tuned.items()}

    def steady_columns(self) -> Integers:
        """Leave out the precisions, which follow C0 more closely than a fixed proposal can."""
        precisions = self.terms.carried.places[self.space.role.names["precisions"]][0]
        return np.delete(super().steady_columns(), precisions)

    def set_rows(self, rows: Floats, offset: Floats) -> None:
        self.held.set_rows(rows, offset)

    def hyperparameters(self) -> list[Stage]:
        held = self.held
        draws = runner(self.space, held.splitting().redraw())
        moves = fuse([*held.load(), *held.summarise(), partial(draws, 1), *held.store()])
        return [Stage(partial(self._let_move, moves), _IN_BOTH)]

    def _let_move(self, moves: Call) -> None:
        self.store_effects()
        in_both = *_IN_BOTH, *self.terms.shared.places
        for part in in_both:
            self.held.views[part][...] = self.views[part]
        self.held.latent.prepared = False  # The allocations and the user's parameters have moved.
        moves()
        for part in in_both:
            self.views[part][...] = self.held.views[part]
        self.read_point()
