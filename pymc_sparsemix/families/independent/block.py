"""Independent columns in the sweep: which kernel runs when."""

from typing import Any

import numpy as np

from pymc_sparsemix.families.independent import groups
from pymc_sparsemix.families.independent.conjugate import Conjugate
from pymc_sparsemix.families.independent.searching import IndependentSearching
from pymc_sparsemix.families.independent.splitting import IndependentSplitting
from pymc_sparsemix.numerics.linalg import Floats
from pymc_sparsemix.numerics.program import Call, fuse
from pymc_sparsemix.sampler.block import Block, Searching, Splitting, Stage
from pymc_sparsemix.sampler.scores import Scores
from pymc_sparsemix.sampler.workspace import Workspace
from pymc_sparsemix.support.checks import quoted


class IndependentBlock(Block):
    """Columns with a ``conjugate`` prior, given their ties, which are the part ``tie``."""

    def __init__(self, space: Workspace, columns: Any, tie: str, conjugate: Conjugate) -> None:
        super().__init__(space, columns)
        self.conjugate = own = conjugate
        own.views[tie] = own.groups.ties
        self.views, self.parts = own.views | own.per_cell, tuple(own.views)
        self.draw = fuse([own.bind(groups.draw_ties), own.draw])
        self._express = fuse([own.draw, own.express])
        role = space.role
        owns_some, owns_all = not role.owned.isdisjoint(self.parts), role.plain >= set(self.parts)
        if owns_some and not owns_all:
            names = [f"{space.mixture.name}_{part}" for part in self.parts]
            raise ValueError(
                f"{quoted(names)} are drawn together. They cannot be fixed or given to another "
                "step one by one, nor can other variables depend on them. Use the allocations."
            )

    def set_rows(self, rows: Floats, offset: Floats) -> None:
        self.conjugate.set_rows(rows)
        self.given, self.rows = rows, self.conjugate.standardised(rows)

    def load(self) -> list[Call]:
        own = self.conjugate

        def take_as_drawn() -> None:
            own.groups.due.fill(False)
            own.groups.stale[: own.K] = True  # The dispersions may be new.

        return [take_as_drawn, *own.load()]

    def store(self) -> list[Call]:
        own = self.conjugate
        return [lambda: own.want(slice(own.K)), own.draw]

    def augment(self) -> list[Stage]:
        return self.conjugate.augment()

    def parameters(self) -> list[Stage]:
        """Draw the ties with the parameters integrated out, and then those."""
        own = self.conjugate
        return [Stage(fuse([*own.join(), *own.move_common(), self.draw]), self.parts)]

    def scoring(self, scores: Scores) -> list[Call]:
        bind = self.conjugate.bind
        return [bind(groups.want_live, scores), self._express, bind(groups.add_live_scores, scores)]

    def summarise(self) -> list[Call]:
        return [self.conjugate.bind(groups.add_up)]

    def permute(self) -> list[Call]:
        return [self.conjugate.bind(groups.follow_permutation)]

    def work(self) -> float:
        own, filled = self.conjugate, np.count_nonzero(self.space.counts)
        on_rows = (own.cells.codes.size + own.cells.numbers.size) * (1 + filled / 6)
        on_groups = 5 * own.groups.bench.shape[1] * (filled + 8) + own.groups.sums.size
        return float(on_rows + on_groups + 35 * sum(map(np.size, own.per_cell.values())))

    def splitting(self) -> Splitting:
        return IndependentSplitting(self)

    def searching(self) -> Searching:
        return IndependentSearching(self)
