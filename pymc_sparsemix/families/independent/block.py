"""Independent columns in the sweep: which kernel runs when."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from pymc_sparsemix.families.independent import groups
from pymc_sparsemix.families.independent.cells import new_cells
from pymc_sparsemix.families.independent.family import Independent
from pymc_sparsemix.families.independent.searching import IndependentSearching
from pymc_sparsemix.families.independent.splitting import IndependentSplitting
from pymc_sparsemix.numerics.linalg import Floats
from pymc_sparsemix.numerics.program import Call, Program, bind_by_type, fuse
from pymc_sparsemix.numerics.special import workbench
from pymc_sparsemix.numerics.structs import Struct
from pymc_sparsemix.sampler.block import Block, Searching, Splitting, Stage
from pymc_sparsemix.sampler.partition import Scores
from pymc_sparsemix.sampler.workspace import Workspace
from pymc_sparsemix.support.checks import quoted


class IndependentBlock(Block):
    """One chain's `Cells` and `Groups`. A subclass brings a conjugate ``prior``, and its kernels.

    A row has ``n_numbers`` and ``n_indicators`` as statistics. A group's parameters are the parts
    with these ``names`` side by side, and all components share the parts in ``common``.

    Attributes
    ----------
    integrate : Program
        Renews the marginals of the groups that need them.
    draw : Program
        Draws the parameters that are due and wanted, given the ties.
    express : Program
        Turns the wanted parameters into coefficients.
    """

    kernels: ClassVar[tuple[Callable[..., None], ...]]  # for those three
    names: ClassVar[tuple[str, ...]]

    def __init__(
        self,
        space: Workspace,
        family: Independent,
        prior: Struct,
        *,
        n_numbers: int,
        n_indicators: int,
        on_bench: int,
        **common: Floats,
    ) -> None:
        super().__init__(space, family.density.columns)
        self.K, self.r = K, r = space.mixture.K, family.density.r
        self.gap = n_numbers + n_indicators  # the code of a gap
        self.cells = new_cells(space.n_rows, r, n_numbers)
        P = len(self.names) * len(family.density.entries)
        sizes = {"G": K + 3, "D": self.gap + 1, "P": P, "tie": groups.N_TIES, "r": r}
        log_chances, bench = np.log(family.chances).T.copy(), workbench(on_bench)
        self.groups = groups.Groups(
            counts=space.counts, log_chances=log_chances, bench=bench, **sizes
        )
        self._structs = space.random, space.partition, self.cells, self.groups, prior
        self.integrate, self.draw, self.express = map(self.bind, self.kernels)
        each = np.split(self.groups.parameters[:K], len(self.names), axis=1)
        self.views = common | dict(zip(self.names, each, strict=True))
        self.views[family.tie] = self.groups.ties  # type: ignore[assignment]
        self.parts, role = tuple(self.views), space.role
        if not (role.owned.isdisjoint(self.parts) or role.plain.issuperset(self.parts)):
            names = [f"{space.mixture.name}_{part}" for part in self.parts]
            raise ValueError(
                f"{quoted(names)} are drawn together. They cannot be fixed or given to another "
                "step one by one, nor can other variables depend on them. Use the allocations."
            )

    def bind(self, kernel: Any, *more: Any) -> Program:
        """Tie a kernel to those structs that its signature names."""
        return bind_by_type(kernel, *self._structs, *more)

    # What a subclass may add

    def fill_cells(self, rows: Floats) -> Any:
        """Take rows with NaN in their gaps. Give a few numbers a cell, to guess starts by."""
        raise NotImplementedError

    def move_common(self) -> list[Call]:
        """Update what all components share, with the rest integrated out; keep the ``joint``."""
        return []

    def log_evidence(self) -> float:
        """Approximate the log density of the rows given the partition, from the ``joint``."""
        return float(np.logaddexp.reduce(self.groups.joint, axis=0).sum())

    # The exchange with PyMC

    def set_rows(self, rows: Floats, offset: Floats) -> None:
        self.given, self.rows = rows, self.fill_cells(rows)

    def load(self) -> list[Call]:
        def take_as_drawn() -> None:
            self.groups.due.fill(False)
            self.groups.stale[: self.K] = True  # The dispersions may be new.

        return [take_as_drawn]

    def store(self) -> list[Call]:
        def want_all() -> None:
            self.groups.wanted[...] = np.arange(self.K + 3) < self.K

        return [want_all, self.draw]

    # The sweep

    def join(self) -> list[Call]:
        """Set the ``joint``."""
        return [self.integrate, self.bind(groups.join_all)]

    def update(self, common_steps: int) -> Call:
        """Draw the ties with the parameters integrated out, and then those."""
        moves = self.move_common() * common_steps
        return fuse([*self.join(), *moves, self.bind(groups.draw_ties), self.draw])

    def parameters(self) -> list[Stage]:
        return [Stage(self.update(1), self.parts)]

    def scoring(self, scores: Scores) -> list[Call]:
        want, add = self.bind(groups.want_live, scores), self.bind(groups.add_live_scores, scores)
        return [want, self.draw, self.express, add]

    def summarise(self) -> list[Call]:
        return [self.bind(groups.add_up)]

    def permute(self) -> list[Call]:
        return [self.bind(groups.follow_permutation)]

    def work(self) -> float:
        filled = np.count_nonzero(self.space.counts)
        on_rows = (self.cells.codes.size + self.cells.numbers.size) * (1 + filled / 6)
        on_groups = 5 * self.groups.bench.shape[1] * (filled + 8) + self.groups.sums.size
        return float(on_rows + on_groups + 35 * np.size(self.views.get("rounding", ())))

    def splitting(self) -> Splitting:
        return IndependentSplitting(self)

    def searching(self) -> Searching:
        return IndependentSearching(self)
