"""The weights η and their Dirichlet parameter e0."""

import math

from pymc_sparsemix.kernels.jit import helper, kernel, leaf
from pymc_sparsemix.kernels.linalg import Floats
from pymc_sparsemix.kernels.state import State
from pymc_sparsemix.kernels.variates import log_gamma_variate, log_uniform, random_step

_BEST_ACCEPTANCE = 0.44  # of a random walk in one dimension


@leaf
def log_total(logs: Floats) -> float:
    """Compute log Σ exp(logs)."""
    best, mass = logs[0], 0.0
    for value in logs:
        best = max(best, value)
    for value in logs:
        mass += math.exp(value - best)
    return best + math.log(mass)


@kernel
def draw_weights(s: State) -> None:
    """Step 1a: η ~ Dir(e0 + N_1, ..., e0 + N_K), drawn and kept as logarithms."""
    logs, rng = s.log_weights, s.rng
    for k in range(len(logs)):
        logs[k] = log_gamma_variate(rng, s.e0 + s.counts[k])
    shift = log_total(logs)
    for k in range(len(logs)):
        logs[k] -= shift


@leaf
def _log_e0_prior(e0: float, a: float, K: int) -> float:
    """Eq. 3, as a density of log e0."""
    return a * (math.log(e0) - K * e0)


@leaf
def _log_e0_given_weights(e0: float, a: float, K: int, log_product: float) -> float:
    return _log_e0_prior(e0, a, K) + math.lgamma(K * e0) - K * math.lgamma(e0) + e0 * log_product


@kernel
def draw_e0(s: State) -> None:
    """Step 3b: a random walk on log e0 for eq. 10, whose step is tuned during warm-up."""
    K, shift = len(s.log_weights), log_total(s.log_weights)
    log_product = 0.0
    for value in s.log_weights:
        log_product += value - shift
    proposal = s.e0 * math.exp(s.e0_step * s.rng.standard_normal())
    gain = _log_e0_given_weights(proposal, s.a, K, log_product)
    accepted = log_uniform(s.rng) < gain - _log_e0_given_weights(s.e0, s.a, K, log_product)
    if accepted:
        s.e0 = proposal
    if s.tuning[0]:
        s.n_tuned += 1
        s.e0_step *= math.exp((accepted - _BEST_ACCEPTANCE) / math.sqrt(s.n_tuned))


@helper
def _log_e0_given_counts(s: State, e0: float) -> float:
    K = len(s.counts)
    result = _log_e0_prior(e0, s.a, K) + math.lgamma(K * e0) - math.lgamma(K * e0 + s.n_rows)
    for n in s.counts:
        if n:
            result += math.lgamma(n + e0) - math.lgamma(e0)
    return result


@kernel
def draw_e0_collapsed(s: State) -> None:
    """Walk on log e0 with the weights integrated out; they must be drawn afterwards."""
    current = _log_e0_given_counts(s, s.e0)
    for _ in range(4):
        proposal = s.e0 * math.exp(random_step(s.rng))
        proposed = _log_e0_given_counts(s, proposal)
        if log_uniform(s.rng) < proposed - current:
            s.e0, current = proposal, proposed
