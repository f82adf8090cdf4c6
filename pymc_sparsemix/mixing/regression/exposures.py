"""Auxiliary variables that make the components independent, and the update that they allow.

Give pattern j, with m_j units, the exposure u_j ~ Gamma(m_j, Σ_k η_k exp l_jk), where
l_jk = x_j'β_k + γ_kg. Draw also ρ ~ Gamma(K e0), the total of the gamma variates behind η. Then
each component is a Poisson regression of its own. With T_k = Σ_j u_j exp l_jk,

    η_k ~ Gamma(N_k + e0, ρ + T_k), before the weights are normalised, and
    p(β_k, γ_k) ∝ prior × Γ(N_k + e0) (ρ + T_k)^-(N_k + e0) Π exp l_ik over its units i.
"""

import math

import numpy as np

from pymc_sparsemix.mixing import conditionals
from pymc_sparsemix.mixing.conditionals import SharedWeights
from pymc_sparsemix.mixing.regression.likelihood import log_likelihood, tile_logits
from pymc_sparsemix.mixing.regression.state import SLOPE_SCALE, Coefficients, Patterns, Table
from pymc_sparsemix.numerics.exponential import exp, log
from pymc_sparsemix.numerics.jit import helper, kernel
from pymc_sparsemix.numerics.lanes import WIDTH, load, minimum, spread, store, total
from pymc_sparsemix.numerics.linalg import Floats, copy
from pymc_sparsemix.numerics.structs import Random, Struct, room
from pymc_sparsemix.numerics.variates import log_gamma_variate, log_uniform
from pymc_sparsemix.sampler.partition import Partition

_LARGEST_EXPONENT = 600.0  # Only a step of Newton's method that overshoots gets there.
# Empty components hardly matter to a large table, so there they are renewed in fewer sweeps.
_PATTERNS_PER_RENEWAL, _LEAST_CHANCE = 5000, 0.1


class Exposures(Struct):
    """Drawn anew for every use."""

    logs: Floats = room(1, "M padded")  # log u
    log_rate: Floats = room(1)  # log ρ
    # The terms of T, for the component last seen by `log_posterior_rate`:
    expected: Floats = room(1, "M padded")


@kernel
def draw_exposures(
    random: Random,
    dirichlet: SharedWeights,
    patterns: Patterns,
    coefficients: Coefficients,
    table: Table,
    exposures: Exposures,
) -> None:
    """Draw u and ρ, given the parameters."""
    rng, logs, sizes, log_totals = random.rng, exposures.logs, patterns.sizes, table.log_totals
    conditionals.normalise_logs(coefficients.logs)
    table.n_filled[0] = 0
    log_likelihood(patterns, coefficients, table)
    for j in range(logs.shape[1]):
        logs[0, j] = rng.standard_gamma(sizes[0, j]) + 1e-200  # The padding has the size 0.
    for start in range(0, patterns.n, WIDTH):
        store(logs, 0, start, log(load(logs, 0, start)) - load(log_totals, 0, start))
    shape = len(coefficients.logs) * math.exp(dirichlet.log_e0[0])
    exposures.log_rate[0] = log_gamma_variate(rng, shape)


@helper
def log_posterior_rate(
    patterns: Patterns, exposures: Exposures, slopes: Floats, effects: Floats, k: int
) -> float:
    """Compute log(ρ + T) for line k of these slopes and effects."""
    terms, group, logs, expected = (
        patterns.terms,
        patterns.group,
        exposures.logs,
        exposures.expected,
    )
    mass = spread(0.0)
    for start in range(0, patterns.n, WIDTH):
        exponent = load(logs, 0, start) + tile_logits(terms, group, slopes, effects, k, start)
        own = exp(minimum(exponent, spread(_LARGEST_EXPONENT)))
        store(expected, 0, start, own)
        mass = mass + own
    return math.log(math.exp(exposures.log_rate[0]) + total(mass))


@kernel
def renew_weights(
    random: Random,
    partition: Partition,
    dirichlet: SharedWeights,
    patterns: Patterns,
    coefficients: Coefficients,
    table: Table,
    exposures: Exposures,
) -> None:
    """Propose β and γ of each empty component from their prior, and draw every η."""
    rng, slopes, effects = random.rng, coefficients.slopes, coefficients.effects
    if rng.random() > max(_PATTERNS_PER_RENEWAL / patterns.n, _LEAST_CHANCE):
        return
    draw_exposures(random, dirichlet, patterns, coefficients, table, exposures)
    e0, deviation = math.exp(dirichlet.log_e0[0]), math.exp(coefficients.log_spread[0])
    new_slopes, new_effects = np.empty((1, slopes.shape[1])), np.empty((1, effects.shape[1]))
    for k, n in enumerate(partition.counts):
        log_rate = log_posterior_rate(patterns, exposures, slopes, effects, k)
        if not n:
            for j in range(slopes.shape[1]):
                new_slopes[0, j] = SLOPE_SCALE * rng.standard_normal()
            for g in range(effects.shape[1]):
                new_effects[0, g] = deviation * rng.standard_normal()
            proposed = log_posterior_rate(patterns, exposures, new_slopes, new_effects, 0)
            if log_uniform(rng) < e0 * (log_rate - proposed):
                copy(new_slopes[0], slopes[k])
                copy(new_effects[0], effects[k])
                log_rate = proposed
        coefficients.logs[k] = log_gamma_variate(rng, n + e0) - log_rate
    conditionals.normalise_logs(coefficients.logs)
