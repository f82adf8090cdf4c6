"""Latent rows as the effects of an outcome's block, whose unknowns include their components.

That block's moves hold the rows' noise fixed, which suits rows that are seen through much noise.
The Gaussian block's draws given the rows stay in the sweep. They suit rows that are known
precisely, and they alone draw c0, λ and b0.
"""

import numpy as np

from pymc_sparsemix.coupling.latent import exchange
from pymc_sparsemix.coupling.latent.clusters import Clusters, new_clusters
from pymc_sparsemix.coupling.outcomes.block import OutcomeBlock, OutcomeSplitting
from pymc_sparsemix.coupling.selection import Selection
from pymc_sparsemix.families.gaussian.family import Gaussian
from pymc_sparsemix.families.gaussian.splitting import GaussianSplitting
from pymc_sparsemix.numerics.linalg import Floats
from pymc_sparsemix.numerics.program import Call, fuse
from pymc_sparsemix.sampler.block import Splitting, Stage
from pymc_sparsemix.sampler.workspace import Workspace


class LatentBlock(OutcomeBlock):
    """Holds a Gaussian block, and hands the state over to it for its draws."""

    def __init__(self, family: Gaussian, selection: Selection, space: Workspace) -> None:
        self.gaussian = family.block(space)
        self.core = self.gaussian.core
        super().__init__(selection, space)
        self.columns, self.rows = self.gaussian.columns, self.gaussian.rows
        self.views |= self.gaussian.views

        # Only plain parts can move along a trajectory, and C0 only together with the precisions.
        plain, r = space.role.plain, self.core.r
        d, triangle = self.terms.carried.width, r * (r + 1) // 2
        places = np.arange(len(self.metric.is_free))
        width, first_of_scale = self.outcomes.matrix.shape[1], self.terms.shared.size + 1
        of_widths = np.r_[places[d + r : width], places[width + first_of_scale :]]
        self.metric.is_free[d : d + r] = "means" in plain
        self.metric.is_free[of_widths] = "precisions" in plain
        self.metric.is_free[places[width + first_of_scale :][:triangle]] &= "scale" in plain
        # V and B can trade their size freely. The draw of C0 does that better than a long way.
        self.metric.is_watched[of_widths] = False

    def new_clusters(self) -> Clusters:
        terms, family = self.terms, self.core.family
        shape, n_shared = terms.carried.shape, terms.shared.size
        clusters = new_clusters(shape, self.core.r, terms.n, n_shared, self.core.covariances.common)
        clusters.unit[...] = family.unit
        return clusters

    # The exchange with PyMC, and with the Gaussian block

    def set_rows(self, rows: Floats, offset: Floats) -> None:
        self.outcomes.scoring.clusters.origin[...] = (offset + self.core.family.prior.center).T

    def find_noise(self) -> list[Call]:
        return [self.core.bind(exchange.from_gaussian, self.outcomes), *super().find_noise()]

    def find_effects(self) -> list[Call]:
        return [*super().find_effects(), self.core.bind(exchange.to_gaussian, self.outcomes)]

    def load(self) -> list[Call]:
        return [*self.gaussian.load(), *super().load()]

    def store(self) -> list[Call]:
        return [*self.find_effects(), *self.gaussian.store(), self.scorer.check]

    def given_rows(self, stages: list[Stage]) -> list[Stage]:
        """Hand over for stages of the Gaussian block; for each alone, if terms must judge any."""
        role = self.space.role
        stages = [stage for stage in stages if role.owned.issuperset(stage.parts)]
        before, after = [*self.find_effects(), *self.gaussian.summarise()], self.find_noise()
        parts = tuple({part: None for stage in stages for part in stage.parts})
        if not role.plain.issuperset(parts):
            return [stage._replace(call=fuse([*before, stage.call, *after])) for stage in stages]
        return (
            [Stage(fuse([*before, *(stage.call for stage in stages), *after]), parts)]
            if stages
            else []
        )

    # The sweep

    def augment(self) -> list[Stage]:
        """Draw any Student-t factors."""
        return self.given_rows(self.gaussian.tails.augment([]))

    def parameters(self) -> list[Stage]:
        return [*super().parameters(), *self.given_rows(self.gaussian.parameters())]

    def hyperparameters(self) -> list[Stage]:
        return self.given_rows(self.gaussian.hyperparameters())

    def splitting(self) -> Splitting:
        return _Splitting(self)


class _Splitting(OutcomeSplitting):
    block: LatentBlock
    collapsed = GaussianSplitting.collapsed

    def redraw(self) -> list[Stage]:
        draws = GaussianSplitting(self.block.gaussian, moves_single_rows=False).redraw()
        return [*super().redraw(), *self.block.given_rows(draws)]
