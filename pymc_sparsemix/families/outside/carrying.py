"""The user's variables on the component dimension: sampled, and carried through splits and merges.

Given the allocations and everything else, the components' parameters are independent, so one
evaluation of the terms serves all components. Proposals come from local normal approximations.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_sparsemix.coupling.labels import totals_by
from pymc_sparsemix.families.outside.block import OutcomeBlock
from pymc_sparsemix.families.outside.outcomes import Evaluator, Outcomes
from pymc_sparsemix.numerics import newton
from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers
from pymc_sparsemix.numerics.program import Call
from pymc_sparsemix.sampler import split_merge
from pymc_sparsemix.sampler.block import Stage
from pymc_sparsemix.sampler.move import ACCEPTED, DIVIDING
from pymc_sparsemix.sampler.workspace import Workspace

_DEGREES = 10.0  # of freedom of a proposal, whose tails must cover the target's
_ROUNDS, _LAUNCH_ROUNDS, _THOROUGH_ROUNDS = 6, 3, 30
_REFITTING_SHARE = 0.25  # of the search's sweeps


class CarryingBlock(OutcomeBlock):
    """An `OutcomeBlock` whose ``matrix`` holds each component's parameters, unconstrained."""

    def __init__(self, outcomes: Outcomes, space: Workspace) -> None:
        super().__init__(outcomes, space)
        self.shared, self.candidate = np.zeros((1, outcomes.shared.width)), self.matrix.copy()
        self.views = outcomes.carried.views(self.matrix) | outcomes.shared.views(self.shared)

    def target(
        self, allocations: Integers, components: Any = slice(None), rest: Floats | None = None
    ) -> newton.Target:
        """Give the conditional densities of these components' parameters."""
        evaluate = self.evaluator()
        allocations, matrix = (
            allocations.astype(self.outcomes.dtype),
            (self.matrix if rest is None else rest).copy(),
        )
        groups = self.outcomes.structure.groups(allocations)

        def target(points: Floats) -> tuple[Floats, Floats]:
            matrix[components] = points
            entries, gradient = evaluate(allocations, matrix)
            return totals_by(groups, entries, self.K)[components], gradient[components]

        return target

    def parameters(self) -> list[Stage]:
        return [Stage(self._draw, ("carried",))]

    def collapsed(self) -> list[Stage]:
        return [*self.parameters(), Stage(self._refit_shared, ("allocations",))]

    @np.errstate(all="ignore")  # A proposal far out has no density, and is rejected.
    def _draw(self) -> None:
        rng, target = self.space.random.rng, self.target(self.space.allocations)
        self.matrix[...] = newton.metropolis(target, self.matrix.copy(), rng)[0]

    # Split-merge

    def _fit_pair(self, allocations: Integers, matrix: Floats, splitting: bool) -> newton.Quadratic:
        """Approximate the pair's conditional after a move, by way of the state before it alone."""
        pair = self.space.move.pair
        start = matrix[pair[[0, 0]]] if splitting else matrix[pair]
        return newton.climb(self.target(allocations, pair, matrix), start, _ROUNDS)

    @np.errstate(all="ignore")
    def log_ratio(self, allocations: Integers) -> float:
        space, rng, d = self.space, self.space.random.rng, self.matrix.shape[1]
        pair, splitting = space.move.pair, bool(space.move.splitting[0])
        forth = self._fit_pair(allocations, self.matrix, splitting)
        white = rng.standard_normal((2, d)) / np.sqrt(rng.chisquare(_DEGREES, (2, 1)) / _DEGREES)
        self.candidate[...] = self.matrix
        self.candidate[pair] = forth.shifted(white)
        gain = self.density(allocations, self.candidate) - self.density()
        if not gain > -np.inf:
            return -np.inf
        back = self._fit_pair(space.allocations, self.candidate, not splitting)
        return (
            gain
            + _log_proposal(back, back.whitened(self.matrix[pair]))
            - _log_proposal(forth, white)
        )

    def adopt(self) -> list[Call]:
        def adopt() -> None:
            if self.space.move.phase[0] == ACCEPTED:
                self.matrix[...] = self.candidate

        return [adopt]

    def divide(self, place: int) -> Call | None:
        def divide() -> None:
            move = self.space.move
            if move.phase[0] == DIVIDING and move.divider[0] == place:
                merged = self.matrix if move.splitting[0] else self.candidate
                odds = self._launch(split_merge.members_of(move), move.pair, merged)
                split_merge.divide_by_odds(self.space, odds if odds[1] > odds[0] else -odds)

        return divide

    @np.errstate(all="ignore")
    def _launch(self, members: Integers, pair: Integers, merged: Floats) -> Floats:
        """Find the members' log odds between two fits, from a random push apart (Jain and Neal)."""
        rng, allocations, matrix = (
            self.space.random.rng,
            self.space.allocations.copy(),
            merged.copy(),
        )
        allocations[members] = pair[0]
        whole = newton.climb(self.target(allocations, pair[:1], matrix), matrix[pair[:1]], 0)
        push = (
            rng.standard_normal((1, matrix.shape[1])) * np.sqrt(len(members) / matrix.shape[1]) / 4
        )
        matrix[pair] = np.concatenate([whole.shifted(push), whole.shifted(-push)])
        for turn in range(_LAUNCH_ROUNDS + 1):
            first, second = self.tabulate(pair, matrix)[:, members]
            odds = np.clip(np.nan_to_num(second - first), -30, 30)
            sides = odds > (0 if turn else np.median(odds))
            if turn < _LAUNCH_ROUNDS:
                allocations[members] = pair[sides.astype(int)]
                matrix[pair] = newton.climb(
                    self.target(allocations, pair, matrix), matrix[pair], 1
                ).points
        return np.asarray(odds + np.log((sides.sum() + 1) / ((~sides).sum() + 1)))

    # Warm-up

    def halver(self) -> Callable[[Integers, int, int], Flags]:
        def halve(members: Integers, old: int, new: int) -> Flags:
            self.matrix[new] = self.matrix[old]
            return self._launch(members, np.array([old, new]), self.matrix) > 0

        return halve

    @np.errstate(all="ignore")
    def _fit(self) -> newton.Quadratic:
        return newton.climb(
            self.target(self.space.allocations), self.matrix.copy(), _THOROUGH_ROUNDS
        )

    def follow_partition(self, closely: bool) -> None:
        for _ in range(2 if self.shared.size else 1):
            np.copyto(self.matrix, self._fit().points, where=self.space.counts[:, None] > 0)
            self._fit_shared(_THOROUGH_ROUNDS)

    def _shared_target(self) -> newton.Target:
        self.space.write()
        evaluate = self.outcomes.shared_reader.at(self.space.point)

        def target(points: Floats) -> tuple[Floats, Floats]:
            entries, gradient = evaluate(points)
            return np.fmax(entries.sum(keepdims=True), -np.inf), gradient

        return target

    @np.errstate(all="ignore")
    def _fit_shared(self, rounds: int) -> None:
        """Move to the mode. A noise level that suits one wide cluster would hide all others."""
        if not self.shared.size:
            return
        fit = newton.climb(self._shared_target(), self.shared.copy(), rounds)
        # Values that are all equal, as at PyMC's initial point, drive their spread to 0 for ever.
        if rounds < _THOROUGH_ROUNDS or fit.is_near_mode:
            self.shared[...] = fit.points

    def _refit_shared(self) -> None:
        if self.space.searching and self.space.random.rng.random() < _REFITTING_SHARE:
            self._fit_shared(1)

    def evaluator(self) -> Evaluator:
        self.space.point.update(
            {name: view.copy() for name, view in self.outcomes.shared.views(self.shared).items()}
        )
        return super().evaluator()

    def log_evidence(self) -> float:
        """Integrate out each component's parameters by Laplace's method."""
        fit = self._fit()
        return self.density(matrix=fit.points) + float(fit.log_volume.sum())

    def merge_gains(self, first: Integers, second: Integers) -> Floats:
        fit = self._fit()
        covariances, gaps = fit.spread @ fit.spread.mT, fit.points[first] - fit.points[second]
        both = covariances[first] + covariances[second]
        distances = (gaps[:, None, :] @ np.linalg.solve(both, gaps[..., None]))[:, 0, 0]
        return np.asarray(-(distances + np.linalg.slogdet(both)[1]) / 2)

    def price_of_cluster(self) -> float:
        return float(self.matrix.shape[1] * np.log(self.n) / 2)


def _log_proposal(fit: newton.Quadratic, white: Floats) -> float:
    """Compute the log density of Student-t proposals, less a constant."""
    power = (_DEGREES + white.shape[1]) / 2
    return -float(
        np.sum(fit.log_volume + power * np.log1p(np.square(white).sum(axis=1) / _DEGREES))
    )
