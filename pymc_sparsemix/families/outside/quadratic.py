"""Draws and evidences for terms that are quadratic in the components' parameters.

A term is then h'x - x'Hx / 2 and a constant, where x is a component's parameters less an origin.
A *line* holds h and then H. Lines add up, and a sum of them is a normal density.
"""

import numpy as np

from pymc_sparsemix.families.totals import Totals, absorb_members, add
from pymc_sparsemix.numerics.jit import helper, kernel, leaf
from pymc_sparsemix.numerics.linalg import Floats, copy, inverse_root, squared_length
from pymc_sparsemix.numerics.structs import Random, Struct
from pymc_sparsemix.sampler.move import ACCEPTED, WEIGHING, Move


class Normals(Struct):
    """The parameters of K components, d of each."""

    matrix: Floats  # (K, d)
    origin: Floats  # (d,)
    priors: Floats  # (K, d + d²), lines


@leaf
def _integrate(first: Floats, second: Floats, slope: Floats, root: Floats) -> float:
    """Give the log integral of two lines' sum. Leave its h, and the root of its covariance."""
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
    _integrate(normals.priors[k], totals.sums[k], slope, root)
    copy(normals.origin, drawn)
    for j in range(len(slope)):
        white = random.rng.standard_normal()
        for i in range(j, len(slope)):
            white += root[i, j] * slope[i]
        for i in range(j, len(slope)):
            drawn[i] += root[i, j] * white


@kernel
def draw_parameters(random: Random, normals: Normals, totals: Totals) -> None:
    """Draw x ~ N(H⁻¹h, H⁻¹) for each component, from the lines of its prior and its rows."""
    for k in range(len(normals.matrix)):
        _draw_component(random, normals, totals, k)


@kernel
def advise(move: Move, normals: Normals, totals: Totals) -> None:
    """Add the batch's log odds by the two sides' predictive densities."""
    if move.batch[1] >= move.batch[2]:
        return
    absorb_members(totals, move, move.batch[0], move.batch[1])
    (slope, root), statistics, members = _scratch(normals), totals.statistics, move.members
    for side in range(2):
        line, nothing = totals.halves[side].copy(), np.zeros(statistics.shape[1])
        add(normals.priors[move.pair[side]], line)
        before = _integrate(line, nothing, slope, root)
        for m in range(move.batch[1], move.batch[2]):
            after = _integrate(line, statistics[members[m]], slope, root)
            move.odds[m] += (2 * side - 1) * (after - before)


@kernel
def weigh(move: Move, normals: Normals, totals: Totals) -> None:
    """Add the ratio of the evidences, with the pair's parameters integrated out."""
    if move.phase[0] != WEIGHING:
        return
    whole, (slope, root) = totals.halves[2].copy(), _scratch(normals)
    gain = 0.0
    for side in range(2):
        prior = normals.priors[move.pair[side]]
        gain += _integrate(prior, totals.halves[side], slope, root)
        gain -= _integrate(prior, whole, slope, root)
        whole.fill(0.0)  # Merged, the second component has its prior alone.
    move.log_ratio[0] += gain if move.splitting[0] else -gain


@kernel
def adopt(random: Random, move: Move, normals: Normals, totals: Totals) -> None:
    """Draw the pair's parameters, once the sums have followed an accepted move."""
    if move.phase[0] == ACCEPTED:
        for k in move.pair:
            _draw_component(random, normals, totals, k)
