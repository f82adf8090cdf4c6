"""The rest of a larger model as a block: no columns of its own, but a score for each row.

Where each entry of a term depends on one row's allocation, an evaluation for each component
tabulates it, and the table joins the allocation draw. Whatever the table misses enters a
Metropolis-Hastings ratio. Splits, merges and permutations are judged by the whole of the terms.
"""

from typing import Any

import numpy as np

from pymc_sparsemix.coupling.labels import totals_by
from pymc_sparsemix.families.outside.corrections import Corrected
from pymc_sparsemix.families.outside.outcomes import Evaluator, Outcomes
from pymc_sparsemix.families.outside.terms import Terms, accepts, total
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.program import Call
from pymc_sparsemix.sampler.block import Block, Stage
from pymc_sparsemix.sampler.move import WEIGHING
from pymc_sparsemix.sampler.split_merge import proposed_allocations
from pymc_sparsemix.sampler.workspace import Workspace


class ConstraintBlock(Block):
    """Corrects the draws of the mixture's parameters for the ``terms`` that depend on them."""

    splits = keeps_scores = True

    def __init__(self, terms: Terms, space: Workspace) -> None:
        super().__init__(space)
        self.terms = terms

    def constrain(self, stage: Stage) -> Stage:
        for part in stage.parts:
            if part in self.terms.readers:
                return Stage(
                    Corrected(self.space, part, stage, self.terms.readers[part]), stage.parts
                )
        return stage

    def is_possible(self) -> bool:
        self.space.write()
        return self.terms.log_density(self.space.point) > -np.inf

    def log_density(self) -> tuple[list[str], float]:
        return self.terms.names, self.terms.log_density(self.space.point)

    def add_scores(self, components: Integers, scores: Floats) -> None:
        pass

    def permute(self) -> list[Call]:
        return []

    def log_evidence(self) -> float:
        return 0.0

    def merge_gains(self, first: Integers, second: Integers) -> Floats:
        return np.zeros(len(first))


class OutcomeBlock(Block):
    """The terms that depend on the allocations. `CarryingBlock` adds parameters to it."""

    splits, rehearses, most_attempts = True, False, 1.0

    def __init__(self, outcomes: Outcomes, space: Workspace) -> None:
        super().__init__(space)
        self.outcomes, self.K, self.n = outcomes, space.declaration.K, space.n_rows
        self.matrix = np.zeros((self.K, outcomes.carried.width))  # the carried parameters
        self.table = np.zeros((self.K, self.n))
        self.keeps_scores = not outcomes.structure.ties_rows

    def load(self) -> list[Call]:
        return [self.outcomes.follow_data]

    def evaluator(self) -> Evaluator:
        """Fix everything but the allocations and the carried parameters as it is now."""
        if self.outcomes.reads_mixture:
            self.space.write()
        return self.outcomes.at(self.space.point)

    def density(self, allocations: Integers | None = None, matrix: Floats | None = None) -> float:
        """Add up the terms, by default in the present state."""
        allocations = self.space.allocations if allocations is None else allocations
        return total(self.evaluator()(allocations, self.matrix if matrix is None else matrix)[:1])

    def log_density(self) -> tuple[list[str], float]:
        return self.outcomes.names, self.density()

    def is_possible(self) -> bool:
        return self.density() > -np.inf

    def tabulate(self, components: Any, matrix: Floats) -> Floats:
        """Score every row (component, N) under each of the components."""
        evaluate, owners = self.evaluator(), self.outcomes.structure.rows
        lines = [evaluate(np.full(self.n, k, self.outcomes.dtype), matrix)[0] for k in components]
        table = np.array([totals_by(owners, entries, self.n) for entries in lines])
        table[:, ~np.isfinite(table.max(axis=0))] = 0
        return table

    def add_scores(self, components: Integers, scores: Floats) -> None:
        self.table[components] = table = self.tabulate(components, self.matrix)
        scores[:, : self.n] += table

    def _leftover(self, allocations: Integers) -> float:
        """Compute the part of the terms that the table does not explain."""
        if (density := self.density(allocations)) == -np.inf:
            return density
        return density - float(self.table[allocations, np.arange(self.n)].sum())

    def accept_allocations(self, current: Integers, proposed: Integers) -> Integers:
        """Accept all rows at once if the table explains the terms, and else often one by one.

        Alone, a row can move although most proposals break a constraint. Together, rows that are
        linked can move although neither may go first.
        """
        leftover, rng = self._leftover(current), self.space.random.rng
        one_by_one = self.outcomes.structure.ties_rows and rng.random() < 0.5
        for rows in np.flatnonzero(proposed != current) if one_by_one else [slice(None)]:
            proposal = current.copy()
            proposal[rows] = proposed[rows]
            if accepts(rng, density := self._leftover(proposal), leftover):
                current, leftover = proposal, density
        return current

    def accept_permutation(self) -> Call:
        def judge() -> None:
            destinations, moved = self.space.partition.destinations, np.empty_like(self.matrix)
            moved[destinations] = self.matrix
            proposed = self.density(destinations[self.space.allocations], moved)
            if proposed == -np.inf or not accepts(self.space.random.rng, proposed, self.density()):
                destinations.sort()

        return judge

    def permute(self) -> list[Call]:
        def move() -> None:
            self.matrix[self.space.partition.destinations] = self.matrix.copy()

        return [move]

    def weigh(self) -> list[Call]:
        def weigh() -> None:
            if self.space.move.phase[0] == WEIGHING:
                self.space.move.log_ratio[0] += self.log_ratio(proposed_allocations(self.space))

        return [weigh]

    def log_ratio(self, allocations: Integers) -> float:
        """Give this block's factor for a split or merge that leads to these allocations."""
        return self.density(allocations) - self.density()

    def log_evidence(self) -> float:
        return self.density()

    def merge_gains(self, first: Integers, second: Integers) -> Floats:
        return np.zeros(len(first))
