"""Move parameters and weights together, with the allocations summed out.

Where clusters overlap, the allocations and the parameters pin each other down, and Gibbs draws
creep. This move takes some *active* components whose weights are above a threshold, and sums over
which of them each of their units is in. It proposes their parameters, their relative weights and
the shared parameters. A proposal that takes a weight below the threshold is rejected, so the way
back picks the same components.

Where they do better, the proposals are those that warm-up has `learned`. Otherwise they are scoring
steps, whose matrix is the outer product of the units' gradients, plus the priors' curvature.
"""

from typing import TYPE_CHECKING

import numpy as np

from pymc_sparsemix.coupling.laplace import OPEN
from pymc_sparsemix.coupling.outcomes.learned import Law
from pymc_sparsemix.coupling.outcomes.sums import log_mixture
from pymc_sparsemix.numerics import newton
from pymc_sparsemix.numerics.lanes import padded
from pymc_sparsemix.numerics.linalg import Floats, Integers

if TYPE_CHECKING:
    from pymc_sparsemix.coupling.outcomes.block import OutcomeBlock

_LOG_THRESHOLDS = np.log([0.01, 0.1])  # Each move draws its own between these.
# Scoring steps in a sweep: one for this much overlap, as far as the budget goes. Few units need no
# more. Each achieves about this share of an independent draw.
_OVERLAP_PER_STEP, _ENTRIES_PER_SWEEP, _UNITS_PER_STEP = 0.03, 300_000, 100
_FEWEST_STEPS, _MOST_STEPS, _PROGRESS_OF_SCORING = 0.1, 4, 0.35
# Learned proposals go on until they have achieved so many independent draws, within bounds.
_WANTED_PROGRESS, _MOST_PROPOSALS, _TRIALS = 2.0, 16, 2.0
_SCORING_CHANCE = 0.03  # of a scoring step where learned proposals do better


@np.errstate(all="ignore")  # A proposal far out has no density, and is rejected.
def move_summed(block: "OutcomeBlock") -> None:
    """Make the move. The allocations must be drawn next."""
    space, (d, s) = block.space, (block.matrix.shape[1], block.shared.size)
    rng, logs, tuning = space.random.rng, space.weights.log_weights()[:, 0], bool(space.tuning[0])
    least = np.logaddexp.reduce(logs) + rng.uniform(*_LOG_THRESHOLDS)
    heavy = rng.permutation(np.flatnonzero(logs > least))
    active, law = heavy[: block.learned.most_active], block.learned.get(len(heavy))
    if not len(active) or (len(active) == 1 and not d + s):
        return
    is_learned, columns = False, block.learned.columns
    if law and law.age[0]:
        # A scoring step costs d + s + 1 proposals, and a series as many again to begin.
        is_learned = law.progress[0] * 1.5 * (d + s + 1) > _PROGRESS_OF_SCORING
        if is_learned or tuning:
            in_order = active[law.order(block.matrix[active[:, None], columns])]
            _walk(_Summed(block, in_order, least, columns), law, is_learned)
    elif law and tuning:
        target = _Summed(block, active, least, columns)
        law.begin(target.expand(target.present()[None]))
    if is_learned:  # The parameters that those leave alone need this move as much as ever.
        mean = _SCORING_CHANCE + block.overlap[0] * (len(columns) < d)
    else:
        mean = _scoring_steps(block, len(active))
    if n_steps := int(mean + rng.random()):
        # These take the components in random order, since the law's depends on the parameters.
        _score(_Summed(block, active, least, np.arange(d)), n_steps)


def _walk(target: "_Summed", law: Law, is_learned: bool) -> None:
    """Make learned proposals; if they do not pay, only a few, to see whether they come to."""
    space, start = target.block.space, target.present()
    rng, tuning = space.random.rng, bool(space.tuning[0])
    wanted = _TRIALS
    if is_learned:
        wanted = target.block.effort * min(_WANTED_PROGRESS / law.progress[0], _MOST_PROPOSALS)
    point = law.walk(target.density, start, int(wanted + rng.random()), rng, tuning)
    if point is not start:
        target.adopt(point)
    if tuning:
        law.learn(point)


def _score(target: "_Summed", n_steps: int) -> None:
    """Make scoring steps."""
    start = here = target.expand(target.present()[None])
    for _ in range(n_steps):
        there, accepted = newton.propose(target.expand, here, target.block.space.random.rng)
        here = there if accepted[0] else here
    if here is not start:
        target.adopt(here.points[0])


def _scoring_steps(block: "OutcomeBlock", n_active: int) -> float:
    """Say how many scoring steps a sweep makes on average."""
    d, s = block.matrix.shape[1], block.shared.size
    cost = (n_active + 1) * (d + s + 1) * block.terms.cost
    affordable = max(1, min(_ENTRIES_PER_SWEEP / cost, block.n / _UNITS_PER_STEP, _MOST_STEPS))
    # Effects pin the shared parameters down, also where the clusters lie apart.
    fewest = 1 if s and block.terms.effects.width else _FEWEST_STEPS
    return float(min(max(block.overlap[0] / _OVERLAP_PER_STEP, fewest), affordable))


class _Summed:
    """The posterior of the active components' parameters, the shared ones and the log ratios.

    Of the first it takes only some ``columns``.
    """

    def __init__(
        self, block: "OutcomeBlock", active: Integers, least: float, columns: Integers
    ) -> None:
        self.block, self.active, self.least, space = block, active, least, block.space
        self.n, self.d, self.s = space.n_rows, len(columns), block.shared.size
        self.logs = space.weights.log_weights()[active, 0]
        self.log_mass = np.logaddexp.reduce(self.logs)

        is_member = (space.allocations == active[:, None]).any(axis=0)
        self.members, self.others = np.flatnonzero(is_member), np.flatnonzero(~is_member)
        self.allocations = np.where(is_member, OPEN, space.allocations)
        scores, known = np.zeros((len(active), padded(self.n))), space.partition.known
        for other in space.blocks:
            if other is not block:
                other.add_scores(active, scores)
        # The other units score alike in every pass, so they get their score and log Σ shares = 0.
        is_barred = (known >= 0) & (known != active[:, None])
        self.offsets = np.where(is_barred, -np.inf, scores[:, : self.n])
        self.offsets[:, self.others] = 0

        own = (active[:, None] * block.matrix.shape[1] + columns).ravel()
        self.places = np.concatenate([own, block.matrix.size + np.arange(self.s)])
        self.n_own, self.parameters = len(own), block.unknowns.copy()

    def present(self) -> Floats:
        ratios = self.logs[1:] - self.logs[0]
        return np.concatenate([self.block.unknowns[self.places], ratios])

    def _log_shares(self, point: Floats) -> Floats:
        ratios = np.concatenate([[0.0], point[len(self.places) :]])
        return np.asarray(ratios - np.logaddexp.reduce(ratios))

    def adopt(self, point: Floats) -> None:
        self.block.unknowns[self.places] = point[: len(self.places)]
        self.block.space.weights.shared.logs[self.active] = self.log_mass + self._log_shares(point)

    def _density(self, totals: Floats, log_shares: Floats) -> float:
        if not log_shares.min() + self.log_mass > self.least:
            return -np.inf
        density = log_mixture(totals, self.offsets, log_shares) + totals[0, self.n :].sum()
        return float(density + self.block.space.weights.prior_of_shares(log_shares)[0])

    def density(self, point: Floats) -> float:
        """Give the log density at a point."""
        self.parameters[self.places] = point[: len(self.places)]
        totals = self.block.scorer.table(self.active, self.parameters, self.allocations)
        return self._density(totals, self._log_shares(point))

    def _shifted(self, values: Floats, steps: Floats) -> tuple[Floats, Floats]:
        """Give the totals (component, pass, :), and the sign of each component's steps.

        The first pass is at the values. Each other one shifts a shared parameter, or one parameter
        of all components. The second component steps back, which shows the priors' curvature.
        """
        n_active, passes = len(self.active), np.arange(self.d + self.s) + 1
        components, n_passes = np.resize(self.active, max(n_active, 2)), len(passes) + 1
        passes = np.concatenate([np.tile(passes[: self.d], n_active), passes[self.d :]])
        signs = np.where(np.arange(len(components)) == 1, -1.0, 1.0)
        self.parameters[self.places] = values
        settings = np.tile(self.parameters, (len(components), n_passes, 1))
        settings[:, passes, self.places] += signs[:, None] * steps
        in_turn = settings.reshape(len(components) * n_passes, -1)
        totals = self.block.scorer.table(components.repeat(n_passes), in_turn, self.allocations)
        return totals.reshape(len(components), n_passes, -1), signs[:n_active]

    def _by_coordinate(self, totals: Floats) -> Floats:
        """Give the change of the priors that each coordinate's shift makes, from (pass, :)."""
        changes = totals[:, self.n :] - totals[0, self.n :]
        own = changes[1 : 1 + self.d, self.active].T.ravel()
        return np.concatenate([own, changes[1 + self.d :].sum(axis=1)])

    def expand(self, points: Floats) -> newton.Quadratic:
        """Give the density at a point, with its gradient and the matrix of the scoring step."""
        values, log_shares = points[0, : len(self.places)], self._log_shares(points[0])
        steps, d = newton.steps_for(values), self.d
        totals, signs = self._shifted(values, steps)
        density = self._density(np.ascontiguousarray(totals[:, 0]), log_shares)

        own_scores = totals[: len(signs)].take(self.members, axis=-1)
        scores = own_scores[:, 0] + self.offsets[:, self.members] + log_shares[:, None]
        chances = np.exp(scores - scores.max(axis=0))
        chances /= chances.sum(axis=0)
        changes = (own_scores[:, 1:] - own_scores[:, :1]) * (signs[:, None] * chances)[:, None]
        changes[~np.isfinite(changes)] = 0
        of_own = changes[:, :d].reshape(self.n_own, len(self.members))
        by_unit = np.vstack([of_own, changes[:, d:].sum(axis=0)]) / steps[:, None]
        by_unit = np.vstack([by_unit, chances[1:] - np.exp(log_shares[1:, None])])

        up, down = self._by_coordinate(totals[0]), self._by_coordinate(totals[1])
        slopes, rest = (up - down) / (2 * steps), totals[0][:, self.others].sum(axis=1)
        slopes[self.n_own :] += (rest[1 + d :] - rest[0]) / steps[self.n_own :]
        of_weights = self.block.space.weights.prior_of_shares(log_shares)
        gradient = by_unit.sum(axis=1) + np.concatenate([slopes, of_weights[1][1:]])
        curvatures = np.concatenate([np.abs(up + down) / steps**2, of_weights[2][1:]])
        matrix = by_unit @ by_unit.T + np.diag(curvatures)
        at = np.array([density]), gradient[None]
        return newton.approximate(points, at, matrix[None], newton.usual_reach(len(gradient)))
