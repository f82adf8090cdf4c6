"""The weights' part in a split or merge, given fresh `exposures` and with the pair's η summed out.

Each of the two components gets new β and γ, with the noise that they had before: they lie as far
from the mode for the new units as they did from that for the old. Where the units change little,
the errors of the two Laplace approximations then cancel, however many groups there are.
"""

import math

from pymc_sparsemix.mixing import conditionals
from pymc_sparsemix.mixing.conditionals import SharedWeights
from pymc_sparsemix.mixing.regression import laplace
from pymc_sparsemix.mixing.regression.exposures import Exposures
from pymc_sparsemix.mixing.regression.laplace import TRIAL, Fit
from pymc_sparsemix.mixing.regression.state import Coefficients, Patterns
from pymc_sparsemix.numerics.jit import kernel
from pymc_sparsemix.numerics.linalg import Floats, copy
from pymc_sparsemix.numerics.structs import Random, Struct, room
from pymc_sparsemix.numerics.variates import log_gamma_variate
from pymc_sparsemix.sampler.move import Move
from pymc_sparsemix.sampler.partition import Partition

_SPLIT, _MERGED = 0, 2  # where the two lines of each state begin in `Pair.counts`


class Pair(Struct):
    """The two components of a move."""

    # Their units of each pattern when they are split, and when merged:
    counts: Floats = room(4, "M padded")
    logs: Floats = room(2)  # the proposed log η
    slopes: Floats = room(2, "p")
    effects: Floats = room(2, "G")


@kernel
def count_sides(move: Move, partition: Partition, patterns: Patterns, pair: Pair) -> None:
    """Fill in the pair's counts. A merge has no list of members yet."""
    counts, of_unit, allocations = pair.counts, patterns.of_unit, partition.allocations
    members, sides, first, second = move.members, move.sides, move.pair[0], move.pair[1]
    counts[:_MERGED].fill(0.0)
    if move.splitting[0]:
        for m in range(move.sizes[0] + move.sizes[1]):
            counts[int(sides[m]), of_unit[0, members[m]]] += 1
    else:
        for i in range(partition.n_rows):
            counts[0, of_unit[0, i]] += allocations[i] == first
            counts[1, of_unit[0, i]] += allocations[i] == second
    for j in range(patterns.n):
        counts[_MERGED, j] = counts[0, j] + counts[1, j]


@kernel
def weigh(
    random: Random,
    move: Move,
    dirichlet: SharedWeights,
    patterns: Patterns,
    coefficients: Coefficients,
    exposures: Exposures,
    fit: Fit,
    pair: Pair,
) -> None:
    """Propose the pair's parameters, and add their factor of the acceptance ratio."""
    old, new = (_MERGED, _SPLIT) if move.splitting[0] else (_SPLIT, _MERGED)
    e0, gain = math.exp(dirichlet.log_e0[0]), 0.0
    fit.precision[0] = math.exp(-2 * coefficients.log_spread[0])
    for side, k in enumerate(move.pair):
        laplace.approximate(patterns, exposures, fit, pair.counts, old + side, e0)
        copy(coefficients.slopes[k], fit.slopes[TRIAL])
        copy(coefficients.effects[k], fit.effects[TRIAL])
        deviate = random.rng.standard_normal()
        noise = laplace.to_noise(fit, deviate)
        density, _ = laplace.evaluate(patterns, exposures, fit, TRIAL)
        gain -= density + laplace.log_factor(fit, deviate)

        laplace.approximate(patterns, exposures, fit, pair.counts, new + side, e0)
        deviate = laplace.from_noise(fit, noise)
        density, log_rate = laplace.evaluate(patterns, exposures, fit, TRIAL)
        gain += density + laplace.log_factor(fit, deviate)
        copy(fit.slopes[TRIAL], pair.slopes[side])
        copy(fit.effects[TRIAL], pair.effects[side])
        pair.logs[side] = log_gamma_variate(random.rng, fit.shape[0]) - log_rate
    move.new_over_old[0] += gain
    move.split_over_merged[0] += dirichlet.reward


@kernel
def adopt(move: Move, coefficients: Coefficients, pair: Pair) -> None:
    """Take over the proposal."""
    for side, k in enumerate(move.pair):
        coefficients.logs[k] = pair.logs[side]
        copy(pair.slopes[side], coefficients.slopes[k])
        copy(pair.effects[side], coefficients.effects[k])
    conditionals.normalise_logs(coefficients.logs)
