"""The user's variables on the component dimension: sampled, and carried through splits and merges.

All proposals come from local normal approximations, and are accepted by the terms themselves.
"""

import numpy as np

from pymc_sparsemix.coupling.outcomes.block import OutcomeBlock, OutcomeSplitting
from pymc_sparsemix.coupling.outcomes.fitting import (
    ParameterSearching,
    conditional,
    launch,
    quietly,
)
from pymc_sparsemix.numerics import newton
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.program import Call
from pymc_sparsemix.sampler.block import Splitting, Stage

_DEGREES = 10.0  # of freedom of a proposal, whose tails must cover the target's
_ROUNDS = 6


class UserParameters(OutcomeBlock):
    """An `OutcomeBlock` that draws its ``matrix`` by Metropolis-Hastings."""

    def parameters(self) -> list[Stage]:
        draw = self.now_and_then(self.unless_renewed(self._draw))
        return [*super().parameters(), Stage(draw, ("carried",))]

    @quietly
    def _draw(self) -> None:
        target = conditional(self, self.space.allocations, self.matrix)
        self.matrix[...] = newton.metropolis(target, self.matrix.copy(), self.space.random.rng)

    def splitting(self) -> Splitting:
        return _Splitting(self)

    def searching(self) -> ParameterSearching:
        return ParameterSearching(self)


class _Splitting(OutcomeSplitting):
    """Proposes new parameters for the pair, as the ``candidate``."""

    def __init__(self, block: UserParameters) -> None:
        super().__init__(block)
        self.candidate = block.matrix.copy()

    def log_odds(self, members: Integers) -> Floats:
        move = self.space.move
        merged = self.block.matrix if move.splitting[0] else self.candidate
        odds = launch(self.block, members, move.pair, merged)
        return odds if odds[1] > odds[0] else -odds

    def _fit_pair(self, allocations: Integers, matrix: Floats, splitting: bool) -> newton.Quadratic:
        """Approximate the pair's conditional after a move, by way of the state before it alone."""
        pair = self.space.move.pair
        start = matrix[pair[[0, 0]]] if splitting else matrix[pair]
        return newton.climb(conditional(self.block, allocations, matrix, pair), start, _ROUNDS)

    @quietly
    def change(self, allocations: Integers) -> float:
        block, space, rng = self.block, self.space, self.space.random.rng
        pair, splitting = space.move.pair, bool(space.move.splitting[0])
        forth = self._fit_pair(allocations, block.matrix, splitting)
        white = rng.standard_normal(forth.points.shape)
        white /= np.sqrt(rng.chisquare(_DEGREES, (2, 1)) / _DEGREES)
        self.candidate[...] = block.matrix
        self.candidate[pair] = forth.shifted(white)
        change: float = block.density(allocations, self.candidate) - block.density()
        if not change > -np.inf:
            return -np.inf
        if space.searching:  # The present state is then near enough to that fit's mode.
            target = conditional(block, space.allocations, block.matrix, pair)
            back = newton.climb(target, block.matrix[pair], 1)
        else:
            back = self._fit_pair(space.allocations, self.candidate, not splitting)
        change += _log_proposal(back, back.whitened(block.matrix[pair]))
        return change - _log_proposal(forth, white)

    def adopt(self) -> list[Call]:
        return [lambda: np.copyto(self.block.matrix, self.candidate)]

    def redraw(self) -> list[Stage]:
        return [*super().redraw(), self.block.searching().refitting()]


def _log_proposal(fit: newton.Quadratic, white: Floats) -> float:
    """Compute the log density of Student-t proposals, less a constant."""
    power, squares = (_DEGREES + white.shape[1]) / 2, np.square(white).sum(axis=1)
    return -float(np.sum(fit.log_volume + power * np.log1p(squares / _DEGREES)))
