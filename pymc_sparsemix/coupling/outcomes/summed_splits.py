"""Split and merge components by their parameters and weights, with all allocations summed out.

Where each unit says little about its class, no division of the units is likely enough for the usual
split or merge. Here a heavy component shares its weight with a light one, and the two part about
their weighted mean, as in Richardson and Green (1997). The light one's parameters are nearly a
draw from their prior, and give the direction: the pair ends up a random fraction of that way apart.
A merge undoes this. So no fit is needed, and an attempt costs two passes through the terms at most.
"""

import math

import numpy as np
from numpy.random import Generator

from pymc_sparsemix.coupling.hamiltonian.tuning import Hamiltonian, overlaps
from pymc_sparsemix.coupling.outcomes.state import LONGEST_JUMP, Outcomes, matrix_in, score_all
from pymc_sparsemix.mixing.conditionals import SharedWeights, log_total, share_power
from pymc_sparsemix.numerics.categories import normalise
from pymc_sparsemix.numerics.jit import helper, kernel, leaf
from pymc_sparsemix.numerics.lanes import padded
from pymc_sparsemix.numerics.linalg import Floats, copy, sum_of
from pymc_sparsemix.numerics.special import log_sigmoid
from pymc_sparsemix.numerics.structs import Random, Struct, room
from pymc_sparsemix.numerics.variates import log_uniform, shuffle
from pymc_sparsemix.sampler.allocations import NEGLIGIBLE
from pymc_sparsemix.sampler.partition import Partition

_LOWEST, _HIGHEST = 0.002, 0.05  # bounds on the threshold between light and heavy of a series
_LEAST_FRACTION = 0.05
_ATTEMPTS = 12  # in a series
# Warm-up makes a series in every sweep if so many attempts are accepted, and else in fewer.
_FAIR_ACCEPTANCE, _LEAST_CHANCE = 0.005, 0.03


class Attempts(Struct):
    """How warm-up's attempts went."""

    tally: Floats = room(2)  # made and accepted


@helper
def _pick_pair(
    rng: Generator, logs: Floats, threshold: float, splitting: bool
) -> tuple[int, int, int]:
    """Pick a heavy component, and a light or another heavy one, or -1. Count the heavy ones."""
    order, first, second, n_heavy = np.arange(len(logs)), -1, -1, 0
    shuffle(rng, order, 0)
    for k in order:
        is_heavy = logs[k] > threshold
        n_heavy += is_heavy
        if is_heavy and first < 0:
            first = int(k)
        elif is_heavy != splitting and second < 0:
            second = int(k)
    return first, second, n_heavy


@leaf
def _share_weight(
    rng: Generator,
    logs: Floats,
    threshold: float,
    power: float,
    pair: tuple[int, int],
    splitting: bool,
) -> tuple[float, float]:
    """Divide the pair's weight anew. Give the second's share when split, and a log ratio.

    The logit of that share is proposed uniformly within ±bound for a split, where both are heavy,
    and exponentially below -bound for a merge. The ratio is that of the weights' prior over their
    proposal, split over merged.
    """
    first, second = pair
    present = logs[second] - logs[first]
    log_mass = logs[first] - log_sigmoid(-present)
    if log_mass <= threshold + math.log(2):
        return np.nan, np.nan
    bound = math.log(math.expm1(log_mass - threshold))
    apart = bound * (2 * rng.random() - 1) if splitting else present
    together = present if splitting else -bound - rng.standard_exponential() / power
    new = apart if splitting else together
    logs[first], logs[second] = log_mass + log_sigmoid(-new), log_mass + log_sigmoid(new)
    prior = log_sigmoid(apart) + log_sigmoid(-apart)
    prior -= log_sigmoid(together) + log_sigmoid(-together)
    log_ratio = power * (prior + together + bound) + math.log(power * 2 * bound)
    return math.exp(log_sigmoid(apart)), log_ratio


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
def _log_mixture(table: Floats, logs: Floats, negligible: float, partition: Partition) -> float:
    """Sum each unit's scores over the components that it could be in, and add up the logarithms."""
    n, known = partition.n_rows, partition.known
    scores, n_live = np.zeros((len(logs), padded(n))), 0
    for k in range(len(logs)):
        if logs[k] > negligible:
            for i in range(n):
                scores[n_live, i] = (
                    table[k, i] + logs[k] if known[i] < 0 or known[i] == k else -np.inf
                )
            n_live += 1
    return sum_of(normalise(scores[:n_live])[:n])


@helper
def _attempt_series(
    rng: Generator, outcomes: Outcomes, partition: Partition, weights: SharedWeights
) -> int:
    """Propose splits and merges, each as often as the other. Count those that are accepted."""
    logs, K, n = weights.logs, len(weights.logs), partition.n_rows
    threshold = log_total(logs) + math.log(_LOWEST) + rng.random() * math.log(_HIGHEST / _LOWEST)
    negligible, table, priors = log_total(logs) - NEGLIGIBLE, np.empty((K, n + K + 1)), 0.0
    for k in range(K):
        if logs[k] > negligible:
            copy(score_all(outcomes, k, outcomes.unknowns), table[k])
            priors = sum_of(table[k, n:])  # the same for every k
    present, n_accepted = _log_mixture(table, logs, negligible, partition) + priors, 0

    for _ in range(_ATTEMPTS):
        splitting, new_logs, parameters = rng.random() < 0.5, logs.copy(), outcomes.unknowns.copy()
        first, second, n_heavy = _pick_pair(rng, logs, threshold, splitting)
        if first < 0 or second < 0:
            continue
        pair, matrix = (first, second), matrix_in(outcomes, parameters)
        share, log_ratio = _share_weight(
            rng, new_logs, threshold, share_power(weights), pair, splitting
        )
        if math.isnan(share):
            continue
        n_merged = n_heavy - (not splitting)
        log_ratio += math.log((K - n_merged) / (n_merged + 1))
        log_ratio += _part_or_join(rng, matrix[first], matrix[second], share, splitting)

        trial = table.copy()
        for k in pair:
            if new_logs[k] > negligible:
                copy(score_all(outcomes, k, parameters), trial[k])
        new_priors = sum_of(trial[first, n:])
        if not abs(new_priors - priors) < LONGEST_JUMP:
            continue
        proposed = _log_mixture(trial, new_logs, negligible, partition) + new_priors
        if log_uniform(rng) < proposed - present + (log_ratio if splitting else -log_ratio):
            present, table, priors = proposed, trial, new_priors
            n_accepted += 1
            copy(parameters, outcomes.unknowns)
            copy(new_logs, logs)
    return n_accepted


@kernel
def split_or_merge(
    random: Random,
    outcomes: Outcomes,
    partition: Partition,
    weights: SharedWeights,
    hamiltonian: Hamiltonian,
    attempts: Attempts,
) -> None:
    """Now and then make a series, if the classes overlap. The allocations must be drawn next."""
    tally = attempts.tally
    chance = max((tally[1] + 1) / (_FAIR_ACCEPTANCE * tally[0] + 1), _LEAST_CHANCE)
    # Where some sweeps do without the dear Laplace fit, the series waits for those.
    is_costly = outcomes.refits[0] and outcomes.refit_chance < 1
    if overlaps(hamiltonian) and not is_costly and random.rng.random() < chance:
        n_accepted = _attempt_series(random.rng, outcomes, partition, weights)
        if outcomes.tuning[0]:
            tally[0] += _ATTEMPTS
            tally[1] += n_accepted
