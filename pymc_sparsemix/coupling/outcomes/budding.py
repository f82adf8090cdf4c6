"""Split and merge components by their parameters and weights, with all allocations summed out.

Where each unit says little about its class, no division of the units is likely enough for the usual
split or merge. Here a heavy component shares its weight with a light one, and the two part about
their weighted mean, as in Richardson and Green (1997). The light one's parameters are all but a
draw from their prior, and give the direction: the pair ends up a random fraction of that way apart.
A merge undoes this. So no fit is needed, and an attempt costs two passes through the terms at most.
"""

import math

import numpy as np
from numpy.random import Generator

from pymc_sparsemix.coupling.outcomes.state import (
    Outcomes,
    effort,
    keep,
    matrix_in,
    score_all,
    tabulate,
)
from pymc_sparsemix.coupling.outcomes.sums import bar_given_classes, log_mixture
from pymc_sparsemix.mixing.conditionals import SharedWeights, log_total, share_power
from pymc_sparsemix.numerics.jit import helper, kernel, leaf
from pymc_sparsemix.numerics.linalg import Floats, Integers, copy, sum_of
from pymc_sparsemix.numerics.special import log_sigmoid
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.numerics.variates import (
    log_uniform,
    log_uniform_between,
    round_at_random,
    shuffle,
)
from pymc_sparsemix.sampler.allocations import NEGLIGIBLE
from pymc_sparsemix.sampler.partition import Partition

_LOWEST, _HIGHEST = 0.002, 0.05  # bounds on the threshold between light and heavy of a series
_LEAST_FRACTION = 0.05
_ENTRIES_PER_SERIES, _UNITS_PER_ATTEMPT = 30_000, 40
_MUCH_OVERLAP = 0.1
# A series is longer or shorter, within bounds, as warm-up finds more or fewer accepted than this.
_FAIR_ACCEPTANCE, _LEAST_FACTOR, _MOST_FACTOR = 0.003, 0.2, 3.0


@helper
def _pick_pair(rng: Generator, logs: Floats, least: float, splitting: bool) -> tuple[int, int, int]:
    """Pick a heavy component, and a light or another heavy one, or -1. Count the heavy ones."""
    order, first, second, n_heavy = np.arange(len(logs)), -1, -1, 0
    shuffle(rng, order, 0)
    for k in order:
        is_heavy = logs[k] > least
        n_heavy += is_heavy
        if is_heavy and first < 0:
            first = int(k)
        elif is_heavy != splitting and second < 0:
            second = int(k)
    return first, second, n_heavy


@leaf
def _share_weight(
    rng: Generator, logs: Floats, least: float, power: float, pair: tuple[int, int], splitting: bool
) -> tuple[float, float]:
    """Divide the pair's weight anew. Give the second's share when split, and the split's log odds.

    The second's log odds are uniform within a bound when split, and exponential below it.
    """
    first, second = pair
    present = logs[second] - logs[first]
    log_mass = logs[first] - log_sigmoid(-present)
    if log_mass <= least + math.log(2):
        return np.nan, np.nan
    bound = math.log(math.expm1(log_mass - least))
    apart = bound * (2 * rng.random() - 1) if splitting else present
    together = present if splitting else -bound - rng.standard_exponential() / power
    new = apart if splitting else together
    logs[first], logs[second] = log_mass + log_sigmoid(-new), log_mass + log_sigmoid(new)
    prior = log_sigmoid(apart) + log_sigmoid(-apart)
    prior -= log_sigmoid(together) + log_sigmoid(-together)
    log_odds = power * (prior + together + bound) + math.log(power * 2 * bound)
    return math.exp(log_sigmoid(apart)), log_odds


@leaf
def _part_or_join(
    rng: Generator, first: Floats, second: Floats, share: float, splitting: bool
) -> float:
    """Move the pair's parameters, and give the log Jacobian of the split."""
    log_jacobian = 0.0
    for j in range(len(first)):
        fraction, gap = _LEAST_FRACTION ** rng.random(), second[j] - first[j]
        log_jacobian += math.log(fraction)
        first[j] += -share * fraction * gap if splitting else share * gap
        second[j] = first[j] + (fraction * gap if splitting else gap / fraction)
    return log_jacobian


@helper
def _live(logs: Floats, lightest: float) -> tuple[Integers, Floats]:
    """List the components that a unit could be in, and rule out the others' weights."""
    live, kept, n_live = np.empty(len(logs), np.int64), logs.copy(), 0
    for k in range(len(logs)):
        if logs[k] > lightest:
            live[n_live], n_live = k, n_live + 1
        else:
            kept[k] = -np.inf
    return live[:n_live], kept


@helper
def attempt_series(
    rng: Generator, outcomes: Outcomes, partition: Partition, weights: SharedWeights, length: int
) -> int:
    """Propose splits and merges, each as often as the other. Count those that are accepted."""
    logs, table, (K, n) = weights.logs, outcomes.table, (len(weights.logs), partition.n_rows)
    least = log_total(logs) + log_uniform_between(rng, _LOWEST, _HIGHEST)
    lightest, offsets = log_total(logs) - NEGLIGIBLE, np.zeros(table.shape)
    bar_given_classes(partition, np.arange(K), offsets)
    live, live_logs = _live(logs, lightest)
    tabulate(outcomes, live)
    present, trial = log_mixture(table, offsets, live_logs, n) + outcomes.priors[0], table.copy()
    n_accepted = 0
    for _ in range(length):
        splitting, new_logs, parameters = rng.random() < 0.5, logs.copy(), outcomes.unknowns.copy()
        first, second, n_heavy = _pick_pair(rng, logs, least, splitting)
        if first < 0 or second < 0:
            continue
        pair, matrix = (first, second), matrix_in(outcomes, parameters)
        share, log_odds = _share_weight(rng, new_logs, least, share_power(weights), pair, splitting)
        if math.isnan(share):
            continue
        n_merged = n_heavy - (not splitting)
        log_odds += math.log((K - n_merged) / (n_merged + 1))
        log_odds += _part_or_join(rng, matrix[first], matrix[second], share, splitting)
        live_logs = _live(new_logs, lightest)[1]
        scored = np.array(pair)[: 1 + (live_logs[second] > -np.inf)]
        for k in scored:
            copy(score_all(outcomes, k, parameters), trial[k])
        proposed = log_mixture(trial, offsets, live_logs, n) + sum_of(trial[first, n : n + K + 1])
        if log_uniform(rng) < proposed - present + (log_odds if splitting else -log_odds):
            present, n_accepted = proposed, n_accepted + 1
            copy(parameters, outcomes.unknowns)
            copy(new_logs, logs)
            for k in scored:
                keep(outcomes, k, trial[k])
        else:
            for k in scored:
                copy(table[k], trial[k])
    return n_accepted


@kernel
def bud(
    random: Random, outcomes: Outcomes, partition: Partition, weights: SharedWeights, percent: int
) -> None:
    """Make as many attempts as the terms can afford, or fewer if the clusters lie apart.

    That happens in so many ``percent`` of the sweeps. The allocations must be drawn next.
    """
    if outcomes.searching[0] or 100 * random.rng.random() >= percent:
        return
    most = min(_ENTRIES_PER_SERIES / outcomes.cost, 1 + partition.n_rows / _UNITS_PER_ATTEMPT)
    mean = effort(outcomes) * most * min(1.0, outcomes.overlap[0] / _MUCH_OVERLAP) ** 2
    buds = outcomes.buds
    factor = (buds[1] + 1) / (_FAIR_ACCEPTANCE * buds[0] + 1)
    length = round_at_random(random.rng, mean * min(max(factor, _LEAST_FACTOR), _MOST_FACTOR))
    if length:
        n_accepted = attempt_series(random.rng, outcomes, partition, weights, length)
        if outcomes.tuning[0]:
            buds[0], buds[1] = buds[0] + length, buds[1] + n_accepted
