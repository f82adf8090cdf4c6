"""The selective block in the sweep: which kernel runs when."""

from typing import Any

import numpy as np

from pymc_sparsemix.families.gaussian import gaps, state
from pymc_sparsemix.families.gaussian.cells import UncertainCells
from pymc_sparsemix.families.gaussian.density import add_scores, means_and_roots
from pymc_sparsemix.families.selective import evidence, parameters
from pymc_sparsemix.families.selective.density import SelectiveDensity
from pymc_sparsemix.families.selective.searching import SelectiveSearching
from pymc_sparsemix.families.selective.selection import select_features
from pymc_sparsemix.families.selective.split_merge import SelectiveSplitting
from pymc_sparsemix.families.selective.state import new_state
from pymc_sparsemix.model.density import Parameters
from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers
from pymc_sparsemix.numerics.program import Call, Program, bind_by_type, fuse
from pymc_sparsemix.sampler.block import Block, Stage
from pymc_sparsemix.sampler.partition import Scores
from pymc_sparsemix.sampler.permutation import following
from pymc_sparsemix.sampler.workspace import Workspace

_ROWS_PER_SWEEP, _FEWEST_PROPOSALS, _MOST_PROPOSALS = 20_000, 3, 30  # to change the selection


class WholeNormals:
    """The components as normals in all features, for the Gaussian kernels of gaps and rounding."""

    def __init__(
        self,
        space: Workspace,
        density: SelectiveDensity,
        views: Parameters,
        values: Floats,
        missing: Flags,
    ) -> None:
        self.space, self.density, self.views = space, density, views
        places = np.flatnonzero(missing.any(axis=1))
        self.data = state.Rows(
            values=values,
            gap_rows=places,
            gaps=np.ascontiguousarray(missing[places]),
            factors=np.ones((0, 0)),
        )
        self.components = state.new_components(len(self.space.counts), self.density.r)

    def _expand(self, chosen: Integers) -> tuple[Floats, Floats]:
        """Write these components as normals in all features."""
        views, common = self.views, self.density.common
        parameters = {
            part: views[part][None] if part in common else views[part][chosen]
            for part in self.density.axes
        }
        means, roots = means_and_roots(self.density.as_normals(parameters))
        self.components.means[chosen], self.components.roots[chosen] = means, roots
        return means, roots

    def expand_filled(self) -> None:
        """Bring the filled components up to date with the block's views."""
        self._expand(np.unique(self.space.allocations))

    def add_scores(self, components: Integers, scores: Floats) -> None:
        """Score the rows with their gaps integrated out. `impute` must see the same parameters."""
        add_scores(self.data, *self._expand(components), np.inf, scores)

    def impute(self) -> None:
        """Draw the missing cells."""
        self.expand_filled()
        gaps.impute(self.space.random, self.data, self.space.partition, self.components)


class SelectiveBlock(Block):
    """The overall normal has no say in the allocations, so it is drawn only on demand."""

    def __init__(
        self, space: Workspace, density: SelectiveDensity, covariance: Floats, chances: Floats
    ) -> None:
        super().__init__(space, density.columns)
        n, r, self.density = space.n_rows, density.r, density
        self.state = new_state(covariance, chances, density.n_slots, n, len(space.counts))
        self.data, self.prior, self.selection, self.components, packed = self.state
        self.rows = self.data.values[1:, :n].T
        self.views = {part: getattr(packed, part) for part in density.axes}
        self.views["equal"] = self.selection.are_equal.reshape(())  # type: ignore[assignment]
        self.parts = tuple(self.views)
        self.draws = space.role.plain.issuperset(self.parts)
        if not self.draws and space.role.owned.intersection(self.parts):
            raise ValueError(
                'With `covariance="selective"`, one step must draw all parameters of the '
                "components, and nothing else may depend on them or fix them. Choose the features "
                "with it, and fit those with another `covariance`."
            )
        missing, unknown = space.gaps(self.columns, r)
        self.has_gaps = bool(unknown.any())
        self.normals = normals = WholeNormals(
            space, density, self.views, self.data.values[1:], unknown
        )
        scales = density.center, density.unit, density.steps
        self.cells = UncertainCells(space, normals.data, normals.components, missing, *scales)
        self.views |= self.cells.views
        self.rows_change = bool(self.cells.views)
        self.n_proposals = int(np.clip(_ROWS_PER_SWEEP // n, _FEWEST_PROPOSALS, _MOST_PROPOSALS))
        self.tally = self.bind(evidence.summarise)
        self._pack, self._draw_overall = map(self.bind, (parameters.pack, parameters.draw_overall))

    def bind(self, kernel: Any, *more: Any) -> Program:
        """Tie a kernel to the structs that it asks for."""
        return bind_by_type(kernel, self.space.random, self.space.partition, *self.state, *more)

    def augment(self) -> list[Stage]:
        if not self.cells.are_rounded:
            return []
        calls = [self.renew_views, self.normals.expand_filled, *self.cells.draw_errors()]
        return [Stage(fuse([*calls, *self.summarise()]), ("rounding",))]

    def parameters(self) -> list[Stage]:
        calls = [
            self.bind(select_features, self.n_proposals),
            self.bind(parameters.draw_components),
        ]
        return [Stage(fuse(calls), self.parts)]

    def scoring(self, scores: Scores) -> list[Call]:
        return [] if self.has_gaps else [self.bind(parameters.add_scores, scores)]

    def add_scores(self, components: Integers, scores: Floats) -> None:
        if self.has_gaps:
            self.renew_views()
            self.normals.add_scores(components, scores)
        else:
            super().add_scores(components, scores)

    def impute(self) -> list[Call]:
        return [self.normals.impute] if self.has_gaps else []

    def add_up_rows(self) -> None:
        """Renew the moments of all rows together."""
        np.matmul(self.data.values, self.data.values.T, out=self.data.moments)

    def summarise(self) -> list[Call]:
        return [self.add_up_rows, self.tally] if self.rows_change else [self.tally]

    def permute(self) -> list[Call]:
        own = self.components
        return following(self.space, own.shifts, own.whiteners, self.selection.moments)

    def work(self) -> float:
        n, r = self.rows.shape
        of_cells = 3.0 * r * r * (n + 10 * r) if self.rows_change else 0.0
        return self.n_proposals * (10.0 * n + 5000) + 50 * n + of_cells

    def splitting(self) -> SelectiveSplitting:
        return SelectiveSplitting(self)

    def searching(self) -> SelectiveSearching:
        return SelectiveSearching(self)

    # The exchange with PyMC

    def set_rows(self, rows: Floats, offset: Floats) -> None:
        self.cells.set_rows(rows, offset)
        if not self.rows_change:
            self.add_up_rows()

    def load(self) -> list[Call]:
        """Renew the moments too, since they depend on the selection."""
        return [self.bind(parameters.unpack), *self.cells.load(), *self.summarise()]

    def renew_views(self) -> None:
        """Write the parameters, and draw the overall normal unless the search can do without."""
        self._pack()
        if self.draws and (self.rows_change or not self.space.searching[0]):
            self._draw_overall()

    def store(self) -> list[Call]:
        return [self.renew_views, *self.cells.store()]
