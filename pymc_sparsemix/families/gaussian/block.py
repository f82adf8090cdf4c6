"""The Gaussian block in the sweep of Appendix 1: which kernel runs when."""

from typing import Any

import numpy as np

from pymc_sparsemix.families.gaussian import means, packing, pooling
from pymc_sparsemix.families.gaussian.cells import MissingCells, RoundedCells
from pymc_sparsemix.families.gaussian.core import Core
from pymc_sparsemix.families.gaussian.covariances import Covariances
from pymc_sparsemix.families.gaussian.evidence import GaussianSearching
from pymc_sparsemix.families.gaussian.scores import add_live_scores
from pymc_sparsemix.families.gaussian.settings import Settings
from pymc_sparsemix.families.gaussian.splitting import GaussianSplitting
from pymc_sparsemix.families.gaussian.tails import Tails
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.program import Call, fuse
from pymc_sparsemix.sampler.block import Block, Stage
from pymc_sparsemix.sampler.scores import Scores
from pymc_sparsemix.sampler.workspace import Workspace


class GaussianBlock(Block):
    """Gaussian components. It holds their ``covariances`` and ``tails``, and uncertain cells."""

    def __init__(
        self, space: Workspace, family: Settings, covariances: Covariances, tails: type[Tails]
    ) -> None:
        super().__init__(space, family.columns)
        self.core = core = Core(space, family, covariances, tails.has_factors)
        self.rows, self.tails = core.rows, tails(core)
        self.rounded, self.missing = None, None
        if (steps := family.prior.resolution / family.unit).any():
            self.rounded = RoundedCells(space, core.data, core.components, steps)
        if core.missing.any():
            self.missing = MissingCells(core.rows, core.missing, family.prior.center, family.unit)
        self.views = {
            "center": core.hyper.center,
            "shrinkage": core.packed.shrinkage,
            "means": core.components.means,
            "scale": core.packed.scale,
            "precisions": core.packed.precisions[0 if covariances.common else ...],
            **self.tails.views,
        }
        if family.adaptive:
            self.views["pooling"] = core.packed.pooling.reshape(())
        if self.rounded:
            self.views["rounding"] = self.rounded.state.errors
        if self.missing:
            self.views["imputed"] = self.missing.values

    def augment(self) -> list[Stage]:
        unrounding = [Stage(self.rounded.draw(), ("rounding",))] if self.rounded else []
        draws = self.tails.augment(unrounding)
        return [*draws, Stage(fuse(self.summarise()))] if draws else []

    def parameters(self) -> list[Stage]:
        return [
            self.core.stage(self.core.covariances.draw_precisions, "precisions"),  # 1b
            Stage(self.core.bind(means.draw_means), ("means",), _move_means_a_little),  # 1c
        ]

    def add_scores(self, components: Integers, scores: Floats) -> None:
        self.tails.add_scores(components, scores)

    def scoring(self, scores: Scores) -> list[Call]:
        is_plain = not (self.tails.has_factors or len(self.core.data.gap_rows))
        return [self.core.bind(add_live_scores, scores)] if is_plain else []

    def allocate_alone(self) -> Call | None:
        return self.tails.allocate_alone()

    def impute(self) -> list[Call]:
        return self.tails.impute()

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
        return [self.core.bind(packing.follow_permutation)]

    def splitting(self) -> GaussianSplitting:
        is_plain = not (self.tails.has_factors or self.core.covariances.common)
        return GaussianSplitting(self, moves_single_rows=is_plain)

    def searching(self) -> GaussianSearching:
        return GaussianSearching(self)

    # The exchange with PyMC

    def set_rows(self, rows: Floats, offset: Floats) -> None:
        np.subtract(rows, self.core.family.prior.center, out=self.rows)
        self.rows /= self.core.family.unit
        if self.rounded:
            self.rounded.record()
        if self.missing:
            self.missing.set_offset(offset)

    def load(self) -> list[Call]:
        calls: list[Call] = [self.core.bind(packing.unpack)]
        if self.rounded:
            calls.append(self.rounded.load())
        if self.missing:
            calls.append(self.missing.load)
        return calls

    def store(self) -> list[Call]:
        pack = self.core.bind(packing.pack)
        return [pack, self.missing.store] if self.missing else [pack]


def _move_means_a_little(corrected: Any) -> None:
    """Take an autoregressive step, built from three draws of the normal conditional."""
    share, draw = corrected.share_to_renew(len(corrected.value), 1), corrected.draw
    noise = np.sqrt(share * (1 - share)) * (draw() - draw())
    corrected.offer_each((1 - share) * corrected.value + share * draw() + noise)
