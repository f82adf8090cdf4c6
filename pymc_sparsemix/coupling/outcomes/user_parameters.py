"""The user's variables on the component dimension: sampled, and carried through splits and merges.

All proposals come from local normal approximations, and are accepted by the terms themselves.
"""

import numpy as np

from pymc_sparsemix.coupling.outcomes import proposals
from pymc_sparsemix.coupling.outcomes.block import OutcomeBlock, OutcomeSplitting
from pymc_sparsemix.coupling.outcomes.searching import ParameterSearching
from pymc_sparsemix.coupling.selection import Selection
from pymc_sparsemix.numerics.program import Call, fuse
from pymc_sparsemix.sampler.block import Splitting, Stage
from pymc_sparsemix.sampler.workspace import Workspace

# A split or merge costs several sweeps. So fewer are proposed if warm-up finds them accepted less
# often than this. It starts out as if so many had been, at that rate.
_FAIR_ACCEPTANCE, _FIRST_PROPOSALS = 0.02, 5
# Rare ones still end a spare class. So terms of so many entries get all, and any get this share.
_AFFORDABLE_ENTRIES, _LEAST_CHANCE = 800, 0.1


class UserParameters(OutcomeBlock):
    """An `OutcomeBlock` that draws its matrix by Metropolis-Hastings."""

    def __init__(
        self, selection: Selection, space: Workspace, integrates: bool = False, share: float = 1
    ) -> None:
        super().__init__(selection, space, integrates, share)
        self.tally = _FIRST_PROPOSALS * np.array([1, _FAIR_ACCEPTANCE])  # proposed, accepted
        self.tuned |= {"tally": self.tally, "chance": space.move.chance}

    def parameters(self) -> list[Stage]:
        draw = fuse(self.bind(proposals.draw_parameters, self.percent))
        return [*super().parameters(), Stage(draw, ("carried",))]

    def adapt(self) -> None:
        super().adapt()
        self.tally += self.space.move.tally[0] + self.space.move.tally[1]
        chance = self.tally[1] / self.tally[0] / _FAIR_ACCEPTANCE
        affordable = _AFFORDABLE_ENTRIES / len(self.terms.owners)
        self.space.move.chance[0] = min(max(chance, affordable, _LEAST_CHANCE), 1)

    def splitting(self) -> Splitting:
        return _Splitting(self)

    def searching(self) -> ParameterSearching:
        return ParameterSearching(self)


class _Splitting(OutcomeSplitting):
    """Proposes new parameters for the pair."""

    block: UserParameters

    def divide(self) -> Call:
        return fuse(self.block.bind(proposals.divide))

    def weigh(self) -> list[Call]:
        return self.block.bind(proposals.weigh)

    def adopt(self) -> list[Call]:
        return self.block.bind(proposals.adopt)

    def redraw(self) -> list[Stage]:
        return [*super().redraw(), self.block.searching().refitting()]
