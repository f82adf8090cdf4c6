"""The terms that depend on the allocations, as a block: no columns, but a score for each row.

Where each entry of a term depends on one row's allocation, an evaluation for each component
tabulates it, and the table joins the allocation draw. Whatever the table misses enters a
Metropolis-Hastings ratio. Splits, merges and permutations are judged by the whole of the terms.
"""

from typing import Any

import numpy as np

from pymc_sparsemix.coupling.outcomes.constraints import accepts, total
from pymc_sparsemix.coupling.outcomes.terms import Evaluator, OutcomeTerms
from pymc_sparsemix.coupling.proofs.labels import totals_by
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.program import Call
from pymc_sparsemix.sampler.block import Block, Constraint, Searching, Splitting
from pymc_sparsemix.sampler.move import proposed_allocations
from pymc_sparsemix.sampler.workspace import Workspace


class OutcomeBlock(Block):
    """One chain's view of the ``terms``.

    Attributes
    ----------
    matrix : (K, d) array
        The user's parameters of each component, unconstrained. Blocks that draw them extend this
        one; here d is 0.
    shared : (1, d') array
        The terms' other unknowns, as far as the search refits them.
    """

    def __init__(self, terms: OutcomeTerms, space: Workspace) -> None:
        super().__init__(space)
        self.terms, self.K, self.n = terms, space.mixture.K, space.n_rows
        self.matrix = np.zeros((self.K, terms.carried.width))
        self.shared = np.zeros((1, terms.shared.width))
        self.table = np.zeros((self.K, self.n))
        self._shared_views = terms.shared.views(self.shared)
        self.views = terms.carried.views(self.matrix) | self._shared_views

    def evaluator(self) -> Evaluator:
        """Fix everything but the allocations and the ``matrix`` as it is now."""
        self.space.point.update({name: view.copy() for name, view in self._shared_views.items()})
        if self.terms.reads_mixture:
            self.space.write()
        return self.terms.at(self.space.point)

    def density(self, allocations: Integers | None = None, matrix: Floats | None = None) -> float:
        """Add up the terms, by default in the present state."""
        allocations = self.space.allocations if allocations is None else allocations
        return total(self.evaluator()(allocations, self.matrix if matrix is None else matrix)[:1])

    def tabulate(self, components: Any, matrix: Floats) -> Floats:
        """Score every row (component, N) under each of the components."""
        evaluate, owners = self.evaluator(), self.terms.structure.rows
        entries = [evaluate(np.full(self.n, k, self.terms.dtype), matrix)[0] for k in components]
        table = np.array([totals_by(owners, each, self.n) for each in entries])
        table[:, ~np.isfinite(table.max(axis=0))] = 0
        return table

    def load(self) -> list[Call]:
        return [self.terms.follow_data]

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
        return _TabulatedTerms(self)


class WholeTerms(Constraint):
    """Judges a permutation by the terms, since the components need not be exchangeable."""

    def __init__(self, block: OutcomeBlock) -> None:
        self.block, self.space = block, block.space

    def log_density(self) -> tuple[list[str], float]:
        return self.block.terms.names, self.block.density()

    def accept_permutation(self) -> Call:
        block, space = self.block, self.space

        def judge() -> None:
            destinations, moved = space.partition.destinations, np.empty_like(block.matrix)
            moved[destinations] = block.matrix
            proposed = block.density(destinations[space.allocations], moved)
            if proposed == -np.inf or not accepts(space.random.rng, proposed, block.density()):
                destinations.sort()

        return judge


class _TabulatedTerms(WholeTerms):
    """Also judges the allocations, by the part of the terms that the table does not explain."""

    def _unexplained(self, allocations: Integers) -> float:
        if (density := self.block.density(allocations)) == -np.inf:
            return density
        return density - float(self.block.table[allocations, np.arange(len(allocations))].sum())

    def accept_allocations(self, current: Integers, proposed: Integers) -> Integers:
        """Accept all rows at once if the table explains the terms, and else often one by one.

        Alone, a row can move although most proposals break a constraint. Together, rows that are
        linked can move although neither may go first.
        """
        before, rng = self._unexplained(current), self.space.random.rng
        one_by_one = self.block.terms.structure.ties_rows and rng.random() < 0.5
        for rows in np.flatnonzero(proposed != current) if one_by_one else [slice(None)]:
            proposal = current.copy()
            proposal[rows] = proposed[rows]
            if accepts(rng, after := self._unexplained(proposal), before):
                current, before = proposal, after
        return current


class OutcomeSplitting(Splitting):
    """Evaluates the terms before and after a split or merge."""

    most_attempts = 1.0

    def __init__(self, block: OutcomeBlock) -> None:
        super().__init__(block)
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
