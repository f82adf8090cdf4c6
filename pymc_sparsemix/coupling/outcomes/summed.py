"""Move parameters and weights together, with the allocations summed out.

Where clusters overlap, the allocations and the parameters pin each other down, and Gibbs draws
creep. This move takes some *active* components whose weights are above a threshold, and sums over
which of them each of their units is in. It proposes their parameters, their relative weights and
the shared parameters by a scoring step. The step's matrix is the outer product of the units'
gradients, plus the priors' curvature. A proposal that takes a weight below the threshold is
rejected, so the way back picks the same components.
"""

from typing import TYPE_CHECKING

import numpy as np

from pymc_sparsemix.coupling.laplace import AS_ALLOCATED
from pymc_sparsemix.numerics import newton
from pymc_sparsemix.numerics.lanes import padded
from pymc_sparsemix.numerics.linalg import Floats, Integers

if TYPE_CHECKING:
    from pymc_sparsemix.coupling.outcomes.block import OutcomeBlock

_THRESHOLDS = 0.01, 0.1  # Each move draws its own between these.
_MOST_COORDINATES = 40  # of a proposal. With more, few would be accepted.
# Steps in a sweep: one for this much overlap, as far as the budget goes. Few units need no more.
_OVERLAP_PER_STEP, _ENTRIES_PER_SWEEP, _UNITS_PER_STEP = 0.03, 300_000, 100
_FEWEST_STEPS, _MOST_STEPS = 0.1, 4


@np.errstate(all="ignore")  # A proposal far out has no density, and is rejected.
def move_summed(block: "OutcomeBlock") -> None:
    """Make the move. The allocations must be drawn next."""
    rng, (d, s) = block.space.random.rng, (block.matrix.shape[1], block.shared.size)
    logs = block.space.weights.log_weights()[:, 0]
    least = np.logaddexp.reduce(logs) + rng.uniform(*np.log(_THRESHOLDS))
    active = rng.permutation(np.flatnonzero(logs > least))[: (_MOST_COORDINATES - s) // (d + 1)]
    if not len(active) or (len(active) == 1 and not d + s):
        return
    cost = (len(active) + 1) * (d + s + 1) * block.terms.cost
    affordable = max(1, min(_ENTRIES_PER_SWEEP / cost, block.n / _UNITS_PER_STEP, _MOST_STEPS))
    # Effects pin the shared parameters down, also where the clusters lie apart.
    fewest = 1 if s and block.terms.effects.width else _FEWEST_STEPS
    wanted = max(block.overlap[0] / _OVERLAP_PER_STEP, fewest)
    if not (n_steps := int(min(wanted, affordable) + rng.random())):
        return
    target = _Summed(block, active, least)
    start = here = target.expand(target.present())
    for _ in range(n_steps):
        there, accepted = newton.propose(target.expand, here, rng)
        here = there if accepted[0] else here
    if here is not start:
        target.adopt(here.points[0])


class _Summed:
    """The posterior of the active components' parameters, the shared ones and the log ratios."""

    def __init__(self, block: "OutcomeBlock", active: Integers, least: float) -> None:
        self.block, self.active, self.least, space = block, active, least, block.space
        self.n, self.d, self.s = space.n_rows, block.matrix.shape[1], block.shared.size
        self.logs = space.weights.log_weights()[active, 0]
        self.log_mass = np.logaddexp.reduce(self.logs)

        is_member = (space.allocations == active[:, None]).any(axis=0)
        self.members, self.others = np.flatnonzero(is_member), np.flatnonzero(~is_member)
        scores, known = np.zeros((len(active), padded(self.n))), space.partition.known
        for other in space.blocks:
            if other is not block:
                other.add_scores(active, scores)
        scores = np.where((known < 0) | (known == active[:, None]), scores[:, : self.n], -np.inf)
        self.other_scores = scores[:, self.members]

        # Where the coordinates lie among the block's parameters, and which pass shifts each. One
        # pass can shift a parameter of all components at once.
        own = (active[:, None] * self.d + np.arange(self.d)).ravel()
        self.places = np.concatenate([own, block.matrix.size + np.arange(self.s)])
        passes = np.arange(self.d + self.s) + 1
        self.passes = np.concatenate([np.tile(passes[: self.d], len(active)), passes[self.d :]])
        self.n_own, self.n_passes = len(own), len(passes) + 1
        self.components = np.repeat([*active, AS_ALLOCATED], self.n_passes)

    def present(self) -> Floats:
        ratios = self.logs[1:] - self.logs[0]
        return np.concatenate([self.block.unknowns[self.places], ratios])[None]

    def _log_shares(self, point: Floats) -> Floats:
        ratios = np.concatenate([[0.0], point[len(self.places) :]])
        return np.asarray(ratios - np.logaddexp.reduce(ratios))

    def adopt(self, point: Floats) -> None:
        self.block.unknowns[self.places] = point[: len(self.places)]
        self.block.space.weights.shared.logs[self.active] = self.log_mass + self._log_shares(point)

    def _evaluate(self, values: Floats, steps: Floats) -> tuple[Floats, Floats]:
        """Give the totals a step ahead (component, pass, :), and as allocated a step back."""
        block, shape = self.block, (len(self.active) + 1, self.n_passes)
        settings = np.empty((*shape, len(block.unknowns)))
        settings[...] = block.unknowns
        settings[..., self.places] = values
        settings[:-1, self.passes, self.places] += steps
        settings[-1, self.passes, self.places] -= steps
        in_turn = settings.reshape(len(self.components), -1)
        totals = block.scorer.table(self.components, in_turn, block.space.allocations)
        totals = totals.reshape(*shape, -1)
        return totals[:-1], totals[-1]

    def _by_coordinate(self, totals: Floats) -> Floats:
        """Give the change of the priors that each coordinate's shift makes, from (pass, :)."""
        changes = totals[:, self.n :] - totals[0, self.n :]
        own = changes[1 : 1 + self.d, self.active].T.ravel()
        return np.concatenate([own, changes[1 + self.d :].sum(axis=1)])

    def expand(self, points: Floats) -> newton.Quadratic:
        """Give the density at a point, with its gradient and the matrix of the scoring step."""
        values, log_shares = points[0, : len(self.places)], self._log_shares(points[0])
        steps, d = newton.steps_for(values), self.d
        ahead, behind = self._evaluate(values, steps)

        own_scores = ahead.take(self.members, axis=-1)
        scores = own_scores[:, 0] + self.other_scores + log_shares[:, None]
        best = scores.max(axis=0)
        chances = np.exp(scores - best)
        sums = chances.sum(axis=0)
        chances /= sums
        of_weights = self.block.space.weights.prior_of_shares(log_shares)
        rest = behind[:, self.others].sum(axis=1)
        density = np.sum(best + np.log(sums)) + rest[0] + behind[0, self.n :].sum() + of_weights[0]
        is_possible = density > -np.inf and log_shares.min() + self.log_mass > self.least

        changes = (own_scores[:, 1:] - own_scores[:, :1]) * chances[:, None]
        changes[~np.isfinite(changes)] = 0
        of_own = changes[:, :d].reshape(self.n_own, len(best))
        by_unit = np.vstack([of_own, changes[:, d:].sum(axis=0)]) / steps[:, None]
        by_unit = np.vstack([by_unit, chances[1:] - np.exp(log_shares[1:, None])])
        up, down = self._by_coordinate(ahead[0]), self._by_coordinate(behind)
        slopes = (up - down) / (2 * steps)
        slopes[self.n_own :] += (rest[0] - rest[1 + d :]) / steps[self.n_own :]
        gradient = by_unit.sum(axis=1) + np.concatenate([slopes, of_weights[1][1:]])
        curvatures = np.concatenate([np.abs(up + down) / steps**2, of_weights[2][1:]])
        matrix = by_unit @ by_unit.T + np.diag(curvatures)
        at = np.array([density if is_possible else -np.inf]), gradient[None]
        return newton.approximate(points, at, matrix[None], newton.usual_reach(len(gradient)))
