"""The Laplace approximation of one component's β and γ, given its units and the `exposures`.

It is that of a Poisson regression with an intercept. The intercept here is only an auxiliary
variable, normal given the rest, since the true one is integrated out. With it the information
matrix is diagonal among the groups, so the work grows with G and not with G³.
"""

import math

import numpy as np

from pymc_sparsemix.mixing.regression.exposures import Exposures, log_posterior_rate
from pymc_sparsemix.mixing.regression.likelihood import CHUNK, add_squares, weighted_sum
from pymc_sparsemix.mixing.regression.scoring import whiten
from pymc_sparsemix.mixing.regression.state import SLOPE_SCALE, Patterns
from pymc_sparsemix.numerics.jit import helper
from pymc_sparsemix.numerics.lanes import WIDTH, load, spread, store
from pymc_sparsemix.numerics.linalg import Floats, copy, log_determinant, solve_by_transposed_root
from pymc_sparsemix.numerics.structs import Struct, room

MODE, TRIAL = 0, 1  # the lines of a fit's slopes and effects
_MOST_ITERATIONS, _CLOSE_ENOUGH = 30, 0.02


class Fit(Struct):
    """One component. *Noise* is its distance from the mode in units of the approximation.

    A vector of noise has q = 1 + p entries for the intercept and slopes, and G for the effects.
    """

    shape: Floats = room(1)  # N_k + e0
    precision: Floats = room(1)  # 1 / τ²
    sums: Floats = room("q")  # of the terms over the component's units
    counts: Floats = room("G")  # its units in each group
    slopes: Floats = room(2, "p")
    effects: Floats = room(2, "G")
    # The information matrix at the mode:
    of_intercept: Floats = room("q")  # its first line
    of_groups: Floats = room("G")  # its diagonal among the groups
    between: Floats = room("G", "q")
    root: Floats = room("q", "q")  # of what is left once the effects are integrated out


@helper
def evaluate(patterns: Patterns, exposures: Exposures, fit: Fit, line: int) -> tuple[float, float]:
    """Give the log density of one line of the fit, and its log(ρ + T)."""
    log_rate = log_posterior_rate(patterns, exposures, fit.slopes, fit.effects, line)
    density = math.lgamma(fit.shape[0]) - fit.shape[0] * log_rate
    for j, slope in enumerate(fit.slopes[line]):
        density += slope * (fit.sums[1 + j] - slope / SLOPE_SCALE**2 / 2)
    for g, effect in enumerate(fit.effects[line]):
        density += effect * (fit.counts[g] - effect * fit.precision[0] / 2)
    return density, log_rate


@helper
def _expand(patterns: Patterns, exposures: Exposures, fit: Fit, log_rate: float) -> Floats:
    """Fill in the information at the line `MODE`, and give Newton's step from there as noise."""
    terms, group, expected = patterns.terms, patterns.group, exposures.expected
    information, between, of_groups = fit.root, fit.between, fit.of_groups
    q, scale, work = len(terms), fit.shape[0] * math.exp(-log_rate), np.empty((2, CHUNK))
    information.fill(0.0)
    between.fill(0.0)
    for first in range(0, patterns.n, CHUNK):
        n = min(CHUNK, patterns.n - first)
        for start in range(0, n, WIDTH):
            store(work, 0, start, load(expected, 0, first + start) * spread(scale))
        add_squares(work, terms, first, n, information)
        for j in range(n if len(between) else 0):
            for a in range(q):
                between[group[0, first + j], a] += work[0, j] * terms[a, first + j]
    information[0, 0] = fit.shape[0]  # with the share of ρ
    copy(information[0], fit.of_intercept)
    gradient = np.zeros(q + len(between))
    for j, slope in enumerate(fit.slopes[MODE]):
        gradient[1 + j] = fit.sums[1 + j] - information[0, 1 + j] - slope / SLOPE_SCALE**2
        information[1 + j, 1 + j] += 1 / SLOPE_SCALE**2
    for g, effect in enumerate(fit.effects[MODE]):
        of_groups[g] = between[g, 0] + fit.precision[0]
        own = fit.counts[g] - between[g, 0] - effect * fit.precision[0]
        gradient[q + g] = own / math.sqrt(of_groups[g])
        for a in range(q):
            share = between[g, a] / of_groups[g]
            gradient[a] -= share * own
            for b in range(a + 1):
                information[a, b] -= share * between[g, b]
    whiten(gradient[:q], information)
    return gradient


@helper
def from_noise(fit: Fit, noise: Floats) -> float:
    """Put the parameters with this noise in the line `TRIAL`, and give the intercept's deviate.

    That is standard normal given the parameters.
    """
    q = len(fit.root)
    step = noise[:q].copy()
    solve_by_transposed_root(fit.root, step)
    deviate = 0.0
    for a in range(q):
        deviate += fit.of_intercept[a] * step[a]
    for j in range(q - 1):
        fit.slopes[TRIAL, j] = fit.slopes[MODE, j] + step[1 + j]
    for g, information in enumerate(fit.of_groups):
        own = noise[q + g] / math.sqrt(information)
        for a in range(q):
            own -= fit.between[g, a] * step[a] / information
        fit.effects[TRIAL, g] = fit.effects[MODE, g] + own
        deviate += fit.between[g, 0] * own
    return deviate / math.sqrt(fit.shape[0])


@helper
def to_noise(fit: Fit, deviate: float) -> Floats:
    """Undo `from_noise`."""
    q, slopes, effects = len(fit.root), fit.slopes, fit.effects
    step, noise = np.empty(q), np.zeros(q + effects.shape[1])
    step[0] = deviate * math.sqrt(fit.shape[0])
    for j in range(q - 1):
        step[1 + j] = slopes[TRIAL, j] - slopes[MODE, j]
        step[0] -= fit.of_intercept[1 + j] * step[1 + j]
    for g in range(effects.shape[1]):
        step[0] -= fit.between[g, 0] * (effects[TRIAL, g] - effects[MODE, g])
    step[0] /= fit.shape[0]
    for a in range(q):
        for b in range(a, q):
            noise[a] += fit.root[b, a] * step[b]
    for g, information in enumerate(fit.of_groups):
        own = information * (effects[TRIAL, g] - effects[MODE, g])
        for a in range(q):
            own += fit.between[g, a] * step[a]
        noise[q + g] = own / math.sqrt(information)
    return noise


@helper
def log_factor(fit: Fit, deviate: float) -> float:
    """Give what turns the density of the parameters into that of their noise."""
    result = math.log(fit.shape[0]) - deviate**2 - log_determinant(fit.root)
    for information in fit.of_groups:
        result -= math.log(information)
    return result / 2


@helper
def approximate(
    patterns: Patterns, exposures: Exposures, fit: Fit, counts: Floats, line: int, e0: float
) -> None:
    """Fit the component whose units of each pattern are in this line of ``counts``.

    Newton's method starts from zero, so that the fit does not depend on the present parameters.
    """
    for j in range(len(fit.sums)):
        fit.sums[j] = weighted_sum(counts, line, patterns.terms, j, 0, patterns.n)
    group, by_group = patterns.group, fit.counts
    by_group.fill(0.0)
    for j in range(patterns.n if len(by_group) else 0):
        by_group[group[0, j]] += counts[line, j]
    fit.shape[0] = fit.sums[0] + e0
    fit.slopes.fill(0.0)
    fit.effects.fill(0.0)
    density, log_rate = evaluate(patterns, exposures, fit, MODE)
    for _ in range(_MOST_ITERATIONS):
        step, length = _expand(patterns, exposures, fit, log_rate), 0.0
        for entry in step:
            length += entry**2
        found = -np.inf
        while length > _CLOSE_ENOUGH and not found > density:
            from_noise(fit, step)
            found, log_rate = evaluate(patterns, exposures, fit, TRIAL)
            length /= 4
            for i in range(len(step)):
                step[i] /= 2
        if not found > density:
            return
        density = found
        copy(fit.slopes[TRIAL], fit.slopes[MODE])
        copy(fit.effects[TRIAL], fit.effects[MODE])
