"""Latent rows whose terms also depend on the allocations, or on further effects of the units.

The rows are then effects like any other, and their means and precisions are carried like the user's
parameters. What is left for the block of latent rows is its moves given the allocations. A
precision that all components share is moved by those alone.
"""

from typing import cast

import numpy as np

from pymc_sparsemix.coupling.latent.block import LatentBlock
from pymc_sparsemix.coupling.outcomes import effects
from pymc_sparsemix.coupling.outcomes.user_parameters import UserParameters
from pymc_sparsemix.coupling.packing import as_part
from pymc_sparsemix.coupling.scores import Scorer
from pymc_sparsemix.coupling.selection import Selection
from pymc_sparsemix.coupling.terms import Terms
from pymc_sparsemix.families.gaussian.family import Gaussian
from pymc_sparsemix.numerics.copying import copying
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.program import Call, fuse
from pymc_sparsemix.sampler.block import Stage
from pymc_sparsemix.sampler.sweep import owned_calls
from pymc_sparsemix.sampler.workspace import Workspace

_IN_BOTH = "means", "precisions", "rows"
_SHARE = 0.3  # of the sweeps with the general moves; the held block has cheaper ones


class RowsAndParameters(UserParameters):
    """Takes the place of a `LatentBlock`, which it holds."""

    def __init__(self, family: Gaussian, selection: Selection, space: Workspace) -> None:
        self.in_both = tuple(part for part in _IN_BOTH if part not in family.density.common)
        super().__init__(selection, space, integrates=True, share=_SHARE)
        self.held = LatentBlock(family, cast(Terms, selection.on_rows), space)
        self.columns, self.rows = self.held.columns, self.held.rows
        own = {part: self.views.pop(as_part(space.role.names[part])) for part in self.in_both}
        self.views = self.held.views | self.views | own
        self.tuned |= {f"held {name}": array for name, array in self.held.tuned.items()}

    def steady_columns(self) -> Integers:
        """Leave out the precisions, which follow C0 more closely than a fixed proposal can."""
        if "precisions" not in self.in_both:
            return super().steady_columns()
        precisions = self.terms.carried.places[self.space.role.names["precisions"]][0]
        return np.delete(super().steady_columns(), precisions)

    def set_rows(self, rows: Floats, offset: Floats) -> None:
        self.held.set_rows(rows, offset)

    def load(self) -> list[Call]:
        return [self.held.read_point, *super().load()]

    def store(self) -> list[Call]:
        return [*super().store(), self.held.scorer.check]

    def permute(self) -> list[Call]:
        return [*super().permute(), *self.held.permute()]

    def adapt(self) -> None:
        super().adapt()
        self.held.adapt()

    def hyperparameters(self) -> list[Stage]:
        """Hand the state over to the held block, let that move, and take the state back."""
        held, in_both = self.held, (*self.in_both, *map(as_part, self.terms.shared.places))
        calls: list[Call] = [
            *self.store_effects(),
            *(copying(self.views[part], held.views[part]) for part in in_both),
            *self._show_views(held.scorer),
            *held.load_views(),
            *held.summarise(),
            *owned_calls(self.space, held.splitting().redraw()),
            *held.store_views(),
            *(copying(held.views[part], self.views[part]) for part in in_both),
            *self._show_views(self.scorer),
            self.program(effects.load),
        ]
        return [Stage(fuse(calls), _IN_BOTH)]

    def _show_views(self, scorer: Scorer) -> list[Call]:
        """Copy what one block moves, and the other's terms take as given, into their inputs."""
        inputs, names = scorer.terms.input_views(scorer.passes.floats), self.space.role.names
        shown = [part for part in self.views if names.get(part) in inputs]
        return [copying(self.views[part], inputs[names[part]]) for part in shown]
