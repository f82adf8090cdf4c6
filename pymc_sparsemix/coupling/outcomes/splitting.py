"""The terms' part in split-merge, within a budget of work."""

from typing import TYPE_CHECKING

from pymc_sparsemix.coupling.outcomes import judging, proposals
from pymc_sparsemix.numerics.program import Call, fuse
from pymc_sparsemix.sampler.block import Splitting, Stage

if TYPE_CHECKING:
    from pymc_sparsemix.coupling.outcomes.block import OutcomeBlock

_PASSES, _ENTRIES = 3.0, 10_000  # A sweep spends so many passes on it, and so many entries on top.


class OutcomeSplitting(Splitting):
    """Evaluates the terms before and after a split or merge, with new parameters for the pair."""

    block: "OutcomeBlock"
    collapsed = frozenset()  # What it changes, it judges by all terms that read it.

    def __init__(self, block: "OutcomeBlock") -> None:
        super().__init__(block)
        self.keeps_scores = not block.terms.structure.ties_rows
        self.width = width = block.outcomes.matrix.shape[1]
        q, rounds = block.terms.effects.width, block.scorer.rounds
        of_refit = (q + 1) * max(rounds, 1) + 2 * q * rounds
        passes = proposals.gradients_for(width) * (1 + block.outcomes.refit_chance * of_refit)
        self.most_attempts = (_PASSES + _ENTRIES / block.cost) / passes

    def divide(self) -> Call | None:
        return fuse(self.block.bind(proposals.divide)) if self.width else None

    def weigh(self) -> list[Call]:
        return self.block.bind(proposals.weigh if self.width else judging.weigh)

    def adopt(self) -> list[Call]:
        return [self.block.program(proposals.adopt)] if self.width else []

    def redraw(self) -> list[Stage]:
        return self.block.of_effects()
