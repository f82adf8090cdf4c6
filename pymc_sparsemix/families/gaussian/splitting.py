"""The Gaussian block under ``scheme="auto"``: its part in split-merge, and what follows."""

from typing import Any

from pymc_sparsemix.families.gaussian import (
    collapsed,
    pooling,
    reshaping,
    shrunken_means,
    split_merge,
)
from pymc_sparsemix.families.gaussian.core import Core
from pymc_sparsemix.families.gaussian.selection import ALL, EMPTY, FILLED, select
from pymc_sparsemix.numerics.program import Call, Program, bind
from pymc_sparsemix.sampler.allocations import scoring
from pymc_sparsemix.sampler.block import Splitting, Stage
from pymc_sparsemix.sampler.scores import new_scores

# Reallocating rows one by one pays while a row sways a covariance: up to this many times r².
_MOST_SINGLE_ROWS = 10


class GaussianSplitting(Splitting):
    """The precisions and the empty components are integrated out."""

    # Moves of the hyperparameters are left out one by one, where those are not the step's own.
    collapsed = frozenset({"means", "precisions"})

    def __init__(self, block: Any, moves_single_rows: bool) -> None:
        super().__init__(block)
        self.core: Core = block.core
        self.candidate = split_merge.new_candidate(self.core.r)
        self.moves_single_rows = moves_single_rows

    def _bind(self, kernel: Any) -> Program:
        return self.core.bind(kernel, self.space.move, self.candidate)

    def prepare(self) -> list[Call]:
        return [self._bind(split_merge.forget_scale)]

    def divide(self) -> Call:
        return self._bind(split_merge.divide_members)

    def advise(self) -> Call:
        core, placed = self.core, split_merge.new_candidate(self.core.r)
        return bind(
            split_merge.advise, self.space.move, self.candidate, placed, core.data, core.hyper
        )

    def weigh(self) -> list[Call]:
        if len(self.space.blocks) == 1:  # Then it has divided the rows itself.
            return [self._bind(split_merge.weigh)]
        return [self._bind(split_merge.tally_halves), self._bind(split_merge.weigh)]

    def adopt(self) -> list[Call]:
        return [self._bind(split_merge.adopt)]

    def single_rows(self) -> list[Stage]:
        """Reallocate rows one by one, if they are few and the other blocks can be tabulated."""
        space = self.space
        if not self.moves_single_rows or space.n_rows > _MOST_SINGLE_ROWS * self.core.r**2:
            return []
        others = [part for part in space.splittings[1:] if part is not self]
        if space.weights.shared is None or not all(part.keeps_scores for part in others):
            return []
        scores = new_scores(space.n_rows if others else 0, len(space.counts))
        calls: list[Call] = [bind(collapsed.list_filled, space.partition, scores)] if others else []
        calls += [call for part in others for call in scoring(part.block, scores)]
        calls += [self.core.bind(collapsed.reallocate_collapsed, scores), space.summarise]
        return [Stage(call) for call in calls]

    def redraw(self) -> list[Stage]:
        core, block = self.core, self.block
        *of_scale, shrinkage, center = block.hyperparameters()
        stretch = []
        if {"pooling", "scale"} <= self.space.role.plain:
            stretch = [core.stage(pooling.stretch_pooling_and_scale, "pooling", "scale")]
            stretch.append(core.stage(reshaping.reshape_scale, "scale"))
            of_scale = [core.stage(pooling.draw_pooling_and_scale, "pooling", "scale")]
        with_means = [
            core.stage(shrunken_means.shift_center_and_means, "center", "means"),
            core.stage(shrunken_means.stretch_shrinkage_and_means, "shrinkage", "means"),
        ]
        return [
            # Without the weights, the precisions and the empty components:
            *self.single_rows(),
            *stretch,
            # Without the empty components, which only echo the hyperparameters:
            Stage(core.bind(select, FILLED)),
            *block.parameters(),
            *of_scale,
            shrinkage,
            center,
            *(stage for stage in with_means if self.space.role.plain.issuperset(stage.parts)),
            # With everything:
            Stage(core.bind(select, EMPTY)),
            *block.parameters(),
            Stage(core.bind(select, ALL)),
        ]
