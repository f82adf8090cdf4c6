"""The conditionals of the weights η and of their Dirichlet parameter e0, as kernels."""

import math

import numpy as np

from pymc_sparsemix.numerics.jit import helper, kernel, leaf
from pymc_sparsemix.numerics.linalg import Flags, Floats
from pymc_sparsemix.numerics.structs import Random, Struct
from pymc_sparsemix.numerics.variates import log_gamma_variate, log_uniform, random_step
from pymc_sparsemix.sampler.allocations import NEGLIGIBLE
from pymc_sparsemix.sampler.block import Space
from pymc_sparsemix.sampler.move import Move
from pymc_sparsemix.sampler.partition import Partition, Scores

_BEST_ACCEPTANCE = 0.44  # of a random walk in one dimension


class SharedWeights(Struct):
    """Weights that all rows share. Other folders use only ``logs``, or call this module."""

    logs: Floats  # (K,), log η up to a constant
    log_e0: Floats  # (1,)
    a: float  # of the hyperprior of e0
    reward: float  # a log prior factor for each filled component; vast, if none may be empty
    walk: Floats  # (2,), the step of the random walk on log e0, and how often it was tuned
    tuning: Flags  # (1,)


def new_weights(space: Space, a: float, reward: float) -> SharedWeights:
    """Make equal weights."""
    K = space.mixture.K
    return SharedWeights(
        logs=np.full(K, -np.log(K)),
        log_e0=np.zeros(1),
        a=a,
        reward=reward,
        walk=np.array([0.5, 0.0]),
        tuning=space.tuning,
    )


@leaf
def log_total(logs: Floats) -> float:
    """Compute log Σ exp(logs)."""
    best, mass = logs[0], 0.0
    for value in logs:
        best = max(best, value)
    for value in logs:
        mass += math.exp(value - best)
    return best + math.log(mass)


@leaf
def normalise_logs(logs: Floats) -> None:
    """Make the weights add up to 1."""
    shift = log_total(logs)
    for k in range(len(logs)):
        logs[k] -= shift


@kernel
def draw_weights(random: Random, weights: SharedWeights, partition: Partition) -> None:
    """Step 1a: η ~ Dir(e0 + N_1, ..., e0 + N_K), drawn and kept as logarithms."""
    logs, rng, counts, e0 = weights.logs, random.rng, partition.counts, math.exp(weights.log_e0[0])
    for k in range(len(logs)):
        logs[k] = log_gamma_variate(rng, e0 + counts[k])
    normalise_logs(logs)


@leaf
def _log_e0_prior(e0: float, a: float, K: int) -> float:
    """Eq. 3, as a density of log e0."""
    return a * (math.log(e0) - K * e0)


@leaf
def _log_e0_given_weights(log_e0: float, a: float, K: int, log_product: float) -> float:
    e0 = math.exp(log_e0)
    return _log_e0_prior(e0, a, K) + math.lgamma(K * e0) - K * math.lgamma(e0) + e0 * log_product


@kernel
def draw_e0(random: Random, weights: SharedWeights) -> None:
    """Step 3b: a random walk on log e0 for eq. 10, whose step is tuned during warm-up."""
    K = len(weights.logs)
    shift = log_total(weights.logs)
    walk = weights.walk
    current = weights.log_e0[0]
    log_product = 0.0
    for value in weights.logs:
        log_product += value - shift
    proposal = current + walk[0] * random.rng.standard_normal()
    gain = _log_e0_given_weights(proposal, weights.a, K, log_product)
    gain -= _log_e0_given_weights(current, weights.a, K, log_product)
    accepted = log_uniform(random.rng) < gain
    if accepted:
        weights.log_e0[0] = proposal
    if weights.tuning[0]:
        walk[1] += 1
        walk[0] *= math.exp((accepted - _BEST_ACCEPTANCE) / math.sqrt(walk[1]))


@helper
def _log_e0_given_counts(log_e0: float, a: float, partition: Partition) -> float:
    K, e0 = len(partition.counts), math.exp(log_e0)
    result = _log_e0_prior(e0, a, K) + math.lgamma(K * e0) - math.lgamma(K * e0 + partition.n_rows)
    for n in partition.counts:
        if n:
            result += math.lgamma(n + e0) - math.lgamma(e0)
    return result


@kernel
def draw_e0_collapsed(random: Random, weights: SharedWeights, partition: Partition) -> None:
    """Walk on log e0 with the weights integrated out; they must be drawn afterwards."""
    current = _log_e0_given_counts(weights.log_e0[0], weights.a, partition)
    for _ in range(4):
        proposal = weights.log_e0[0] + random_step(random.rng)
        proposed = _log_e0_given_counts(proposal, weights.a, partition)
        if log_uniform(random.rng) < proposed - current:
            weights.log_e0[0], current = proposal, proposed


@kernel
def weigh_sizes(move: Move, weights: SharedWeights) -> None:
    """Add the partition's prior ratio, with the weights integrated out."""
    e0, first, second = math.exp(weights.log_e0[0]), move.sizes[0], move.sizes[1]
    apart = math.lgamma(first + e0) + math.lgamma(second + e0)
    move.split_over_merged[0] += apart - math.lgamma(first + second + e0) - math.lgamma(e0)
    move.split_over_merged[0] += weights.reward


@helper
def log_odds_of_joining(weights: SharedWeights, most: int) -> Floats:
    """Give a row's prior log odds of joining 0 to ``most`` others, with the weights summed out."""
    e0, odds = math.exp(weights.log_e0[0]), np.empty(most + 1)
    for n in range(most + 1):
        odds[n] = math.log(n + e0)
    odds[0] += weights.reward
    return odds


@helper
def share_power(weights: SharedWeights) -> float:
    """Give the power of each share in the prior of how some components divide their weight.

    As a density of their log ratios, that prior is the product of the shares to this power.
    """
    return math.exp(weights.log_e0[0])


@kernel
def begin_scores(weights: SharedWeights, partition: Partition, scores: Scores) -> None:
    """List the filled components and those of some weight, and set their scores to log η."""
    logs, heaviest, n_live = weights.logs, -np.inf, 0
    for value in logs:
        heaviest = max(heaviest, value)
    for k, n in enumerate(partition.counts):
        if n or logs[k] > heaviest - NEGLIGIBLE:
            scores.table[n_live].fill(logs[k])
            scores.live[n_live] = k
            n_live += 1
    scores.n_live[0] = n_live
