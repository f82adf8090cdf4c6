"""The mass of each coordinate, and what warm-up learns about it.

Components come and go, and change their labels. So it is the units that remember how much they tell
about their component's parameters. A component's mass is its prior's curvature, plus its size times
the information of one of its held units. That depends only on what a move holds fixed.

A trajectory shows a coordinate's mass as the change of its force over its own change. In the mean
of the logarithms that is the ratio of the two's deviations, as nutpie has it, and it needs no
centre.

Components have a column for each parameter and a last one for their log weight.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_sparsemix.coupling.hamiltonian.target import BLUR, FEW, Target
from pymc_sparsemix.coupling.outcomes.state import Outcomes
from pymc_sparsemix.numerics.jit import helper, leaf
from pymc_sparsemix.numerics.linalg import Flags, Floats, copy
from pymc_sparsemix.numerics.structs import Struct, room

_MOST_CHANGE = 3.0  # of a log mass, that one trajectory can ask for
LEARNED = "information", "sizes", "priors", "shared", "reach"


class Metric(Struct):
    """What is learned. The *places* are the D + 1 columns, and then the S shared unknowns."""

    information: Floats = room("N", "width")  # logarithms
    sizes: Floats  # (N,), of each unit's usual component
    priors: Floats = room("d", fill=1)  # the curvatures in the user's columns
    shared: Floats  # (S,), masses
    # The squared distance that long trajectories go, times the mass:
    reach: Floats = room("places", fill=2)
    is_free: Flags = room("places", fill=True)  # whether it moves
    is_watched: Flags = room("places", fill=True)  # whether trajectories must be long enough for it


class Masses(NamedTuple):
    """Those of one move."""

    priors: Floats  # (D + 1,)
    information: Floats  # (K, D + 1), of one unit of each component
    mobilities: Floats  # (P + K,), the inverse masses of a point, or 0 where it is held


def new_metric(outcomes: Outcomes, d: int) -> Metric:
    """Start from a curvature of 1 for the prior and for each unit."""
    n, width, n_shared = outcomes.n, outcomes.matrix.shape[1] + 1, len(outcomes.shared)
    sizes, shared = np.full(n, float(n)), np.full(n_shared, float(n))
    return Metric(N=n, d=d, width=width, places=width + n_shared, sizes=sizes, shared=shared)


@leaf
def _place(k: int, j: int, D: int, P: int) -> int:
    """Find a component's column in a point."""
    return k * D + j if j < D else P + k


@helper
def _information_of_components(metric: Metric, target: Target) -> Floats:
    """Average over the held units. A component without any gets the others' largest."""
    K, width = len(target.sizes), metric.information.shape[1]
    means = np.zeros((K, width))
    counts = np.zeros(K)
    largest = np.zeros(width)
    own = metric.information
    for i, k in enumerate(target.allocations):
        if not target.is_open[i]:
            counts[k] += 1
            for j in range(width):
                means[k, j] += own[i, j]
    for k in range(K):
        for j in range(width if counts[k] else 0):
            means[k, j] = math.exp(means[k, j] / counts[k])
            largest[j] = max(largest[j], means[k, j])
    for k in range(K):
        for j in range(0 if counts[k] else width):
            means[k, j] = largest[j] if largest[j] else math.exp(own[0, j])
    return means


@helper
def masses_of(metric: Metric, outcomes: Outcomes, target: Target) -> Masses:
    """Give the masses. Empty Gaussian components stay, since their block draws them directly."""
    (K, D), P, d = outcomes.matrix.shape, len(outcomes.unknowns), len(metric.priors)
    information, priors = _information_of_components(metric, target), np.empty(D + 1)
    copy(metric.priors, priors)
    copy(outcomes.scoring.clusters.curvatures[: D - d], priors[d:])
    priors[D] = 1 / BLUR**2

    mobilities = np.zeros(P + K)
    for k, size in enumerate(target.sizes):
        for j in range(D if size else d):
            mobilities[k * D + j] = metric.is_free[j] / (priors[j] + size * information[k, j])
    for j, mass in enumerate(metric.shared):
        mobilities[K * D + j] = metric.is_free[D + 1 + j] / mass
    heaviest = -1  # The other log weights are measured against its own.
    for k in target.heavy:
        mobilities[P + k] = 1 / (priors[D] + target.sizes[k] * information[k, D])
        heaviest = k if heaviest < 0 or target.sizes[k] > target.sizes[heaviest] else heaviest
    if heaviest >= 0:
        mobilities[P + heaviest] = 0.0
    return Masses(priors, information, mobilities)


@leaf
def _log_error(shift: float, change: float, mobility: float) -> float:
    """Give the log of the mass that a shift and its change of force show, over the one in use."""
    ratio = abs(change / shift) * mobility
    return min(max(math.log(ratio), -_MOST_CHANGE), _MOST_CHANGE) if 0 < ratio < np.inf else 0.0


@helper
def learn_masses(
    metric: Metric, target: Target, masses: Masses, shifts: Floats, changes: Floats, rate: float
) -> None:
    """Correct the prior and the units' information, each by its share of a component's mass."""
    priors, information, mobilities = masses
    K, D, P = len(information), len(priors) - 1, len(mobilities) - len(information)
    wanted, pulls, shares = np.empty((K, D + 1)), np.zeros(D + 1), np.zeros(D + 1)
    for k in range(K):
        for j in range(D + 1):
            at = _place(k, j, D, P)
            error = _log_error(shifts[at], changes[at], mobilities[at])
            share = priors[j] * mobilities[at]
            wanted[k, j] = math.log(information[k, j]) + (1 - share) * error
            pulls[j] += share * error
            shares[j] += share
    for j in range(len(metric.priors)):
        metric.priors[j] *= math.exp(rate * pulls[j] / max(1.0, shares[j]))
    for j in range(len(metric.shared)):
        at = K * D + j
        metric.shared[j] *= math.exp(rate * _log_error(shifts[at], changes[at], mobilities[at]))

    own, sizes = metric.information, metric.sizes
    for i, k in enumerate(target.allocations):
        sizes[i] += rate * (target.sizes[k] - sizes[i])
        for j in range(D + 1):
            own[i, j] += rate * (wanted[k, j] - own[i, j])


@helper
def learn_reach(
    metric: Metric, target: Target, masses: Masses, shifts: Floats, rate: float
) -> None:
    """Take note of a long trajectory. In a column, the components count by their size."""
    mobilities = masses.mobilities
    K = len(target.sizes)
    D = len(masses.priors) - 1
    reach = metric.reach
    for j in range(len(reach)):
        squares, count = 0.0, 0.0
        for k in range(K if j <= D else 1):
            at = _place(k, j, D, len(mobilities) - K) if j <= D else K * D + j - D - 1
            size = 1.0 if j > D else max(target.sizes[k] - FEW, 0.0)
            if mobilities[at]:
                squares += size * shifts[at] ** 2 / mobilities[at]
                count += size
        if count and metric.is_watched[j]:
            reach[j] += rate * (squares / count - reach[j])
