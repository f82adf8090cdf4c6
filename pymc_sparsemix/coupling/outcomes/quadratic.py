"""Draws and evidences for terms that are quadratic in the components' parameters.

A term is then h'x - x'Hx / 2 and a constant, where x is a component's parameters less an origin.
Its *natural parameters* are h and then H, in one vector. Those of several terms add up.
"""

import numpy as np

from pymc_sparsemix.families.totals import Totals, absorb_members, add
from pymc_sparsemix.numerics.jit import helper, kernel, leaf
from pymc_sparsemix.numerics.linalg import Floats, copy, inverse_root, squared_length
from pymc_sparsemix.numerics.structs import Random, Struct
from pymc_sparsemix.sampler.move import Move
from pymc_sparsemix.sampler.scores import Scores


class Normals(Struct):
    """The parameters of K components, d of each."""

    matrix: Floats  # (K, d)
    origin: Floats  # (d,)
    priors: Floats  # (K, d + d²), natural parameters
    steps: Floats  # (d,), over which the terms are read
    read_at: Floats  # (s,), the shared unknowns at which they were read last


@leaf
def _log_normaliser(first: Floats, second: Floats, slope: Floats, root: Floats) -> float:
    """Give the log normaliser of a Gaussian, from two sets of natural parameters.

    Their sum's h is left in ``slope``, and the root of its covariance in ``root``.
    """
    d = len(slope)
    for i in range(d):
        slope[i] = first[i] + second[i]
        for j in range(i + 1):
            root[i, j] = first[d + i * d + j] + second[d + i * d + j]
    log_determinant = inverse_root(root, root)
    return (squared_length(root, slope) - log_determinant) / 2


@helper
def _scratch(normals: Normals) -> tuple[Floats, Floats]:
    d = len(normals.origin)
    return np.empty(d), np.empty((d, d))


@helper
def _draw_component(random: Random, normals: Normals, totals: Totals, k: int) -> None:
    (slope, root), drawn = _scratch(normals), normals.matrix[k]
    _log_normaliser(normals.priors[k], totals.sums[k], slope, root)
    copy(normals.origin, drawn)
    for j in range(len(slope)):
        white = random.rng.standard_normal()
        for i in range(j, len(slope)):
            white += root[i, j] * slope[i]
        for i in range(j, len(slope)):
            drawn[i] += root[i, j] * white


@kernel
def draw_parameters(random: Random, normals: Normals, totals: Totals) -> None:
    """Draw x ~ N(H⁻¹h, H⁻¹) for each component, given its prior and its rows."""
    for k in range(len(normals.matrix)):
        _draw_component(random, normals, totals, k)


@kernel
def add_scores(normals: Normals, totals: Totals, scores: Scores) -> None:
    """Add the units' scores under the live components, less those at the origin."""
    statistics, origin, table = totals.statistics, normals.origin, scores.table
    d, coefficients = len(origin), np.empty(statistics.shape[1])
    for place in range(scores.n_live[0]):
        for a in range(d):
            coefficients[a] = normals.matrix[scores.live[place], a] - origin[a]
        for a in range(d):
            for b in range(d):
                coefficients[d + a * d + b] = -coefficients[a] * coefficients[b] / 2
        for i in range(len(statistics)):
            score = 0.0
            for j in range(len(coefficients)):
                score += coefficients[j] * statistics[i, j]
            table[place, i] += score


@kernel
def advise(move: Move, normals: Normals, totals: Totals) -> None:
    """Add the batch's log odds by the two sides' predictive densities."""
    absorb_members(totals, move, move.batch[0], move.batch[1])
    (slope, root), statistics, members = _scratch(normals), totals.statistics, move.members
    for side in range(2):
        placed, nothing = totals.halves[side].copy(), np.zeros(statistics.shape[1])
        add(normals.priors[move.pair[side]], placed)
        before = _log_normaliser(placed, nothing, slope, root)
        for m in range(move.batch[1], move.batch[2]):
            after = _log_normaliser(placed, statistics[members[m]], slope, root)
            move.odds[m] += (2 * side - 1) * (after - before)


@kernel
def weigh(move: Move, normals: Normals, totals: Totals) -> None:
    """Add the ratio of the evidences, with the pair's parameters integrated out."""
    whole, (slope, root) = totals.halves[2].copy(), _scratch(normals)
    gain = 0.0
    for side in range(2):
        prior = normals.priors[move.pair[side]]
        gain += _log_normaliser(prior, totals.halves[side], slope, root)
        gain -= _log_normaliser(prior, whole, slope, root)
        whole.fill(0.0)  # Merged, the second component has its prior alone.
    move.split_over_merged[0] += gain


@kernel
def adopt(random: Random, move: Move, normals: Normals, totals: Totals) -> None:
    """Draw the pair's parameters, once the sums have followed an accepted move."""
    for k in move.pair:
        _draw_component(random, normals, totals, k)
