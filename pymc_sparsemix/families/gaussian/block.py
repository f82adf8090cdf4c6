"""The Gaussian block in the sweep of Appendix 1: which kernel runs when."""

from typing import Any

import numpy as np

from pymc_sparsemix.families.gaussian import allocations, gaps, means, packing, pooling, statistics
from pymc_sparsemix.families.gaussian.cells import UncertainCells
from pymc_sparsemix.families.gaussian.core import Core, Tails
from pymc_sparsemix.families.gaussian.covariances import Covariances
from pymc_sparsemix.families.gaussian.density import add_scores
from pymc_sparsemix.families.gaussian.evidence import GaussianSearching
from pymc_sparsemix.families.gaussian.scores import add_live_scores
from pymc_sparsemix.families.gaussian.settings import Settings
from pymc_sparsemix.families.gaussian.splitting import GaussianSplitting
from pymc_sparsemix.families.gaussian.state import new_ranking, nu_of
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.program import Call, fuse
from pymc_sparsemix.sampler.block import Block, Stage
from pymc_sparsemix.sampler.partition import Scores, count_rows
from pymc_sparsemix.sampler.permutation import following
from pymc_sparsemix.sampler.workspace import Workspace


class GaussianBlock(Block):
    """Gaussian components. It holds their ``covariances`` and ``tails``, and uncertain cells."""

    def __init__(
        self, space: Workspace, family: Settings, covariances: Covariances, tails: type[Tails]
    ) -> None:
        super().__init__(space, family.columns)
        self.core = core = Core(space, family, covariances, tails.has_factors)
        self.rows, self.tails = core.rows, tails(core)
        scales = family.prior.center, family.unit, family.prior.resolution
        self.cells = UncertainCells(space, core.data, core.components, core.missing, *scales)
        self.views = {
            "center": core.hyper.center,
            "shrinkage": core.packed.shrinkage,
            "means": core.components.means,
            "scale": core.packed.scale,
            "precisions": core.packed.precisions[0 if covariances.common else ...],
            **self.tails.views,
            **self.cells.views,
        }
        if family.adaptive:
            self.views["pooling"] = core.packed.pooling.reshape(())

    def augment(self) -> list[Stage]:
        draws = self.tails.augment(
            [Stage(call, ("rounding",)) for call in self.cells.draw_errors()]
        )
        return [*draws, Stage(fuse(self.summarise()))] if draws else []

    def parameters(self) -> list[Stage]:
        return [
            self.core.stage(self.core.covariances.draw_precisions, "precisions"),  # 1b
            Stage(self.core.bind(means.draw_means), ("means",), _move_means_a_little),  # 1c
        ]

    def add_scores(self, components: Integers, scores: Floats) -> None:
        own = self.core.components
        add_scores(self.core.data, own.means[components], own.roots[components], nu_of(own), scores)

    def scoring(self, scores: Scores) -> list[Call]:
        return [] if len(self.core.data.gap_rows) else [self.core.bind(add_live_scores, scores)]

    def allocate_alone(self) -> Call:
        """Summarise each stripe while it is in the processor's cache, or after the next factors."""
        core = self.core
        ranking = new_ranking(self.space.partition, core.data)
        calls: list[Call] = [core.bind(allocations.prepare_allocations, ranking)]
        if len(core.data.gap_rows):
            calls += [core.bind(gaps.allocate_gap_rows), *self.impute()]
        if self.tails.has_factors:
            each = core.by_stripes([allocations.allocate_stripe], ranking)
            return fuse([*calls, each, core.bind(count_rows)])
        each = core.by_stripes([allocations.allocate_stripe, statistics.summarise_stripe], ranking)
        return fuse([*calls, each, core.bind(statistics.pool_stripes)])

    def impute(self) -> list[Call]:
        return [self.core.bind(gaps.impute)] if len(self.core.data.gap_rows) else []

    def summarise(self) -> list[Call]:
        return self.core.summarise()

    def hyperparameters(self) -> list[Stage]:
        return [
            self.core.stage(self.core.covariances.draw_scale, "scale"),  # 3a
            self.core.stage(pooling.draw_pooling, "pooling"),
            self.core.stage(means.draw_shrinkage, "shrinkage"),  # 3c
            self.core.stage(means.draw_center, "center"),  # 3d
        ]

    def permute(self) -> list[Call]:
        own, stats = self.core.components, self.core.stats
        moments = stats.masses, stats.centroids, stats.scatters
        return following(self.space, own.means, own.roots, *moments)

    def splitting(self) -> GaussianSplitting:
        is_plain = not (self.tails.has_factors or self.core.covariances.common)
        return GaussianSplitting(self, moves_single_rows=is_plain)

    def searching(self) -> GaussianSearching:
        return GaussianSearching(self)

    # The exchange with PyMC

    def set_rows(self, rows: Floats, offset: Floats) -> None:
        self.cells.set_rows(rows, offset)

    def load(self) -> list[Call]:
        return [self.core.bind(packing.unpack), *self.cells.load()]

    def store(self) -> list[Call]:
        return [self.core.bind(packing.pack), *self.cells.store()]


def _move_means_a_little(corrected: Any) -> None:
    """Take an autoregressive step, built from three draws of the normal conditional."""
    share, draw = corrected.share_to_renew(len(corrected.value), 1), corrected.draw
    noise = np.sqrt(share * (1 - share)) * (draw() - draw())
    corrected.offer_each((1 - share) * corrected.value + share * draw() + noise)
