"""Latent rows under ``scheme="auto"``: the Gaussian block's moves, and those without the rows."""

from typing import TYPE_CHECKING

import numpy as np

from pymc_sparsemix.coupling.latent import interweaving
from pymc_sparsemix.coupling.latent.collapsed_metropolis import (
    ALLOCATIONS,
    POOLING,
    PRECISIONS,
    SCALE,
    SHRINKAGE,
    collapsed_metropolis,
)
from pymc_sparsemix.coupling.latent.rows import Clusters
from pymc_sparsemix.coupling.latent.shared import move_shared
from pymc_sparsemix.coupling.latent.split_merge import CollapsedSplitting
from pymc_sparsemix.families.gaussian.splitting import GaussianSplitting
from pymc_sparsemix.numerics.program import Call
from pymc_sparsemix.sampler.block import Stage
from pymc_sparsemix.sampler.split_merge import proposals

if TYPE_CHECKING:
    from pymc_sparsemix.coupling.latent.block import LatentBlock

_ATTEMPTS = 0.15  # splits or merges in a sweep with the rows integrated out
# A long walk costs about as much as the rest of an iteration: this many cells, within bounds.
_CELLS_PER_WALK, _FEWEST_MOVES, _MOST_MOVES_PER_FEATURE = 24_000, 6, 16
_SHORT_WALK = 3
_MUCH_EFFORT = 4.0


class LatentSplitting(GaussianSplitting):
    """Adds splits, merges and updates of the components in which the rows' noise is held fixed."""

    most_attempts = 1.0

    def __init__(self, block: "LatentBlock") -> None:
        super().__init__(block, moves_single_rows=False)
        self.latent = block.latent
        self.allocates = self.space.blocks == [block]  # whether a long walk may

    def prepare(self) -> list[Call]:
        collapsed = CollapsedSplitting(self.block)
        parts = [collapsed if part is self else part for part in self.space.splittings]
        return [*proposals(self.space, parts, _ATTEMPTS), *super().prepare()]

    def redraw(self) -> list[Stage]:
        return [*super().redraw(), Stage(self.move_components)]

    def _metropolis(self, kinds: list[int], n_moves: int) -> None:
        space, core = self.space, self.core
        of_chain = space.random, space.partition, space.weights.shared
        parameters = core.components, core.hyper, core.prior
        axes = self.block.directions.axes
        collapsed_metropolis(
            *of_chain, *parameters, self.latent.given, axes, np.array(kinds), n_moves
        )

    @np.errstate(all="ignore")
    def move_components(self) -> None:
        """Walk far if the residuals will not object, and else in steps that they can accept."""
        for _ in range(self._repeats() if len(self.latent.shared) else 0):
            move_shared(self.block)
        clusters, chance = self.block.clusters(), self.block.rng.random()
        if self.space.tuning[0] and not self.space.searching:
            roots, age = self.core.components.roots, int(self.latent.age[0])
            self.block.directions.learn(roots, self.space.counts, age, self.allocates)
        if self.space.weights.shared is None:  # The compiled walk needs those.
            interweaving.move_each(self.block)
            return
        kinds = [PRECISIONS, SCALE] if self.core.prior.moves_scale else [PRECISIONS]
        if self.latent.messages_are_exact:
            self._walk_far(clusters, kinds)
            return
        if chance < 0.4:
            self._walk(clusters, [PRECISIONS] if chance < 0.25 else kinds, _SHORT_WALK)
        elif chance < 0.7 and self.core.prior.moves_scale:
            interweaving.stretch_all(self.block)
        interweaving.move_each(self.block)

    def _effort(self) -> float:
        return 1.0 if self.space.searching else float(self.block.directions.effort[0])

    def _repeats(self) -> int:
        """Say how often to move the covariances and the shared parameters, beside the rest."""
        return 2 if self._effort() > _MUCH_EFFORT else 1

    def _walk_far(self, clusters: Clusters, of_covariances: list[int]) -> None:
        r, plain, kinds = self.core.r, self.space.role.plain, of_covariances * self._repeats()
        if self.allocates:
            kinds.append(ALLOCATIONS)
        if "shrinkage" in plain:
            kinds = [*kinds, *kinds, SHRINKAGE]
        affordable = _CELLS_PER_WALK / (self.latent.rows.size * max(1, r // 2))
        n_moves = max(_FEWEST_MOVES, self._effort() * min(affordable, _MOST_MOVES_PER_FEATURE * r))
        # These cost next to nothing, and come on top.
        pooling = [POOLING] * self._repeats() if {"pooling", "scale"} <= plain else []
        self._walk(clusters, kinds + pooling, int(n_moves * (1 + len(pooling) / len(kinds))))

    def _walk(self, clusters: Clusters, kinds: list[int], n_moves: int) -> None:
        """Judge a walk by the residuals: component by component, if nothing ties them together."""
        space, latent, own = self.space, self.latent, self.core.components
        hyper = self.core.hyper.scale_root, self.core.hyper.shrinkage, self.core.hyper.c0
        arrays = own.means, own.roots, *hyper, space.allocations, space.counts
        before, noise = [array.copy() for array in arrays], latent.noise(clusters)
        self._metropolis(kinds, n_moves)
        placed = latent.place(self.block.clusters(), noise)
        gains = placed.residuals - latent.residuals
        if kinds == [PRECISIONS]:
            kept = self.block.accepts(np.bincount(space.allocations, gains, len(own.means)))
            latent.adopt(placed, kept[space.allocations])
            own.means[~kept], own.roots[~kept] = before[0][~kept], before[1][~kept]
        elif self.block.accepts(gains.sum()):
            latent.adopt(placed, True)
        else:
            for array, values in zip(arrays, before, strict=True):
                array[...] = values
