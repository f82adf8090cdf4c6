"""Latent rows under ``scheme="auto"``: the Gaussian block's moves, and those without the rows."""

from typing import TYPE_CHECKING

from pymc_sparsemix.coupling.latent import collapsed_metropolis as kinds
from pymc_sparsemix.coupling.latent import interweaving
from pymc_sparsemix.coupling.latent.shared import move_shared
from pymc_sparsemix.coupling.latent.split_merge import CollapsedSplitting
from pymc_sparsemix.coupling.latent.walks import walk
from pymc_sparsemix.families.gaussian.splitting import GaussianSplitting
from pymc_sparsemix.numerics.program import Call, fuse
from pymc_sparsemix.sampler.block import Stage
from pymc_sparsemix.sampler.split_merge import proposals

if TYPE_CHECKING:
    from pymc_sparsemix.coupling.latent.block import LatentBlock

_ATTEMPTS = 0.15  # splits or merges in a sweep with the rows integrated out
_STRETCHING_PERCENT = 30  # of the sweeps


class LatentSplitting(GaussianSplitting):
    """Adds splits, merges and updates of the components in which the rows' noise is held fixed."""

    block: "LatentBlock"
    most_attempts = 1.0

    def __init__(self, block: "LatentBlock") -> None:
        super().__init__(block, moves_single_rows=False)
        is_allowed, plain = block.walks.is_allowed, self.space.role.plain
        is_allowed[kinds.PRECISIONS] = True
        is_allowed[kinds.SCALE] = self.core.prior.moves_scale
        is_allowed[kinds.ALLOCATIONS] = self.space.blocks == [block]
        is_allowed[kinds.SHRINKAGE] = "shrinkage" in plain
        is_allowed[kinds.POOLING] = {"pooling", "scale"} <= plain

    def prepare(self) -> list[Call]:
        collapsed = CollapsedSplitting(self.block)
        parts = [collapsed if part is self else part for part in self.space.splittings]
        return [*proposals(self.space, parts, _ATTEMPTS), *super().prepare()]

    def redraw(self) -> list[Stage]:
        block = self.block
        calls = [block.bind(move_shared)] if len(block.walks.steps) else []
        if can_walk := self.space.weights.shared is not None:
            calls.append(block.bind(walk))
        if not (can_walk and block.latent.are_exact[0]):
            if self.core.prior.moves_scale:
                calls.append(block.bind(interweaving.stretch_all, _STRETCHING_PERCENT))
            calls.append(block.bind(interweaving.move_each))
        return [*super().redraw(), Stage(fuse(calls))]
