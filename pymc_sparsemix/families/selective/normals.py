"""Missing and rounded cells, which the Gaussian block's kernels draw from the whole components."""

from typing import TYPE_CHECKING

import numpy as np

from pymc_sparsemix.families.gaussian import gaps, rounding, state
from pymc_sparsemix.families.gaussian.density import add_scores, means_and_roots
from pymc_sparsemix.families.rounding import new_rounding
from pymc_sparsemix.families.selective.evidence import log_evidence_of_one
from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers

if TYPE_CHECKING:
    from pymc_sparsemix.families.selective.block import SelectiveBlock


class UncertainCells:
    """Keeps the block's rows complete. PyMC holds the gaps in the data's units."""

    def __init__(self, block: "SelectiveBlock", missing: Flags) -> None:
        self.block, self.space, self.density = block, block.space, block.family.density
        self.gaps, places = np.nonzero(missing), np.flatnonzero(missing.any(axis=1))
        self.data = state.Rows(
            values=block.data.values[1:],
            gap_rows=places,
            gaps=np.ascontiguousarray(missing[places]),
            factors=np.ones((0, 0)),
        )
        self.components = state.new_components(len(self.space.counts), self.density.r)
        self.rounding = new_rounding(self.density.steps / self.density.unit, len(missing))
        self.is_rounded, self.imputed = self.density.steps.any(), np.zeros(missing.sum())
        self.views = {"rounding": self.rounding.errors} if self.is_rounded else {}
        self.views |= {"imputed": self.imputed} if missing.any() else {}

    def record(self) -> None:
        """Take the rows, as they have just been set, for the recorded values."""
        self.rounding.recorded[...] = self.block.rows[:, self.rounding.places]

    def take_rows(self, other: "UncertainCells", rows: Integers) -> None:
        """Take a sample of another block's recorded values."""
        self.rounding.recorded[...] = other.rounding.recorded[rows]

    def load(self) -> None:
        """Put the unrounded and the imputed values into the rows."""
        columns, density = self.gaps[1], self.density
        rounding.add_errors(self.rounding, self.data)
        self.block.rows[self.gaps] = (self.imputed - density.center[columns]) / density.unit[
            columns
        ]

    def store(self) -> None:
        """Bring the imputed values up to date."""
        columns, density = self.gaps[1], self.density
        self.imputed[...] = self.block.rows[self.gaps] * density.unit[columns]
        self.imputed += density.center[columns]

    def _expand(self, chosen: Integers) -> tuple[Floats, Floats]:
        """Write these components as normals in all features."""
        views, common = self.block.views, self.density.common
        parameters = {
            part: views[part][None] if part in common else views[part][chosen]
            for part in self.density.axes
        }
        means, roots = means_and_roots(self.density.as_normals(parameters))
        self.components.means[chosen], self.components.roots[chosen] = means, roots
        return means, roots

    def unround(self) -> None:
        """Draw the errors of the rounded cells."""
        space = self.space
        self.block.renew_views()
        self._expand(np.flatnonzero(space.counts))
        rounding.draw_errors(
            space.random, self.rounding, space.partition, self.data, self.components
        )

    def add_scores(self, components: Integers, scores: Floats) -> None:
        """Score the rows with their gaps integrated out. `impute` must see the same parameters."""
        self.block.renew_views()
        add_scores(self.data, *self._expand(components), scores)

    def impute(self) -> None:
        """Draw the missing cells."""
        self._expand(np.unique(self.space.allocations))
        gaps.impute(self.space.random, self.data, self.space.partition, self.components)

    def log_evidence(self) -> float:
        """Give what the search must add, so that the draws of the rounded cells do not count."""
        block, space = self.block, self.space
        if not self.is_rounded:
            return 0.0
        self._expand(np.flatnonzero(space.counts))
        of_rows = log_evidence_of_one(block.data, block.prior, block.selection, self.density.r)
        return of_rows - rounding.log_density_of_errors(
            self.rounding, space.allocations, self.data, self.components
        )
