"""The components as normals in all features, from which gaps and rounded cells are drawn."""

import numpy as np

from pymc_sparsemix.families.gaussian import gaps, state
from pymc_sparsemix.families.gaussian.density import add_scores, means_and_roots
from pymc_sparsemix.families.selective.density import SelectiveDensity
from pymc_sparsemix.model.density import Parameters
from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers
from pymc_sparsemix.sampler.workspace import Workspace


class WholeNormals:
    """Shows the block's rows and components in the form that the Gaussian kernels take."""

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
