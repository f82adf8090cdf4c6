"""The step that claims the unknowns of a larger model's terms, so that NUTS does not.

`SparseMixtureGibbs` samples those together with the allocations, but PyMC gives each variable to a
step before that has seen the model. So this step holds them, and stands down as soon as that one
says that it moves them. Otherwise, as under ``scheme="paper"``, it moves them given the
allocations.
"""

from typing import Any

from pymc.blocking import PointType, StatsType
from pymc.step_methods.state import dataclass_state

from pymc_sparsemix.steps.step import MixtureStep, MixtureStepState


@dataclass_state
class ConditionalUpdatesState(MixtureStepState):
    """With the point, this restores a chain exactly."""

    stands_down: bool


class ConditionalUpdates(MixtureStep):
    """Runs chains that own nothing but the terms' unknowns."""

    name, state_class = "nuts", ConditionalUpdatesState
    stands_down = False

    def set_rng(self, rng: Any) -> None:
        """Begin a chain."""
        super().set_rng(rng)
        self.stands_down = False
        self.handover.moved.clear()

    def step(self, point: PointType) -> tuple[PointType, StatsType]:
        """Update this step's variables once, unless the mixture's step does."""
        self.stands_down |= all(value.name in self.handover.moved for value in self.vars)
        if self.stands_down:
            return point, [dict.fromkeys(self.stats_dtypes[0], 0)]
        return super().step(point)
