"""Update log η and β of all filled components together, given the allocations.

That is a multinomial logistic regression. With groups, the data tell mostly the sum of a group's
effect and its mean of x'β. So the effects move against the step, the further the more the group's
own units say about that sum (partial centring; Papaspiliopoulos, Roberts and Sköld 2007).
"""

import math

import numpy as np

from pymc_sparsemix.mixing import conditionals
from pymc_sparsemix.mixing.conditionals import SharedWeights
from pymc_sparsemix.mixing.regression import scoring
from pymc_sparsemix.mixing.regression.likelihood import (
    CHUNK,
    add_squares,
    log_likelihood,
    weighted_sum,
)
from pymc_sparsemix.mixing.regression.state import SLOPE_SCALE, Coefficients, Patterns, Table
from pymc_sparsemix.numerics.jit import helper, kernel, leaf
from pymc_sparsemix.numerics.lanes import WIDTH, gather, load, store
from pymc_sparsemix.numerics.linalg import Floats, copy
from pymc_sparsemix.numerics.special import LOG_ROOT_2PI
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.numerics.variates import log_uniform
from pymc_sparsemix.sampler.partition import Partition


@helper
def _centring(patterns: Patterns, coefficients: Coefficients, table: Table) -> Floats:
    """Say by how much (1 + p, G) a unit step in each coefficient lowers each group's effect."""
    means, variance = patterns.group_means, math.exp(2 * coefficients.log_spread[0])
    centring = np.empty((means.shape[1], len(means)))
    for g, size in enumerate(patterns.group_sizes):
        information = variance * size / (1 + table.n_filled[0])
        for j in range(len(centring)):
            centring[j, g] = means[g, j] * information / (1 + information)
    return centring


@leaf
def _add_pair(squares: Floats, k: int, m: int, information: Floats) -> None:
    """Add what the data tell about the difference of two lines' coefficients, for m < k."""
    q = len(squares)
    for a in range(q):
        for b in range(q):
            information[k * q + a, k * q + b] += squares[a, b]
            information[m * q + a, m * q + b] += squares[a, b]
            information[k * q + a, m * q + b] -= squares[a, b]


@helper
def _add_likelihood(
    patterns: Patterns, table: Table, centring: Floats, gradient: Floats, information: Floats
) -> None:
    terms, sizes, counts, weights = patterns.terms, patterns.sizes, table.counts, table.weights
    q, n_filled, group = len(terms), table.n_filled[0], patterns.group
    represented = patterns.represented
    centred, work, squares = np.empty((q, CHUNK)), np.empty((2, CHUNK)), np.empty((q, q))
    for first in range(0, patterns.n, CHUNK):
        n = min(CHUNK, patterns.n - first)
        for j in range(q):
            for start in range(0, n, WIDTH):
                term = load(terms, j, first + start)
                if centring.shape[1]:
                    term = term - gather(centring, j, 0, group, 0, first + start)
                store(centred, j, start, term)
        for k in range(n_filled):
            for start in range(0, n, WIDTH):
                expected = load(sizes, 0, first + start) * load(weights, k, first + start)
                store(work, 0, start, load(counts, k, first + start) - expected)
            for j in range(q):
                gradient[k * q + j] += weighted_sum(work, 0, centred, j, 0, n)
            for m in range(k if first < patterns.n_sampled else 0):
                for start in range(0, n, WIDTH):
                    both = load(weights, k, first + start) * load(weights, m, first + start)
                    store(work, 0, start, both * load(represented, 0, first + start))
                squares.fill(0.0)
                add_squares(work, centred, 0, n, squares)
                _add_pair(squares, k, m, information)


@helper
def _add_prior(
    dirichlet: SharedWeights,
    coefficients: Coefficients,
    table: Table,
    centring: Floats,
    gradient: Floats,
    information: Floats,
) -> float:
    logs, e0, q = coefficients.logs, math.exp(dirichlet.log_e0[0]), len(centring)
    log_total, precision = conditionals.log_total(logs), math.exp(-2 * coefficients.log_spread[0])
    density = -len(logs) * e0 * log_total
    for line in range(table.n_filled[0]):
        k, at = table.order[line], line * q
        pull = len(logs) * e0 * math.exp(logs[k] - log_total)
        density += e0 * logs[k]
        gradient[at] += e0 - pull
        # The constant bounds the step of a weight that has gone astray, where all else is flat.
        information[at, at] += pull + 0.1
        for j, slope in enumerate(coefficients.slopes[k]):
            density -= (slope / SLOPE_SCALE) ** 2 / 2
            gradient[at + 1 + j] -= slope / SLOPE_SCALE**2
            information[at + 1 + j, at + 1 + j] += 1 / SLOPE_SCALE**2
        for g, effect in enumerate(coefficients.effects[k]):
            density -= precision * effect**2 / 2
            for a in range(q):
                gradient[at + a] += precision * effect * centring[a, g]
                for b in range(a + 1):
                    information[at + a, at + b] += precision * centring[a, g] * centring[b, g]
    return density


@helper
def _heaviest_line(partition: Partition, table: Table) -> int:
    counts, order, best = partition.counts, table.order, 0
    for line in range(table.n_filled[0]):
        if counts[order[line]] > counts[order[best]]:
            best = line
    return best


@helper
def _expand(
    dirichlet: SharedWeights,
    patterns: Patterns,
    coefficients: Coefficients,
    table: Table,
    held: int,
) -> tuple[float, Floats, Floats]:
    """Give the log conditional density, and its gradient and information as `scoring` takes them.

    Only ratios of weights matter, so log η of one line can be ``held``; of none, if that is -1.
    """
    centring = _centring(patterns, coefficients, table)
    size, at = table.n_filled[0] * len(centring), held * len(centring)
    gradient, information = np.zeros(size), np.zeros((size, size))
    density = log_likelihood(patterns, coefficients, table)
    _add_likelihood(patterns, table, centring, gradient, information)
    density += _add_prior(dirichlet, coefficients, table, centring, gradient, information)
    if held >= 0:
        for i in range(size):
            information[i, at] = information[at, i] = 0.0
        gradient[at], information[at, at] = 0.0, 1.0
    scoring.whiten(gradient, information)
    return density, gradient, information


@kernel
def draw_slopes(
    random: Random,
    partition: Partition,
    dirichlet: SharedWeights,
    patterns: Patterns,
    coefficients: Coefficients,
    table: Table,
    climbs: int,
) -> None:
    """Make one scoring step, after `count_units`. If it ``climbs``, it only seeks the mode."""
    logs, slopes, effects = coefficients.logs, coefficients.slopes, coefficients.effects
    old_logs, old_slopes, old_effects = logs.copy(), slopes.copy(), effects.copy()
    # With groups, a weight that was held would also hold the mean of its effects.
    held = -1 if effects.shape[1] else _heaviest_line(partition, table)
    centring = _centring(patterns, coefficients, table)
    before, gradient, root = _expand(dirichlet, patterns, coefficients, table, held)
    h, step, q = scoring.draw_damping(random.rng), np.empty(len(gradient)), len(centring)
    forward = scoring.draw_step(random.rng, gradient, root, h, climbs, step)
    for line in range(table.n_filled[0]):
        k = table.order[line]
        for j in range(1 if line == held else 0, q):
            change = step[line * q + j]
            if j:
                slopes[k, j - 1] += change
            else:
                logs[k] += change
            for g in range(effects.shape[1]):
                effects[k, g] -= change * centring[j, g]
    after, gradient, root = _expand(dirichlet, patterns, coefficients, table, held)
    backward = scoring.log_density_of_return(gradient, root, h, step)
    least = 0.0 if climbs else log_uniform(random.rng) + forward - backward
    if not after - before > least:
        copy(old_logs, logs)
        copy(old_slopes, slopes)
        copy(old_effects, effects)
    conditionals.normalise_logs(logs)


@kernel
def log_evidence(
    partition: Partition,
    dirichlet: SharedWeights,
    patterns: Patterns,
    coefficients: Coefficients,
    table: Table,
) -> float:
    """Approximate log Pr(S) given the groups' effects by Laplace's method, after `count_units`."""
    held = _heaviest_line(partition, table)
    density, gradient, root = _expand(dirichlet, patterns, coefficients, table, held)
    of_slopes = coefficients.slopes.shape[1] * math.log(SLOPE_SCALE)
    each = LOG_ROOT_2PI - math.lgamma(math.exp(dirichlet.log_e0[0])) - of_slopes
    return float(density + scoring.log_volume(gradient, root) + table.n_filled[0] * each)
