"""The density that a trajectory follows, with allocations among heavy components summed out.

Each move first draws a rough log size for every component, a_k ~ N(log N η_k, σ²). That density
joins the target, and a is dropped afterwards. So whatever depends on a alone may be chosen freely:
which components are *heavy*, and their metric. Units of the other components keep their
allocations, and so do a few that are picked at random. The metric is remembered by units, not by
labels, so a component's held units tell `metric` which one it has.

A *point* holds the unknowns, then the K log weights, and then any noise that moves with them.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_sparsemix.coupling.outcomes.state import Outcomes
from pymc_sparsemix.coupling.scoring import DIFFERENTIATE, SCORE
from pymc_sparsemix.mixing.conditionals import SharedWeights, log_total, normalise_logs, share_power
from pymc_sparsemix.numerics.categories import normalise
from pymc_sparsemix.numerics.jit import helper
from pymc_sparsemix.numerics.lanes import padded
from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers, copy, sum_of
from pymc_sparsemix.sampler.partition import Partition

BLUR = 0.5  # σ
FEW = 4.0  # units, up to which a component is light
_HELD_PER_COMPONENT, _MOST_HELD = 3.0, 0.15  # on average, and as a share of its units
_NO_CHANCE = 1e-12  # A unit's terms need have no gradient under a component that rules it out.


class Target(NamedTuple):
    """What stays fixed while the point moves."""

    allocations: Integers  # (N,), as they were before
    is_open: Flags  # (N,), whether a unit's allocation is summed out
    heavy: Integers  # (A,), none if all allocations are held
    sizes: Floats  # (K,), exp(a) of the heavy components, and the others' counts
    powers: Floats  # (A,), of each heavy component's share, in the prior and for its held units
    log_mass: float  # of the heavy components together, in units
    chances: Floats  # (A, N padded), of each unit's heavy components at the last point
    integrates: bool  # whether the effects are integrated out, so that their noise stays


@helper
def new_target(
    rng: Generator,
    partition: Partition,
    weights: SharedWeights,
    usual_sizes: Floats,
    sums: bool,
    integrates: bool,
) -> Target:
    """Draw a and the held units, if the move ``sums``.

    ``usual_sizes`` (N,) is the size that warm-up has seen each unit's component have. It does not
    depend on the present allocations, so neither does the chance that a unit is held.
    """
    n, logs, counts = partition.n_rows, weights.logs, partition.counts
    heavy, rough, sizes = np.empty(len(logs), np.int64), np.empty(len(logs)), np.empty(len(logs))
    copy(counts, sizes)
    shift, A = math.log(n) - log_total(logs), 0
    for k in range(len(logs) if sums else 0):
        rough[k] = math.exp(logs[k] + shift + BLUR * rng.standard_normal())
        if rough[k] > FEW:
            heavy[A] = k
            A += 1

    heavy = heavy[: A if A > 1 else 0]
    places, powers, mass = np.empty(len(logs), np.int64), np.empty(len(heavy)), 0.0
    places.fill(-1)
    for a in range(len(heavy)):
        k = int(heavy[a])
        places[k] = a
        sizes[k] = rough[k]
        powers[a] = share_power(weights)
        mass += math.exp(logs[k] + shift)
    allocations, is_open = partition.allocations[:n].copy(), np.zeros(n, np.bool_)
    for i in range(n if len(heavy) else 0):
        if places[allocations[i]] >= 0:
            chance = min(_MOST_HELD, _HELD_PER_COMPONENT / usual_sizes[i])
            is_open[i] = partition.known[i] < 0 and rng.random() >= chance
            powers[places[allocations[i]]] += not is_open[i]
    chances = np.zeros((len(heavy), padded(n)))
    log_mass = math.log(mass) if len(heavy) else 0.0
    return Target(allocations, is_open, heavy, sizes, powers, log_mass, chances, integrates)


@helper
def log_shares(target: Target, logs: Floats) -> Floats:
    """Give how the heavy components divide their weight, among these K log weights."""
    shares = np.empty(len(target.heavy))
    for a, k in enumerate(target.heavy):
        shares[a] = logs[k]
    normalise_logs(shares)
    return shares


@helper
def _add_force(
    outcomes: Outcomes, target: Target, parameters: Floats, noise: Floats, force: Floats
) -> None:
    """Differentiate at the labels and weights that are set. Any force leaves the move exact."""
    scoring, P = outcomes.scoring, len(parameters)
    outcomes.run(scoring, DIFFERENTIATE, parameters, noise, target.integrates)
    for j, slope in enumerate(scoring.gradient):
        force[j] += slope if abs(slope) < np.inf else 0.0
    on_noise, by_noise = force[P + len(target.sizes) :], scoring.by_noise.ravel()
    for j in range(len(on_noise)):
        on_noise[j] += by_noise[j]


@helper
def log_density(outcomes: Outcomes, target: Target, point: Floats, force: Floats) -> float:
    """Give the log density, and set its gradient; both without the noise's standard normal."""
    scoring, n, P, K = outcomes.scoring, outcomes.n, len(outcomes.unknowns), len(target.sizes)
    labels, totals, weights = scoring.passes.labels, scoring.passes.totals, scoring.weights
    allocations = target.allocations
    is_open = target.is_open
    heavy = target.heavy
    chances = target.chances
    parameters = point[:P]
    noise = outcomes.noise if target.integrates else point[P + K :].reshape(outcomes.noise.shape)
    force.fill(0.0)
    if not len(heavy):
        copy(allocations, labels)
        weights.fill(1.0)
        _add_force(outcomes, target, parameters, noise, force)
        return sum_of(totals)

    # A held unit scores alike in every pass, and the shares add up to 1.
    shares = log_shares(target, point[P:])
    for a, k in enumerate(heavy):
        for i in range(n):
            labels[i] = k if is_open[i] else allocations[i]
        outcomes.run(scoring, SCORE, parameters, noise, target.integrates)
        for i in range(n):
            chances[a, i] = totals[i] + shares[a]
    height = sum_of(normalise(chances)[:n]) + sum_of(totals[n:])

    pulls = np.empty(len(heavy))
    weights[n] = 1 / len(heavy)  # The terms of no unit, such as priors, are in every pass.
    for a, k in enumerate(heavy):
        for i in range(n):
            weights[i] = chances[a, i]
            labels[i] = k if is_open[i] & (weights[i] > _NO_CHANCE) else allocations[i]
        _add_force(outcomes, target, parameters, noise, force)
        gap = math.log(target.sizes[k]) - target.log_mass - shares[a]
        height += target.powers[a] * shares[a] - (gap / BLUR) ** 2 / 2
        pulls[a] = sum_of(chances[a, :n]) + target.powers[a] + gap / BLUR**2
    for a, k in enumerate(heavy):
        force[P + k] = pulls[a] - math.exp(shares[a]) * sum_of(pulls)
    return height
