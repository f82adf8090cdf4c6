"""The user's parameters in the warm-up's search, which fits them to each partition."""

from collections.abc import Callable, Sequence

import numpy as np

from pymc_sparsemix.coupling.outcomes.block import OutcomeBlock
from pymc_sparsemix.coupling.outcomes.conditional import climb
from pymc_sparsemix.coupling.outcomes.proposals import launch
from pymc_sparsemix.coupling.outcomes.state import Outcomes
from pymc_sparsemix.numerics.jit import compiled, kernel
from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers, copy
from pymc_sparsemix.numerics.newton import Quadratic
from pymc_sparsemix.numerics.program import Call, fuse
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.sampler.block import Searching, Stage
from pymc_sparsemix.sampler.partition import Partition

_THOROUGH_ROUNDS = 30
_REFITTING_SHARE = 0.25  # of the search's sweeps
_SHARED = np.zeros(0, np.int64)  # in place of components


@kernel
def _refit(random: Random, outcomes: Outcomes, partition: Partition) -> None:
    if outcomes.searching[0] and len(outcomes.shared) and random.rng.random() < _REFITTING_SHARE:
        fit = climb(outcomes, partition.allocations, outcomes.unknowns, np.empty(0, np.int64), 1)
        copy(fit.points, outcomes.shared)


class ParameterSearching(Searching):
    """Scores a partition by Laplace's method, and keeps the shared unknowns near their mode.

    A noise level that suits one wide cluster would hide all others. The calls ``on_refit`` follow
    whenever the shared unknowns may have been moved.
    """

    block: OutcomeBlock
    can_subsample = False

    def __init__(self, block: OutcomeBlock, on_refit: Sequence[Call] = ()) -> None:
        super().__init__(block)
        self.on_refit, self.outcomes = on_refit, block.outcomes
        random, partition = self.space.random, self.space.partition
        unknowns = self.outcomes.unknowns
        self._last: Quadratic | None = None
        # Compile now, and not in every worker.
        compiled(climb, self.outcomes, partition.allocations, unknowns, _SHARED, 1)
        compiled(launch, random, self.outcomes, partition, _SHARED, _SHARED, unknowns)

    def _climb(self, components: Integers) -> Quadratic:
        self.block.refresh()
        allocations, unknowns = self.space.partition.allocations, self.outcomes.unknowns
        return climb(self.outcomes, allocations, unknowns, components, _THOROUGH_ROUNDS)

    def _fit(self) -> Quadratic:
        self._last = self._climb(np.arange(len(self.space.counts), dtype=np.int64))
        return self._last

    def refitting(self) -> Stage:
        """Give a stage that now and then moves the shared unknowns uphill, in the search alone."""
        return Stage(fuse([*self.block.bind(_refit), *self.on_refit]), ("allocations",))

    def follow_partition(self, closely: bool) -> None:
        matrix, shared = self.outcomes.matrix, self.outcomes.shared
        for _ in range(2 if shared.size else 1):
            np.copyto(matrix, self._fit().points, where=self.space.counts[:, None] > 0)
            if shared.size:
                shared[...] = self._climb(_SHARED).points[0]
        for call in self.on_refit:
            call()

    def halver(self) -> Callable[[Integers, int, int], Flags]:
        space, outcomes = self.space, self.outcomes

        def halve(members: Integers, old: int, new: int) -> Flags:
            self.block.refresh()
            outcomes.matrix[new] = outcomes.matrix[old]
            given = members.astype(np.int64), np.array([old, new], np.int64), outcomes.unknowns
            return launch(space.random, outcomes, space.partition, *given) > 0

        return halve

    def log_evidence(self) -> float:
        fit = self._fit()
        parameters = np.concatenate([fit.points.ravel(), self.outcomes.shared])
        return self.block.density(parameters) + float(fit.log_volume.sum())

    def merge_gains(self, first: Integers, second: Integers) -> Floats:
        fit = self._last or self._fit()  # The search merges only a state that it has just scored.
        covariances = fit.spread @ fit.spread.mT
        gaps = fit.points[first] - fit.points[second]
        both = covariances[first] + covariances[second]
        distances = (gaps[:, None, :] @ np.linalg.solve(both, gaps[..., None]))[:, 0, 0]
        return np.asarray(-(distances + np.linalg.slogdet(both)[1]) / 2)

    def price_of_cluster(self) -> float:
        return float(self.outcomes.matrix.shape[1] * np.log(self.space.n_rows) / 2)
