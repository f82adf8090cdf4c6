"""The terms that depend on the allocations, as a block: no columns, but a score for each row.

Where each entry of a term depends on one row's allocation, an evaluation for each component
tabulates it, and the table joins the allocation draw. Whatever the table misses enters a
Metropolis-Hastings ratio. Splits, merges and permutations are judged by the whole of the terms.
The units' own variables follow all these moves, since the block holds them as their noise.
"""

from typing import Any, cast

import numpy as np

from pymc_sparsemix.coupling.outcomes.budding import bud
from pymc_sparsemix.coupling.outcomes.constraints import accepts
from pymc_sparsemix.coupling.outcomes.effects import Effects
from pymc_sparsemix.coupling.outcomes.learned import LearnedProposals
from pymc_sparsemix.coupling.outcomes.summed import move_summed
from pymc_sparsemix.coupling.scores import Scorer
from pymc_sparsemix.coupling.selection import Selection
from pymc_sparsemix.coupling.terms import Terms
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.program import Call
from pymc_sparsemix.sampler.block import Block, Constraint, Searching, Splitting, Stage
from pymc_sparsemix.sampler.move import proposed_allocations
from pymc_sparsemix.sampler.workspace import Workspace

_RATE = 0.02  # at which warm-up forgets
_EFFORT_IN_WARMUP = 0.4
_MOST_SAVED = 0.8  # share of the moves given the allocations, where learned proposals serve
_ATTEMPTS = 0.25  # splits or merges in a sweep, where the moves with summed allocations help


class OutcomeBlock(Block):
    """One chain's view of the selected terms. Unless it ``integrates``, the effects are given.

    Attributes
    ----------
    matrix : (K, d) array
        The user's parameters of each component, unconstrained. Blocks that draw them extend this
        one; here d is 0.
    shared : (1, s) array
        The terms' other unknowns, as far as the step moves them.
    unknowns : array
        Both in one vector.
    overlap : (1,) array
        The share of the units that change their component in a sweep, as warm-up found it.
    share : float
        In what share of the sweeps the costly moves are made.
    """

    def __init__(
        self, selection: Selection, space: Workspace, integrates: bool = False, share: float = 1
    ) -> None:
        super().__init__(space)
        self.share = share
        self.terms = terms = cast(Terms, selection.terms)
        self.K, self.n, self.reads_mixture = terms.K, terms.n, selection.reads_mixture
        self.scorer = Scorer(terms, terms.rounds if integrates else 0)
        self.effects, self.unknowns = Effects(self.scorer), np.zeros(terms.n_parameters)
        self.matrix = self.unknowns[: terms.carried.size].reshape(terms.carried.shape)
        self.shared = self.unknowns[terms.carried.size :].reshape(terms.shared.shape)
        self.table = np.zeros((self.K, self.n))
        self.views = terms.carried.views(self.matrix) | terms.shared.views(self.shared)
        self.views |= terms.effects.views(self.effects.values)
        self.overlap = np.full(1, 0.1)
        self.learned = LearnedProposals(self.matrix.shape, self.shared.size, self.steady_columns())
        self.tuned = self.effects.tuned | self.learned.tuned
        # A step loads the effects before it learns whether it is tuning, and so goes by the last.
        self.tuned |= {"overlap": self.overlap, "tuning": space.tuning}

    def steady_columns(self) -> Integers:
        """List the columns of the matrix for which a fixed proposal can be learned."""
        return np.arange(self.matrix.shape[1])

    # The exchange with PyMC

    def read_point(self) -> None:
        """Take over the rest of the model, and the effects."""
        space = self.space
        self.scorer.read(space.point | space.present())
        self.effects.load(space.allocations, self.unknowns, bool(space.tuning[0]))

    def store_effects(self) -> None:
        """Bring the effects' views up to date."""
        self.effects.store(self.space.allocations, self.unknowns)

    def load(self) -> list[Call]:
        return [self.read_point]

    def store(self) -> list[Call]:
        return [self.store_effects]

    # The terms

    def with_matrix(self, matrix: Floats) -> Floats:
        """Give the parameters with this matrix, and let the terms see the mixture as it is now."""
        if self.reads_mixture:
            self.space.store()
            self.read_point()
        return np.concatenate([matrix.ravel(), self.shared[0]])

    def density(self, allocations: Integers | None = None, matrix: Floats | None = None) -> float:
        """Add up the terms, by default in the present state."""
        allocations = self.space.allocations if allocations is None else allocations
        parameters = self.with_matrix(self.matrix if matrix is None else matrix)
        return float(self.scorer.totals(allocations, parameters).sum())

    def tabulate(self, components: Any, matrix: Floats) -> Floats:
        """Score every row (component, N) under each of the components."""
        table = self.scorer.table(components, self.with_matrix(matrix))[:, : self.n]
        table[:, table.max(axis=0) == -np.inf] = 0
        return table

    # The sweep

    def parameters(self) -> list[Stage]:
        if not self.scorer.fit.rounds:
            return []
        return [Stage(self._draw_effects, ("rows" if "rows" in self.views else "allocations",))]

    def _draw_effects(self) -> None:
        space = self.space
        if space.searching and not self.terms.has_normal_effects:
            self.scorer.fit.noise[...] = 0  # Laplace's approximation judges modes with less noise.
        else:
            self.effects.draw(space.allocations, self.unknowns, space.random.rng)

    @property
    def effort(self) -> float:
        """A factor on the length of a series of proposals. Warm-up needs no independent draws."""
        return _EFFORT_IN_WARMUP if self.space.tuning[0] else 1.0

    def without_allocations(self) -> list[Stage]:
        space = self.space
        is_tabulated = not (self.reads_mixture or self.terms.structure.ties_rows)
        # The scores of a block with a say in the allocations depend on the present ones.
        if not is_tabulated or len(space.constraints) > 1 or space.weights.shared is None:
            return []
        move = self.move_summed if len(space.blocks) == 1 else self.now_and_then(self.move_summed)
        return [Stage(move, ("allocations", "weights"))]

    def move_summed(self) -> None:
        """Move the parameters and the weights together."""
        if not self.space.searching:
            move_summed(self)  # It goes first, since it reads the allocations.
            if self.matrix.size and len(self.space.blocks) == 1:
                bud(self)

    def now_and_then(self, call: Call) -> Call:
        """Make a costly move in only the block's ``share`` of the sweeps."""
        rng = self.space.random.rng
        return call if self.share == 1 else lambda: rng.random() < self.share and call()

    def unless_renewed(self, call: Call) -> Call:
        """Mostly skip a move that keeps the allocations, while learned proposals do its work."""
        space, rng = self.space, self.space.random.rng

        def maybe() -> None:
            is_served = not space.searching and self.learned.serve(space.counts)
            if not is_served or rng.random() >= _MOST_SAVED:
                call()

        return maybe

    def add_scores(self, components: Integers, scores: Floats) -> None:
        self.table[components] = table = self.tabulate(components, self.matrix)
        scores[:, : self.n] += table

    def permute(self) -> list[Call]:
        def permute_matrix() -> None:
            self.matrix[self.space.partition.destinations] = self.matrix.copy()

        return [permute_matrix]

    def splitting(self) -> Splitting:
        return OutcomeSplitting(self)

    def searching(self) -> Searching:
        return OutcomeSearching(self)

    def constraint(self) -> Constraint:
        return _TiedRows(self) if self.terms.structure.ties_rows else WholeTerms(self)


class WholeTerms(Constraint):
    """Judges a permutation by the terms, since the components need not be exchangeable."""

    def __init__(self, block: OutcomeBlock) -> None:
        self.block, self.space = block, block.space

    def log_density(self) -> tuple[list[str], float]:
        return self.block.terms.names, self.block.density()

    def accept_allocations(self, current: Integers, proposed: Integers) -> Integers:
        """Accept them, since the table explains the terms. Warm-up notes how many have changed."""
        if self.space.tuning[0] and not self.space.searching:
            self.block.overlap += _RATE * (np.mean(current != proposed) - self.block.overlap)
        return proposed

    def accept_permutation(self) -> Call:
        block, space = self.block, self.space

        def judge() -> None:
            destinations, moved = space.partition.destinations, np.empty_like(block.matrix)
            moved[destinations] = block.matrix
            present = block.density()  # The scorer remembers the last, which is mostly accepted.
            proposed = block.density(destinations[space.allocations], moved)
            if proposed == -np.inf or not accepts(space.random.rng, proposed, present):
                destinations.sort()

        return judge


class _TiedRows(WholeTerms):
    """Also judges the allocations, by the part of the terms that the table does not explain."""

    def _unexplained(self, allocations: Integers) -> float:
        if (density := self.block.density(allocations)) == -np.inf:
            return density
        return density - float(self.block.table[allocations, np.arange(len(allocations))].sum())

    def accept_allocations(self, current: Integers, proposed: Integers) -> Integers:
        """Judge all rows at once, or one by one.

        Alone, a row can move although most proposals break a constraint. Together, rows that are
        linked can move although neither may go first.
        """
        before, rng = self._unexplained(current), self.space.random.rng
        one_by_one = rng.random() < 0.5
        for rows in np.flatnonzero(proposed != current) if one_by_one else [slice(None)]:
            proposal = current.copy()
            proposal[rows] = proposed[rows]
            if accepts(rng, after := self._unexplained(proposal), before):
                current, before = proposal, after
        return current


class OutcomeSplitting(Splitting):
    """Evaluates the terms before and after a split or merge."""

    def __init__(self, block: OutcomeBlock) -> None:
        super().__init__(block)
        self.most_attempts = 1.0 if block.terms.structure.ties_rows else block.share * _ATTEMPTS
        self.keeps_scores = not block.terms.structure.ties_rows

    def weigh(self) -> list[Call]:
        def add_change() -> None:
            self.space.move.new_over_old[0] += self.change(proposed_allocations(self.space))

        return [add_change]

    def change(self, allocations: Integers) -> float:
        """Give the block's log ratio for a split or merge that leads to these allocations."""
        return float(self.block.density(allocations) - self.block.density())


class OutcomeSearching(Searching):
    """The terms need all rows."""

    can_subsample = False

    def log_evidence(self) -> float:
        return float(self.block.density())
