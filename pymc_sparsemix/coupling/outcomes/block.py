"""The terms' block with its optional parts: split-merge, the search, and a say in other moves."""

from pymc_sparsemix.coupling.hamiltonian import tuning
from pymc_sparsemix.coupling.outcomes import allocations, proposals
from pymc_sparsemix.coupling.outcomes.searching import OutcomeSearching
from pymc_sparsemix.coupling.outcomes.unknowns import Unknowns
from pymc_sparsemix.numerics.program import Call, fuse
from pymc_sparsemix.sampler.block import Constraint, Searching, Splitting, Stage

_PASSES, _ENTRIES = 3.0, 10_000  # A sweep spends so many passes and entries on split-merge.


class OutcomeBlock(Unknowns, Constraint):
    """What the sampler gets."""

    def splitting(self) -> Splitting:
        return OutcomeSplitting(self)

    def searching(self) -> Searching:
        return OutcomeSearching(self)

    def constraint(self) -> Constraint:
        return self

    def log_density(self) -> tuple[list[str], float]:
        return self.terms.names, self.density()

    def accept_allocations(self) -> list[Call]:
        if self.terms.structure.ties_rows:
            return self.bind(allocations.accept_tied_rows)
        return [self.program(tuning.note_overlap)]

    def accept_permutation(self) -> list[Call]:
        return self.bind(allocations.accept_permutation)


class OutcomeSplitting(Splitting):
    """Evaluates the terms before and after a split or merge, with new parameters for the pair."""

    block: Unknowns
    collapsed = frozenset()  # What it changes, it judges by all terms that read it.

    def __init__(self, block: Unknowns) -> None:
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
        return self.block.bind(proposals.weigh if self.width else allocations.weigh)

    def adopt(self) -> list[Call]:
        return [self.block.program(proposals.adopt)] if self.width else []

    def redraw(self) -> list[Stage]:
        return self.block.of_effects()
