"""The weights η and their Dirichlet parameter e0."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_sparsemix.numerics.jit import helper, kernel, leaf
from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers
from pymc_sparsemix.numerics.program import Call, bind
from pymc_sparsemix.numerics.structs import Random, Struct
from pymc_sparsemix.numerics.variates import (
    log_gamma,
    log_gamma_variate,
    log_gamma_variates,
    log_uniform,
    random_step,
)
from pymc_sparsemix.sampler.block import Block, Stage
from pymc_sparsemix.sampler.move import WEIGHING, Move
from pymc_sparsemix.sampler.partition import Partition
from pymc_sparsemix.sampler.permutation import move_lines

if TYPE_CHECKING:
    from pymc_sparsemix.sampler.workspace import Workspace

_BEST_ACCEPTANCE = 0.44  # of a random walk in one dimension


class Weights(Struct):
    """The weights of K components, in the form that PyMC holds."""

    logs: Floats  # (K,), log η up to a constant
    log_e0: Floats  # (1,)
    a: float  # of the hyperprior of e0
    walk: Floats  # (2,), the step of the random walk on log e0, and how often it was tuned
    tuning: Flags  # (1,)


class SparseWeights(Block):
    """The sparse Dirichlet weights. To the sweep they are one more block, without columns."""

    def __init__(self, space: "Workspace") -> None:
        super().__init__(space)
        K, walk = space.declaration.K, np.array([0.5, 0.0])
        self.state = Weights(
            logs=np.full(K, -np.log(K)),
            log_e0=np.zeros(1),
            a=space.declaration.a,
            walk=walk,
            tuning=space.tuning,
        )
        self.views = {"weights": self.state.logs, "e0": self.state.log_e0.reshape(())}

    @property
    def e0(self) -> float:
        """The Dirichlet parameter."""
        return math.exp(self.state.log_e0[0])

    @property
    def memory(self) -> dict[str, Any]:
        return {"walk": self.state.walk}

    def parameters(self) -> list[Stage]:
        draw = bind(draw_weights, self.space.random, self.state, self.space.partition)
        return [Stage(draw, ("weights",), self._nudge)]

    def hyperparameters(self) -> list[Stage]:
        return [Stage(bind(draw_e0, self.space.random, self.state), ("e0",))]

    def collapsed(self) -> list[Stage]:
        walk = bind(draw_e0_collapsed, self.space.random, self.state, self.space.partition)
        return [Stage(walk, ("e0",)), *self.parameters()]

    def add_scores(self, components: Integers, scores: Floats) -> None:
        scores += self.state.logs[components, None]

    def permute(self) -> list[Call]:
        return [bind(permute_weights, self.state, self.space.partition)]

    def weigh(self) -> list[Call]:
        return [bind(weigh_sizes, self.space.move, self.state)]

    def _of_sizes(self, sizes: Integers) -> Floats:
        return np.asarray(log_gamma(sizes + self.e0) - math.lgamma(self.e0))

    def log_evidence(self) -> float:
        counts = self.space.counts
        return float(self._of_sizes(counts).sum() - math.lgamma(np.sum(counts == 0) + 1))

    def merge_gains(self, first: Integers, second: Integers) -> Floats:
        a, b = self.space.counts[first], self.space.counts[second]
        return self._of_sizes(a + b) - self._of_sizes(a) - self._of_sizes(b)

    def price_of_cluster(self) -> float:
        return max(0.0, -float(self.state.log_e0[0]))

    def _nudge(self, corrected: Any) -> None:
        """Renew a share of each gamma variate behind the Dirichlet conditional in turn."""
        rng, shapes = self.space.random.rng, self.e0 + self.space.counts
        new = np.sqrt(corrected.novelty(len(shapes))) * (1 - 1e-9)
        kept, lost, added = (
            log_gamma_variates(rng, shapes * share) for share in (1 - new, new, new)
        )
        logs = (
            corrected.value
            - np.logaddexp.reduce(corrected.value)
            + log_gamma_variates(rng, shapes.sum())
        )
        renewed = np.logaddexp(logs + kept - np.logaddexp(kept, lost), added)
        for k in range(len(logs)):
            proposal = logs.copy()
            proposal[k] = renewed[k]
            if corrected.offer(proposal - np.logaddexp.reduce(proposal)):
                logs = proposal


@leaf
def _log_total(logs: Floats) -> float:
    """Compute log Σ exp(logs)."""
    best, mass = logs[0], 0.0
    for value in logs:
        best = max(best, value)
    for value in logs:
        mass += math.exp(value - best)
    return best + math.log(mass)


@kernel
def draw_weights(random: Random, weights: Weights, partition: Partition) -> None:
    """Step 1a: η ~ Dir(e0 + N_1, ..., e0 + N_K), drawn and kept as logarithms."""
    logs, rng, counts, e0 = weights.logs, random.rng, partition.counts, math.exp(weights.log_e0[0])
    for k in range(len(logs)):
        logs[k] = log_gamma_variate(rng, e0 + counts[k])
    shift = _log_total(logs)
    for k in range(len(logs)):
        logs[k] -= shift


@leaf
def _log_e0_prior(e0: float, a: float, K: int) -> float:
    """Eq. 3, as a density of log e0."""
    return a * (math.log(e0) - K * e0)


@leaf
def _log_e0_given_weights(log_e0: float, a: float, K: int, log_product: float) -> float:
    e0 = math.exp(log_e0)
    return _log_e0_prior(e0, a, K) + math.lgamma(K * e0) - K * math.lgamma(e0) + e0 * log_product


@kernel
def draw_e0(random: Random, weights: Weights) -> None:
    """Step 3b: a random walk on log e0 for eq. 10, whose step is tuned during warm-up."""
    K, shift, walk, current = (
        len(weights.logs),
        _log_total(weights.logs),
        weights.walk,
        weights.log_e0[0],
    )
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
def draw_e0_collapsed(random: Random, weights: Weights, partition: Partition) -> None:
    """Walk on log e0 with the weights integrated out; they must be drawn afterwards."""
    current = _log_e0_given_counts(weights.log_e0[0], weights.a, partition)
    for _ in range(4):
        proposal = weights.log_e0[0] + random_step(random.rng)
        proposed = _log_e0_given_counts(proposal, weights.a, partition)
        if log_uniform(random.rng) < proposed - current:
            weights.log_e0[0], current = proposal, proposed


@kernel
def weigh_sizes(move: Move, weights: Weights) -> None:
    """Add the partition's prior ratio, with the weights integrated out."""
    if move.phase[0] == WEIGHING:
        e0, first, second = math.exp(weights.log_e0[0]), move.sizes[0], move.sizes[1]
        apart = math.lgamma(first + e0) + math.lgamma(second + e0)
        gain = apart - math.lgamma(first + second + e0) - math.lgamma(e0)
        move.log_ratio[0] += gain if move.splitting[0] else -gain


@kernel
def permute_weights(weights: Weights, partition: Partition) -> None:
    """Follow a permutation of the labels."""
    move_lines(weights.logs.reshape(-1, 1), partition.destinations)
