"""The terms that depend on the allocations, as a block: no columns, but a score for each row.

Where each entry of a term depends on one row's allocation, an evaluation for each component
tabulates it, and the table joins the allocation draw. Whatever the table misses enters a
Metropolis-Hastings ratio. Splits, merges and permutations are judged by the whole of the terms.
The units' own variables follow all these moves, since the block holds them as their noise.
"""

from functools import cached_property
from typing import Any, cast

import numpy as np

from pymc_sparsemix.coupling.outcomes import budding, effects, judging, learned, state, summed
from pymc_sparsemix.coupling.scores import Scorer
from pymc_sparsemix.coupling.selection import Selection
from pymc_sparsemix.coupling.terms import Terms
from pymc_sparsemix.numerics.jit import compiled
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.program import Call, Program, bind_by_type, fuse
from pymc_sparsemix.sampler.allocations import scoring
from pymc_sparsemix.sampler.block import Block, Constraint, Searching, Splitting, Stage
from pymc_sparsemix.sampler.scores import Scores, new_scores
from pymc_sparsemix.sampler.workspace import Workspace

_ATTEMPTS = 0.25  # splits or merges in a sweep, where the moves with summed allocations help
_WORK_PER_ENTRY = 600.0  # in a sweep, which makes some tens of passes


class OutcomeBlock(Block):
    """One chain's view of the selected terms. Unless it ``integrates``, the effects are given.

    Blocks that draw the user's parameters of each component extend this one. The costly moves are
    made in only a ``share`` of the sweeps.
    """

    def __init__(
        self, selection: Selection, space: Workspace, integrates: bool = False, share: float = 1
    ) -> None:
        super().__init__(space)
        self.terms = terms = cast(Terms, selection.terms)
        self.percent, self.reads_mixture = round(100 * share), selection.reads_mixture
        self.scorer = Scorer(terms, terms.rounds if integrates else 0)
        self.outcomes = own = state.new_outcomes(self.scorer, space)
        self.laws = learned.new_laws(own.matrix.shape, own.shared.size, self.steady_columns())
        self.views = terms.carried.parts(own.matrix) | terms.shared.parts(own.shared[None])
        self.views |= terms.effects.parts(own.effects)
        self.tuned = {name: getattr(self.laws, name) for name in learned.TUNED}
        self.tuned |= {
            "anchors": self.scorer.fit.anchors,
            "scales": self.scorer.fit.scales,
            "age": own.age,
        }
        self.tuned |= {"overlap": own.overlap, "buds": own.buds}
        self._follow = self.program(effects.follow).repeat if self.scorer.rounds else None
        compiled(state.density, own, space.partition.allocations, own.unknowns)

    def steady_columns(self) -> Integers:
        """List the columns of the matrix for which a fixed proposal can be learned."""
        return np.arange(self.terms.carried.width, dtype=np.int64)

    def program(self, kernel: Any, *more: Any) -> Program:
        """Tie a kernel to the structs that it asks for."""
        space = self.space
        of_chain = space.random, space.partition, space.move, space.weights.shared
        return bind_by_type(kernel, *of_chain, self.outcomes, self.laws, *more)

    def bind(self, kernel: Any, *more: Any) -> list[Call]:
        """Do the same for a kernel that evaluates the terms, which must see the present mixture."""
        program = self.program(kernel, *more)
        return [self.refresh, program] if self.reads_mixture else [program]

    # The exchange with PyMC

    def read_point(self) -> None:
        """Take over the rest of the model."""
        self.scorer.read(self.space.point | self.space.present())

    def refresh(self) -> None:
        """If the terms read the mixture's parameters, let them see those as they are now."""
        if self.reads_mixture:
            self.space.store()
            self._reload()

    @cached_property
    def _reload(self) -> Call:
        return fuse(self.load())

    def load(self) -> list[Call]:
        return [self.read_point, self.program(effects.load)]

    def store_effects(self) -> list[Call]:
        """Bring the effects' views up to date."""
        return [self.program(effects.store)] if self.scorer.rounds else []

    def store(self) -> list[Call]:
        return [*self.store_effects(), self.scorer.check]

    def adapt(self) -> None:
        if self._follow:
            self._follow(1)

    def density(self, parameters: Floats | None = None) -> float:
        """Add up the terms under the present allocations, by default at the present unknowns."""
        self.refresh()
        parameters = self.outcomes.unknowns if parameters is None else parameters
        found = state.density(self.outcomes, self.space.partition.allocations, parameters)
        self.scorer.check()
        return found

    # The sweep

    def parameters(self) -> list[Stage]:
        if not self.scorer.rounds:
            return []
        part = "rows" if "rows" in self.views else "allocations"
        return [Stage(self.program(effects.draw), (part,))]

    def without_allocations(self) -> list[Stage]:
        space = self.space
        is_tabulated = not (self.reads_mixture or self.outcomes.ties_rows)
        # The scores of a block with a say in the allocations depend on the present ones.
        if not is_tabulated or len(space.constraints) > 1 or space.weights.shared is None:
            return []
        percent = self.percent_summed()
        others = new_scores(space.n_rows, len(space.counts))
        calls: list[Call] = [self.program(summed.list_heavy, others, percent)]
        for block in space.blocks:
            calls += [] if block is self else scoring(block, others)
        calls.append(self.program(summed.move_summed, others))  # It reads the allocations.
        if self.outcomes.matrix.size and len(space.blocks) == 1:
            calls.append(self.program(budding.bud, percent))
        return [Stage(call, ("allocations", "weights")) for call in calls]

    def percent_summed(self) -> int:
        """Say in how many of the sweeps the allocations are summed out."""
        return 100 if len(self.space.blocks) == 1 else self.percent

    def scoring(self, scores: Scores) -> list[Call]:
        return self.bind(judging.add_scores, scores)

    def permute(self) -> list[Call]:
        return [self.program(judging.permute)]

    def work(self) -> float:
        return _WORK_PER_ENTRY * self.terms.cost

    def splitting(self) -> Splitting:
        return OutcomeSplitting(self)

    def searching(self) -> Searching:
        return OutcomeSearching(self)

    def constraint(self) -> Constraint:
        return _WholeTerms(self)


class _WholeTerms(Constraint):
    def __init__(self, block: OutcomeBlock) -> None:
        self.block = block

    def log_density(self) -> tuple[list[str], float]:
        return self.block.terms.names, self.block.density()

    def accept_allocations(self) -> list[Call]:
        if self.block.outcomes.ties_rows:
            return self.block.bind(judging.judge_tied_rows)
        return [self.block.program(judging.note_overlap)]

    def accept_permutation(self) -> list[Call]:
        return self.block.bind(judging.judge_permutation)


class OutcomeSplitting(Splitting):
    """Evaluates the terms before and after a split or merge."""

    block: OutcomeBlock
    collapsed = frozenset()  # What it changes, it judges by all terms that read it.

    def __init__(self, block: OutcomeBlock) -> None:
        super().__init__(block)
        self.keeps_scores = not block.outcomes.ties_rows
        self.most_attempts = block.percent / 100 * _ATTEMPTS if self.keeps_scores else 1.0

    def weigh(self) -> list[Call]:
        return self.block.bind(judging.weigh)


class OutcomeSearching(Searching):
    """The terms need all rows."""

    can_subsample = False

    def log_evidence(self) -> float:
        return float(self.block.density())
