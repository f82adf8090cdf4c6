"""The terms' unknowns in the warm-up's search, which fits them to each partition."""

from collections.abc import Callable

import numpy as np

from pymc_sparsemix.coupling.outcomes.proposals import climb, launch
from pymc_sparsemix.coupling.outcomes.unknowns import Unknowns
from pymc_sparsemix.numerics.jit import compiled
from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers
from pymc_sparsemix.numerics.newton import Quadratic
from pymc_sparsemix.sampler.block import Searching

_THOROUGH_ROUNDS = 30
_PASSES, _ENTRIES = 8000, 30e6  # The search's budget is so many passes, and so many entries on top.
# Trajectories in which the shared unknowns follow a new partition. A noise level that suits one
# wide cluster would hide all others, but its mode given the effects may be at 0.
_RELAXING = 3


class OutcomeSearching(Searching):
    """Scores a partition by Laplace's method, in the effects and in the components' parameters."""

    block: Unknowns
    can_subsample = False

    def __init__(self, block: Unknowns) -> None:
        super().__init__(block)
        self.outcomes = own = block.outcomes
        self.components = np.arange(len(own.matrix), dtype=np.int64)
        self._last: Quadratic | None = None
        if own.matrix.size:  # Compile now, and not in every worker.
            random, partition, some = self.space.random, self.space.partition, self.components
            compiled(climb, own, partition.allocations, own.unknowns, some, 1)
            compiled(launch, random, own, partition, some, some, own.unknowns)

    def _fit(self) -> Quadratic:
        self.block.refresh()
        own, allocations = self.outcomes, self.space.partition.allocations
        self._last = climb(own, allocations, own.unknowns, self.components, _THOROUGH_ROUNDS)
        return self._last

    def is_spent(self) -> bool:
        made = self.block.n_passes[0] + self.block.scorer.passes.count[0]
        return bool(made > _PASSES + _ENTRIES / self.block.cost)

    def follow_partition(self, closely: bool) -> None:
        if self.outcomes.matrix.size:
            is_filled = self.space.counts[:, None] > 0
            np.copyto(self.outcomes.matrix, self._fit().points, where=is_filled)
        for _ in range(_RELAXING if self.outcomes.shared.size else 0):
            self.block.relax()

    def halver(self) -> Callable[[Integers, int, int], Flags] | None:
        space, outcomes = self.space, self.outcomes

        def halve(members: Integers, old: int, new: int) -> Flags:
            self.block.refresh()
            outcomes.matrix[new] = outcomes.matrix[old]
            given = members.astype(np.int64), np.array([old, new], np.int64), outcomes.unknowns
            return launch(space.random, outcomes, space.partition, *given) > 0

        return halve if outcomes.matrix.size else None

    def log_evidence(self) -> float:
        """Put the effects at their modes, and any Student-t factors at 1."""
        own, factors = self.outcomes, self.outcomes.scoring.clusters.factors
        kept = own.noise.copy(), factors.copy()
        own.noise[...], factors[...] = 0, 1
        parameters, volume = own.unknowns, 0.0
        if own.matrix.size:
            fit = self._fit()
            parameters, volume = np.append(fit.points, own.shared), float(fit.log_volume.sum())
        evidence = self.block.density(parameters) + volume
        own.noise[...], factors[...] = kept
        return evidence

    def merge_gains(self, first: Integers, second: Integers) -> Floats:
        if not self.outcomes.matrix.size:
            return super().merge_gains(first, second)
        fit = self._last or self._fit()  # The search merges only a state that it has just scored.
        covariances = fit.spread @ fit.spread.mT
        gaps = fit.points[first] - fit.points[second]
        both = covariances[first] + covariances[second]
        distances = (gaps[:, None, :] @ np.linalg.solve(both, gaps[..., None]))[:, 0, 0]
        return np.asarray(-(distances + np.linalg.slogdet(both)[1]) / 2)

    def price_of_cluster(self) -> float:
        return float(self.outcomes.matrix.shape[1] * np.log(self.space.n_rows) / 2)
