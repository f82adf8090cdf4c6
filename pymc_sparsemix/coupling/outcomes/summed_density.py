"""The density of parameters and weights, with the allocations among some components summed out.

Its *point* holds some columns of the parameters of each *active* component, then the shared
parameters, and then the log ratios of the active weights to the first.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_sparsemix.coupling.laplace import OPEN, score
from pymc_sparsemix.coupling.outcomes.state import Outcomes, density, keep
from pymc_sparsemix.coupling.outcomes.sums import bar_given_classes, log_mixture
from pymc_sparsemix.mixing.conditionals import SharedWeights, log_total, normalise, share_power
from pymc_sparsemix.numerics.jit import helper
from pymc_sparsemix.numerics.linalg import Floats, Integers, add_outer, copy, sum_of
from pymc_sparsemix.numerics.newton import Quadratic, approximate, step_for
from pymc_sparsemix.sampler.partition import Partition
from pymc_sparsemix.sampler.scores import Scores


class Summed(NamedTuple):
    """What stays fixed while the point moves."""

    active: Integers  # (A,)
    d: int  # parameters of each in the point
    places: Integers  # (A d + s,), of the point's parameters among the unknowns
    allocations: Integers  # (N,), `OPEN` for the units of the active components
    is_whole: bool  # whether those are all units
    offsets: Floats  # (A, N padded), what the other blocks and the given classes say of them
    log_mass: float  # the sum of the active weights
    least: float  # the log weight that each must exceed
    power: float  # see `share_power`


@helper
def new_summed(
    outcomes: Outcomes,
    partition: Partition,
    weights: SharedWeights,
    others: Scores,
    chosen: Integers,
    columns: Integers,
    least: float,
) -> Summed:
    """Make the ``chosen`` ones active, among the live components that other blocks have scored."""
    (K, width), d, s, A = outcomes.matrix.shape, len(columns), len(outcomes.shared), len(chosen)
    active, places, logs = np.empty(A, np.int64), np.empty(A * d + s, np.int64), np.empty(A)
    offsets, is_active = np.empty((A, others.table.shape[1])), np.zeros(K)
    for a in range(A):
        active[a] = k = others.live[chosen[a]]
        logs[a], is_active[k] = weights.logs[k], 1.0
        copy(others.table[chosen[a]], offsets[a])
        for j in range(d):
            places[a * d + j] = k * width + columns[j]
    for j in range(s):
        places[A * d + j] = K * width + j
    bar_given_classes(partition, active, offsets)
    allocations, is_whole = partition.allocations.copy(), True
    for i in range(partition.n_rows):
        if is_active[allocations[i]]:
            allocations[i] = OPEN
        else:  # It scores alike in every pass, so it gets its score and log Σ shares = 0.
            is_whole = False
            for a in range(A):
                offsets[a, i] = 0.0
    power = share_power(weights)
    return Summed(active, d, places, allocations, is_whole, offsets, log_total(logs), least, power)


@helper
def present_point(summed: Summed, outcomes: Outcomes, weights: SharedWeights) -> Floats:
    """Give the chain's state as a point."""
    active, places, logs = summed.active, summed.places, weights.logs
    point = np.empty(len(places) + len(active) - 1)
    for j, place in enumerate(places):
        point[j] = outcomes.unknowns[place]
    for a in range(1, len(active)):
        point[len(places) + a - 1] = logs[active[a]] - logs[active[0]]
    return point


@helper
def _log_shares(summed: Summed, point: Floats) -> Floats:
    logs = np.zeros(len(summed.active))
    copy(point[len(summed.places) :], logs[1:])
    normalise(logs)
    return logs


@helper
def _parameters(summed: Summed, outcomes: Outcomes, point: Floats) -> Floats:
    parameters = outcomes.unknowns.copy()
    for j, place in enumerate(summed.places):
        parameters[place] = point[j]
    return parameters


@helper
def adopt(
    summed: Summed, outcomes: Outcomes, weights: SharedWeights, point: Floats, totals: Floats
) -> None:
    """Make a point the chain's state, and keep any totals that `log_density` gave for it."""
    copy(_parameters(summed, outcomes, point), outcomes.unknowns)
    for a, log_share in enumerate(_log_shares(summed, point)):
        weights.logs[summed.active[a]] = summed.log_mass + log_share
        if summed.is_whole and len(totals):
            keep(outcomes, summed.active[a], totals[a])


@helper
def is_allowed(summed: Summed, point: Floats) -> bool:
    """Tell whether all active components stay heavy enough."""
    result = True
    for log_share in _log_shares(summed, point):
        result &= summed.log_mass + log_share > summed.least
    return result


@helper
def log_density(summed: Summed, outcomes: Outcomes, point: Floats) -> tuple[float, Floats]:
    """Give the log density at a point that is allowed, and each active component's totals."""
    parameters, log_shares = _parameters(summed, outcomes, point), _log_shares(summed, point)
    totals, n = np.zeros((len(log_shares), outcomes.table.shape[1])), outcomes.n
    for a, k in enumerate(summed.active):
        copy(score(outcomes.scoring, summed.allocations, k, parameters), totals[a])
    priors = sum_of(totals[0, n:]) + summed.power * sum_of(log_shares)
    return log_mixture(totals, summed.offsets, log_shares, n) + priors, totals


@helper
def log_density_given(
    summed: Summed, outcomes: Outcomes, partition: Partition, point: Floats
) -> float:
    """Give it with the allocations held instead, for which one pass is enough."""
    result = density(outcomes, partition.allocations, _parameters(summed, outcomes, point))
    for a, log_share in enumerate(_log_shares(summed, point)):
        result += (summed.power + partition.counts[summed.active[a]]) * log_share
    return result


@helper
def _differences(
    summed: Summed, outcomes: Outcomes, point: Floats, totals: Floats
) -> tuple[Floats, Floats]:
    """Give how the totals change (component, shift, :), and the sign of each component's shifts.

    A shift is of one parameter of all components, or of a shared one. The second component steps
    back, which shows the priors' curvature. So a single one is taken twice.
    """
    active, places, d = summed.active, summed.places, summed.d
    A, n_shifts, width = len(active), d + len(outcomes.shared), len(outcomes.scoring.passes.totals)
    changes, signs = np.empty((max(A, 2), n_shifts, width)), np.empty(max(A, 2))
    for a in range(len(changes)):
        signs[a] = -1.0 if a == 1 else 1.0
        for shift in range(n_shifts):
            parameters = _parameters(summed, outcomes, point)
            for j in range(len(places)):
                if _shift_of(j, A, d) == shift:
                    parameters[places[j]] += signs[a] * step_for(point[j])
            k, before = active[a % A], totals[a % A]
            after = score(outcomes.scoring, summed.allocations, k, parameters)
            for i in range(width):
                changes[a, shift, i] = after[i] - before[i]
    return changes, signs


@helper
def _shift_of(j: int, A: int, d: int) -> int:
    """Give the shift that moves the point's j-th parameter."""
    return j % d if j < A * d else j - (A - 1) * d


@helper
def expand(summed: Summed, outcomes: Outcomes, point: Floats) -> tuple[Quadratic, Floats]:
    """Approximate the density for a scoring step, and give the totals too.

    Its matrix is the outer product of the units' gradients, plus the priors' curvature.
    """
    height, totals = log_density(summed, outcomes, point)
    changes, signs = _differences(summed, outcomes, point, totals)
    active, d, log_shares = summed.active, summed.d, _log_shares(summed, point)
    A, P, n, size = len(active), len(summed.places), outcomes.n, len(point)
    gradients, matrices = np.zeros((1, size)), np.zeros((1, size, size))
    gradient, matrix, own, chances = gradients[0], matrices[0], np.empty(size), np.empty(A)
    steps, shares = np.empty(P), np.empty(A)
    for a in range(A):
        shares[a] = math.exp(log_shares[a])
        if a:
            gradient[P + a - 1] = summed.power * (1 - A * shares[a])
            matrix[P + a - 1, P + a - 1] = summed.power * A * shares[a] * (1 - shares[a])
    for j in range(P):
        steps[j], shift = step_for(point[j]), _shift_of(j, A, d)
        first = n + active[j // d] if j < A * d else n
        last = first + 1 if j < A * d else changes.shape[2]
        up, down = sum_of(changes[0, shift, first:last]), sum_of(changes[1, shift, first:last])
        gradient[j], matrix[j, j] = (up - down) / (2 * steps[j]), abs(up + down) / steps[j] ** 2
    for i in range(n):
        if summed.allocations[i] != OPEN:
            for j in range(A * d, P):
                gradient[j] += changes[0, _shift_of(j, A, d), i] / steps[j]
            continue
        for a in range(A):
            chances[a] = totals[a, i] + summed.offsets[a, i] + log_shares[a]
        normalise(chances)
        own.fill(0.0)
        for a in range(A):
            chance = math.exp(chances[a])
            for shift in range(changes.shape[1]):
                j = a * d + shift if shift < d else (A - 1) * d + shift
                slope = signs[a] * chance * changes[a, shift, i] / steps[j]
                own[j] += slope if abs(slope) < np.inf else 0.0
            if a:
                own[P + a - 1] = chance - shares[a]
        add_outer(own, 1.0, matrix)
        for j in range(size):
            gradient[j] += own[j]
    for j in range(size):
        for other in range(j):
            matrix[other, j] = matrix[j, other]
    heights = np.empty(1)
    heights[0] = height
    return approximate(point.reshape(1, size), heights, gradients, matrices, False), totals
