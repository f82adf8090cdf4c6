"""The Gaussian block under ``scheme="auto"``: its part in split-merge, and what follows."""

from typing import Any

from pymc_sparsemix.families.gaussian import collapsed, means, pooling, reshaping, split_merge
from pymc_sparsemix.families.gaussian.core import Core
from pymc_sparsemix.families.gaussian.state import Components, Statistics
from pymc_sparsemix.numerics.jit import kernel
from pymc_sparsemix.numerics.program import Call, Program, bind
from pymc_sparsemix.sampler.allocations import scoring
from pymc_sparsemix.sampler.block import Splitting, Stage
from pymc_sparsemix.sampler.partition import Scores

# Reallocating rows one by one pays while a row sways a covariance: up to this many times r².
_MOST_SINGLE_ROWS = 10
FILLED, EMPTY, ALL = 1, 2, 3


@kernel
def select(components: Components, stats: Statistics, which: int) -> None:
    """Let the conditionals see the `FILLED` components, the `EMPTY` ones, or `ALL`."""
    for k, n in enumerate(stats.counts):
        components.selected[k] = (which & (FILLED if n else EMPTY)) > 0


class GaussianSplitting(Splitting):
    """The precisions and the empty components are integrated out."""

    # Moves of the hyperparameters are left out one by one, where those are not the step's own.
    collapsed = frozenset({"means", "precisions"})

    def __init__(self, block: Any, moves_single_rows: bool) -> None:
        super().__init__(block)
        self.core: Core = block.core
        self.candidate = split_merge.Candidate(r=self.core.r)
        self.moves_single_rows = moves_single_rows

    def _bind(self, kernel: Any) -> Program:
        return self.core.bind(kernel, self.space.move, self.candidate)

    def prepare(self) -> list[Call]:
        return [self._bind(split_merge.forget_scale)]

    def divide(self) -> Call:
        return self._bind(split_merge.divide_members)

    def advise(self) -> Call:
        core, placed = self.core, split_merge.Candidate(r=self.core.r)
        return bind(
            split_merge.advise, self.space.move, self.candidate, placed, core.data, core.hyper
        )

    def weigh(self) -> list[Call]:
        weigh = self._bind(self.core.covariances.weigh)
        if len(self.space.blocks) == 1:  # Then it has divided the rows itself.
            return [weigh]
        return [self._bind(split_merge.tally_halves), weigh]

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
        scores = Scores(N=space.n_rows if others else 0, K=len(space.counts))
        calls: list[Call] = [bind(collapsed.list_filled, space.partition, scores)] if others else []
        calls += [call for part in others for call in scoring(part.block, scores)]
        calls += [self.core.bind(collapsed.reallocate_collapsed, scores), space.summarise]
        return [Stage(call) for call in calls]

    def redraw(self) -> list[Stage]:
        core, block = self.core, self.block
        plain, stretch, with_means = self.space.role.plain, [], []
        if plain >= {"pooling", "scale"}:
            stretch.append(core.stage(pooling.stretch_pooling_and_scale, "pooling", "scale"))
            stretch.append(core.stage(reshaping.reshape_scale, "scale"))
        if plain >= {"shrinkage", "means"}:
            with_means.append(core.stage(means.stretch_shrinkage_and_means, "shrinkage", "means"))
        return [
            # Without the weights, the precisions and the empty components:
            *self.single_rows(),
            *stretch,
            # Without the empty components, which only echo the hyperparameters:
            Stage(core.bind(select, FILLED)),
            *block.parameters(),
            *block.hyperparameters(),
            *with_means,
            # With everything:
            Stage(core.bind(select, EMPTY)),
            *block.parameters(),
            Stage(core.bind(select, ALL)),
        ]
