"""Move parameters and weights together, with the allocations summed out.

Where clusters overlap, the allocations and the parameters pin each other down, and Gibbs draws
creep. This move takes some *active* components whose weights are above a threshold, and sums over
which of them each of their units is in. It proposes their parameters, their relative weights and
the shared parameters. A proposal that takes a weight below the threshold is rejected, so the way
back picks the same components.

Where they do better, the proposals are those that warm-up has `learned`. Otherwise they are scoring
steps.
"""

import math

import numpy as np
from numpy.random import Generator

from pymc_sparsemix.coupling.outcomes import learned
from pymc_sparsemix.coupling.outcomes.learned import Laws
from pymc_sparsemix.coupling.outcomes.state import Outcomes, effort
from pymc_sparsemix.coupling.outcomes.summed_density import (
    Summed,
    adopt,
    expand,
    is_allowed,
    log_density,
    log_density_given,
    new_summed,
    present_point,
)
from pymc_sparsemix.mixing.conditionals import SharedWeights, log_total
from pymc_sparsemix.numerics import newton
from pymc_sparsemix.numerics.jit import helper, kernel
from pymc_sparsemix.numerics.linalg import Floats
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.numerics.variates import (
    log_uniform,
    log_uniform_between,
    round_at_random,
    shuffle,
)
from pymc_sparsemix.sampler.partition import Partition
from pymc_sparsemix.sampler.scores import Scores

_LOWEST, _HIGHEST = 0.01, 0.1  # Each move draws its own threshold between these.
# Scoring steps in a sweep: one for this much overlap, as far as the budget goes. Few units need no
# more. Each achieves about this share of an independent draw.
_OVERLAP_PER_STEP, _ENTRIES_PER_SWEEP, _UNITS_PER_STEP = 0.03, 300_000, 100
_FEWEST_STEPS, _MOST_STEPS, _PROGRESS_OF_SCORING = 0.1, 4.0, 0.35
# Learned proposals go on until they have achieved so many independent draws, within bounds.
_WANTED_PROGRESS, _MOST_PROPOSALS, _TRIALS = 2.0, 16.0, 2.0
_NO_OVERLAP = 0.005
_SCORING_CHANCE = 0.03  # of a scoring step where learned proposals do better


@kernel
def list_heavy(
    random: Random, outcomes: Outcomes, weights: SharedWeights, others: Scores, percent: int
) -> None:
    """In so many ``percent`` of the sweeps, list the components that may become active.

    Their order is random. The other blocks add their scores next.
    """
    logs, n_live = weights.logs, 0
    if not outcomes.searching[0] and 100 * random.rng.random() < percent:
        least = log_total(logs) + math.log(_LOWEST)
        for k in range(len(logs)):
            if logs[k] > least:
                others.table[n_live].fill(0.0)
                others.live[n_live], n_live = k, n_live + 1
    others.n_live[0] = n_live
    shuffle(random.rng, others.live[:n_live], 0)


@kernel
def move_summed(
    random: Random,
    outcomes: Outcomes,
    partition: Partition,
    weights: SharedWeights,
    others: Scores,
    laws: Laws,
) -> None:
    """Make the move among those. The allocations must be drawn next."""
    rng, d, s, columns = random.rng, outcomes.matrix.shape[1], len(outcomes.shared), laws.columns
    least = log_total(weights.logs) + log_uniform_between(rng, _LOWEST, _HIGHEST)
    heavy, n = np.empty(others.n_live[0], np.int64), 0
    for place in range(len(heavy)):
        if weights.logs[others.live[place]] > least:
            heavy[n], n = place, n + 1
    chosen = heavy[: min(n, laws.most_active)]
    if not len(chosen) or (len(chosen) == 1 and not d + s):
        return
    tuning, is_learned = outcomes.tuning[0], False
    if n < len(laws.ages) and (tuning or laws.ages[n]):
        # A scoring step costs d + s + 1 proposals, and a series as many again to begin.
        progress = laws.progress[n] if laws.ages[n] else 0.0
        is_learned = progress * 1.5 * (d + s + 1) > _PROGRESS_OF_SCORING
        summed = new_summed(outcomes, partition, weights, others, chosen, columns, least)
        point = present_point(summed, outcomes, weights)
        if not laws.ages[n]:
            learned.begin(laws, n, point, expand(summed, outcomes, point)[0].spread[0])
        elif is_learned or tuning:  # If they do not pay, a few show whether they come to.
            in_order = learned.match(learned.moments_of(laws, n), point, n, len(columns))
            for place in range(n):
                in_order[place] = chosen[in_order[place]]
            summed = new_summed(outcomes, partition, weights, others, in_order, columns, least)
            wanted = effort(outcomes) * min(_WANTED_PROGRESS / progress, _MOST_PROPOSALS)
            length = round_at_random(rng, wanted if is_learned else _TRIALS)
            _walk(rng, summed, outcomes, partition, weights, laws, length)
    if is_learned:  # The parameters that those leave alone need this move as much as ever.
        mean = _SCORING_CHANCE + outcomes.overlap[0] * (len(columns) < d)
    else:
        mean = _scoring_steps(outcomes, len(chosen))
    length = round_at_random(rng, mean)
    if length:
        # These take the components in random order, since the law's depends on the parameters.
        summed = new_summed(outcomes, partition, weights, others, chosen, np.arange(d), least)
        _score(rng, summed, outcomes, weights, length)


@helper
def _height(
    summed: Summed, outcomes: Outcomes, partition: Partition, point: Floats, holds: bool
) -> tuple[float, Floats]:
    if holds:
        return log_density_given(summed, outcomes, partition, point), np.empty((0, 0))
    return log_density(summed, outcomes, point)


@helper
def _walk(
    rng: Generator,
    summed: Summed,
    outcomes: Outcomes,
    partition: Partition,
    weights: SharedWeights,
    laws: Laws,
    length: int,
) -> None:
    """Make learned proposals, for components that are in the law's order.

    Where the clusters lie apart, summing gains nothing, and the allocations are held.
    """
    n, tuning, holds = len(summed.active), outcomes.tuning[0], outcomes.overlap[0] < _NO_OVERLAP
    law, point = learned.moments_of(laws, n), present_point(summed, outcomes, weights)
    height, totals = _height(summed, outcomes, partition, point, holds)
    for _ in range(length):
        share, accepted = learned.draw_share(rng, laws, n), False
        moved, log_odds = learned.propose(rng, law, point, share)
        if is_allowed(summed, moved) and learned.is_in_order(law, moved, n, summed.d):
            new_height, new_totals = _height(summed, outcomes, partition, moved, holds)
            accepted = log_uniform(rng) < new_height - height - log_odds
            if accepted:
                point, height, totals = moved, new_height, new_totals
        if tuning:
            learned.note_proposal(laws, n, share, accepted)
    adopt(summed, outcomes, weights, point, totals)
    if tuning:
        learned.learn(laws, n, point)


@helper
def _score(
    rng: Generator, summed: Summed, outcomes: Outcomes, weights: SharedWeights, length: int
) -> None:
    """Make scoring steps."""
    here, totals = expand(summed, outcomes, present_point(summed, outcomes, weights))
    for _ in range(length):
        proposal = newton.propose(rng, here)
        if is_allowed(summed, proposal.points[0]):
            there, new_totals = expand(summed, outcomes, proposal.points[0])
            if newton.accepts(rng, here, there, proposal, 0):
                here, totals = there, new_totals
    adopt(summed, outcomes, weights, here.points[0], totals)


@helper
def _scoring_steps(outcomes: Outcomes, n_active: int) -> float:
    """Say how many scoring steps a sweep makes on average."""
    d, s, (n, q) = outcomes.matrix.shape[1], len(outcomes.shared), outcomes.effects.shape
    cost = (n_active + 1) * (d + s + 1) * outcomes.cost
    affordable = max(1.0, min(_ENTRIES_PER_SWEEP / cost, n / _UNITS_PER_STEP, _MOST_STEPS))
    # Effects pin the shared parameters down, also where the clusters lie apart.
    fewest = 1.0 if s and q else _FEWEST_STEPS
    return float(min(max(outcomes.overlap[0] / _OVERLAP_PER_STEP, fewest), affordable))
