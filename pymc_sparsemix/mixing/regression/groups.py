"""Update the groups' effects γ in the filled components, and their spread τ."""

import math

import numpy as np

from pymc_sparsemix.mixing.regression import scoring
from pymc_sparsemix.mixing.regression.likelihood import log_likelihood
from pymc_sparsemix.mixing.regression.state import Coefficients, Patterns, Table
from pymc_sparsemix.numerics.jit import helper, kernel
from pymc_sparsemix.numerics.linalg import Floats, copy
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.numerics.variates import log_uniform, random_step
from pymc_sparsemix.sampler.partition import Partition


@helper
def _expand(
    patterns: Patterns, coefficients: Coefficients, table: Table
) -> tuple[Floats, Floats, Floats]:
    """Give each group's log conditional density, with gradient and information for `scoring`."""
    log_likelihood(patterns, coefficients, table)
    effects, order, counts, weights = coefficients.effects, table.order, table.counts, table.weights
    group, sizes, log_totals = patterns.group, patterns.sizes, table.log_totals
    G, n, precision = effects.shape[1], table.n_filled[0], math.exp(-2 * coefficients.log_spread[0])
    densities, gradients, informations = np.zeros(G), np.zeros((G, n)), np.zeros((G, n, n))
    for j in range(patterns.n):
        g = group[0, j]
        densities[g] -= sizes[0, j] * log_totals[0, j]
        for a in range(n):
            expected = sizes[0, j] * weights[a, j]
            densities[g] += counts[a, j] * effects[order[a], g]
            gradients[g, a] += counts[a, j] - expected
            informations[g, a, a] += expected
            for b in range(a + 1):
                informations[g, a, b] -= expected * weights[b, j]
    for g in range(G):
        for a in range(n):
            densities[g] -= precision * effects[order[a], g] ** 2 / 2
            gradients[g, a] -= precision * effects[order[a], g]
            informations[g, a, a] += precision
        scoring.whiten(gradients[g], informations[g])
    return densities, gradients, informations


@kernel
def draw_effects(
    random: Random, patterns: Patterns, coefficients: Coefficients, table: Table, climbs: int
) -> None:
    """Make a scoring step in each group, after `count_units`. The groups are independent."""
    rng, effects, order, n = random.rng, coefficients.effects, table.order, table.n_filled[0]
    old, G = effects.copy(), effects.shape[1]
    before, gradients, roots = _expand(patterns, coefficients, table)
    dampings, forward, steps = np.empty(G), np.empty(G), np.empty((G, n))
    for g in range(G):
        dampings[g] = scoring.draw_damping(rng)
        forward[g] = scoring.draw_step(rng, gradients[g], roots[g], dampings[g], climbs, steps[g])
        for a in range(n):
            effects[order[a], g] += steps[g, a]
    after, gradients, roots = _expand(patterns, coefficients, table)
    for g in range(G):
        backward = scoring.log_density_of_return(gradients[g], roots[g], dampings[g], steps[g])
        least = 0.0 if climbs else log_uniform(rng) + forward[g] - backward
        if not after[g] - before[g] > least:
            for a in range(n):
                effects[order[a], g] = old[order[a], g]


@kernel
def draw_spread(
    random: Random,
    partition: Partition,
    patterns: Patterns,
    coefficients: Coefficients,
    table: Table,
) -> None:
    """Move τ twice, after `count_units`. The effects of empty components always scale with it.

    Those of the filled ones first stay, which suits large groups: τ is proposed from what they say
    under a flat prior on log τ. Then they scale too, which suits small groups.
    """
    rng, effects, log_spread = random.rng, coefficients.effects, coefficients.log_spread
    squares = 0.0
    for line in range(table.n_filled[0]):
        for effect in effects[table.order[line]]:
            squares += effect**2
    variance = squares / (2 * rng.standard_gamma(table.n_filled[0] * effects.shape[1] / 2))
    before = log_likelihood(patterns, coefficients, table)
    for scales_all in (False, True):
        if not (scales_all or variance > 0):  # At the start, all effects are 0.
            continue
        step = random_step(rng) if scales_all else math.log(variance) / 2 - log_spread[0]
        old, factor = effects.copy(), math.exp(step)
        for k in range(len(effects)):
            for g in range(effects.shape[1] if scales_all or not partition.counts[k] else 0):
                effects[k, g] *= factor
        after = log_likelihood(patterns, coefficients, table)
        prior_gain = step - math.exp(log_spread[0]) * (factor - 1)  # Exponential(1), for log τ
        if log_uniform(rng) < after - before + prior_gain:
            log_spread[0] += step
            before = after
        else:
            copy(old, effects)


@kernel
def log_volume(patterns: Patterns, coefficients: Coefficients, table: Table) -> float:
    """Give what integrating the effects out adds to `slopes.log_evidence`."""
    _, gradients, roots = _expand(patterns, coefficients, table)
    result = -gradients.size * coefficients.log_spread[0]
    for g in range(len(gradients)):
        result += scoring.log_volume(gradients[g], roots[g])
    return float(result)
