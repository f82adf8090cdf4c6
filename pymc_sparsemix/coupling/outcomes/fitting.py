"""Fit the user's parameters to a partition by Newton's method: for proposals, and in warm-up."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_sparsemix.coupling.outcomes.block import OutcomeBlock
from pymc_sparsemix.numerics import newton
from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers
from pymc_sparsemix.numerics.program import Call
from pymc_sparsemix.sampler.block import Searching, Stage

_LAUNCH_ROUNDS, _THOROUGH_ROUNDS = 3, 30
_REFITTING_SHARE = 0.25  # of the search's sweeps

quietly = np.errstate(all="ignore")  # A proposal far out has no density, and is rejected.


def conditional(
    block: OutcomeBlock, allocations: Integers, matrix: Floats, components: Any = slice(None)
) -> newton.Target:
    """Give the conditional densities of these components' parameters, the others' as in ``matrix``.

    Given the allocations they are independent, so one evaluation of the terms serves all.
    """
    parameters, n, K = block.with_matrix(matrix), block.n, block.K
    moved, allocations = (
        parameters[: matrix.size].reshape(matrix.shape),
        allocations.astype(np.intp),
    )

    def target(points: Floats) -> tuple[Floats, Floats]:
        moved[components] = points
        totals, gradient = block.scorer.with_gradient(allocations, parameters)
        values = np.bincount(allocations, totals[:n], K) + totals[n:-1]
        return values[components], gradient[: matrix.size].reshape(matrix.shape)[components]

    return target


@quietly
def launch(block: OutcomeBlock, members: Integers, pair: Integers, merged: Floats) -> Floats:
    """Find the members' log odds between two fits, from a random push apart (Jain and Neal)."""
    allocations, matrix, d = block.space.allocations.copy(), merged.copy(), merged.shape[1]
    allocations[members] = pair[0]
    whole = newton.climb(conditional(block, allocations, matrix, pair[:1]), matrix[pair[:1]], 0)
    push = block.space.random.rng.standard_normal((1, d)) * np.sqrt(len(members) / d) / 4
    matrix[pair] = np.concatenate([whole.shifted(push), whole.shifted(-push)])
    for turn in range(_LAUNCH_ROUNDS + 1):
        first, second = block.tabulate(pair, matrix)[:, members]
        odds = np.clip(np.nan_to_num(second - first), -30, 30)
        sides = odds > (0 if turn else np.median(odds))
        if turn < _LAUNCH_ROUNDS:
            allocations[members] = pair[sides.astype(int)]
            target = conditional(block, allocations, matrix, pair)
            matrix[pair] = newton.climb(target, matrix[pair], 1).points
    return np.asarray(odds + np.log((sides.sum() + 1) / ((~sides).sum() + 1)))


class ParameterSearching(Searching):
    """Scores a partition by Laplace's method, and keeps the shared unknowns near their mode.

    A noise level that suits one wide cluster would hide all others. ``on_refit`` is called whenever
    the shared unknowns have been moved.
    """

    block: OutcomeBlock
    can_subsample = False

    def __init__(self, block: OutcomeBlock, on_refit: Call = lambda: None) -> None:
        super().__init__(block)
        self.on_refit = on_refit

    @quietly
    def _fit(self) -> newton.Quadratic:
        block = self.block
        target = conditional(block, self.space.allocations, block.matrix)
        return newton.climb(target, block.matrix.copy(), _THOROUGH_ROUNDS)

    def _shared_conditional(self) -> newton.Target:
        block, size = self.block, self.block.matrix.size
        parameters = block.with_matrix(block.matrix)

        def target(points: Floats) -> tuple[Floats, Floats]:
            parameters[size:] = points[0]
            totals, gradient = block.scorer.with_gradient(self.space.allocations, parameters)
            return totals.sum(keepdims=True), gradient[None, size:]

        return target

    @quietly
    def _fit_shared(self, rounds: int) -> None:
        shared = self.block.shared
        if shared.size:
            shared[...] = newton.climb(self._shared_conditional(), shared.copy(), rounds).points
        self.on_refit()

    def refitting(self) -> Stage:
        """Give a stage that now and then moves the shared unknowns uphill, in the search alone."""

        def refit() -> None:
            if self.space.searching and self.space.random.rng.random() < _REFITTING_SHARE:
                self._fit_shared(1)

        return Stage(refit, ("allocations",))

    def follow_partition(self, closely: bool) -> None:
        for _ in range(2 if self.block.shared.size else 1):
            np.copyto(self.block.matrix, self._fit().points, where=self.space.counts[:, None] > 0)
            self._fit_shared(_THOROUGH_ROUNDS)

    def halver(self) -> Callable[[Integers, int, int], Flags]:
        def halve(members: Integers, old: int, new: int) -> Flags:
            matrix = self.block.matrix
            matrix[new] = matrix[old]
            return launch(self.block, members, np.array([old, new]), matrix) > 0

        return halve

    def log_evidence(self) -> float:
        fit = self._fit()
        return self.block.density(matrix=fit.points) + float(fit.log_volume.sum())

    def merge_gains(self, first: Integers, second: Integers) -> Floats:
        fit = self._fit()
        covariances = fit.spread @ fit.spread.mT
        gaps = fit.points[first] - fit.points[second]
        both = covariances[first] + covariances[second]
        distances = (gaps[:, None, :] @ np.linalg.solve(both, gaps[..., None]))[:, 0, 0]
        return np.asarray(-(distances + np.linalg.slogdet(both)[1]) / 2)

    def price_of_cluster(self) -> float:
        return float(self.block.matrix.shape[1] * np.log(self.space.n_rows) / 2)
