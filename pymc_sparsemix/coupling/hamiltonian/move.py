"""One transition of the chain, and how warm-up tunes its step and its length."""

import math

import numpy as np
from numpy.random import Generator

from pymc_sparsemix.coupling.hamiltonian.metric import (
    Masses,
    Metric,
    learn_masses,
    learn_reach,
    masses_of,
)
from pymc_sparsemix.coupling.hamiltonian.target import FEW, Target, log_shares, new_target
from pymc_sparsemix.coupling.hamiltonian.trajectories import (
    DIVERGED,
    ENDED,
    LEFT_SUPPORT,
    State,
    Trajectory,
    launch,
    propose,
)
from pymc_sparsemix.coupling.outcomes.state import Outcomes, find_effects, find_noise
from pymc_sparsemix.mixing.conditionals import SharedWeights, log_total
from pymc_sparsemix.numerics.jit import helper, kernel
from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers, copy
from pymc_sparsemix.numerics.structs import Random, Struct
from pymc_sparsemix.sampler.partition import Partition, count_rows

_MOST_STEPS, _MOST_ROUGH_STEPS = 128, 10
_EARLY = 100  # transitions of warm-up, in which the chain is taken to be far from rest
_LONG_SHARE, _LONG = 0.125, 3.0  # This share of warm-up's trajectories is so many times as long.
_LENGTH_PER_REACH = 1.3  # A normal coordinate then turns by a good quarter of its period.
_LEAST_RATE = 0.02  # at which warm-up forgets
# Summing takes two passes for each heavy component, where held allocations take one in all. It pays
# if step 2 moves more than this share of the units.
_SOME_OVERLAP = 0.03
LEARNED = "step", "length", "overlap", "age"


class Hamiltonian(Struct):
    """The settings of the move, and its tally."""

    target_accept: Floats  # (1,)
    step: Floats  # (1,), the longest leapfrog step
    length: Floats  # (1,), the mean time of a trajectory
    overlap: Floats  # (1,), the share of the units that step 2 moves
    age: Integers  # (1,), the transitions of warm-up so far
    tally: Floats  # (4,), transitions, leapfrog steps, divergences, and acceptance rates added up
    searching: Flags  # (1,), in which trajectories are short, and hold the allocations
    integrates: bool  # whether it serves the sweeps with a Laplace fit, and leaves the noise alone


def new_hamiltonian(searching: Flags, integrates: bool) -> Hamiltonian:
    """Give settings that suit a standard normal density."""
    return Hamiltonian(
        target_accept=np.full(1, 0.8),
        step=np.full(1, 0.4),
        length=np.full(1, math.pi / 2),
        overlap=np.full(1, 2 * _SOME_OVERLAP),
        age=np.zeros(1, np.int64),
        tally=np.zeros(4),
        searching=searching,
        integrates=integrates,
    )


@helper
def overlaps(own: Hamiltonian) -> bool:
    """Tell whether it pays to sum the allocations out."""
    return bool(own.overlap[0] > _SOME_OVERLAP and not own.searching[0])


@helper
def _rate(own: Hamiltonian) -> float:
    return max(_LEAST_RATE, 4 / (own.age[0] + 4))


@helper
def _tune(
    own: Hamiltonian,
    metric: Metric,
    target: Target,
    masses: Masses,
    start: State,
    first: Trajectory,
    last: Trajectory,
    is_long: bool,
) -> None:
    rate = _rate(own)
    own.age[0] += not own.searching[0]
    own.step[0] *= math.exp(math.sqrt(rate) / 2 * (first.acceptance - own.target_accept[0]))
    if (
        first.n_steps >= _MOST_ROUGH_STEPS
        and 1 - first.acceptance < (1 - own.target_accept[0]) / 30
    ):
        own.step[0] *= 1.2  # It is far too short, and would take long to recover.
    own.step[0] = min(own.step[0], own.length[0])
    if last.outcome != LEFT_SUPPORT:
        shifts, changes = np.empty(len(masses.mobilities)), np.empty(len(masses.mobilities))
        for j in range(len(shifts)):
            shifts[j] = last.end.point[j] - start.point[j]
            changes[j] = last.end.force[j] - start.force[j]
        learn_masses(metric, target, masses, shifts, changes, rate)
        if is_long and first.outcome == ENDED:
            learn_reach(metric, target, masses, shifts, min(0.3, 4 * rate))

    farthest = 0.0
    for reach in metric.reach:
        farthest = max(farthest, reach)
    wanted = _LENGTH_PER_REACH * math.sqrt(farthest)
    change = -3.0 if first.outcome == LEFT_SUPPORT else min(1.0, math.log(wanted / own.length[0]))
    own.length[0] *= math.exp(min(rate, 0.1) * change)


@helper
def _adopt_sums(
    rng: Generator, partition: Partition, weights: SharedWeights, target: Target, logs: Floats
) -> None:
    """Take over the weights, and draw the allocations that were summed out, at the last point."""
    log_mass = target.log_mass - math.log(partition.n_rows) + log_total(weights.logs)
    for a, log_share in enumerate(log_shares(target, logs)):
        weights.logs[target.heavy[a]] = log_mass + log_share
    allocations, chances = partition.allocations, target.chances
    for i, is_open in enumerate(target.is_open):
        if is_open:
            rest, a = rng.random(), 0
            while a < len(chances) - 1 and rest >= chances[a, i]:
                rest -= chances[a, i]
                a += 1
            allocations[i] = target.heavy[a]
    count_rows(partition)


@kernel
def move(
    random: Random,
    outcomes: Outcomes,
    partition: Partition,
    weights: SharedWeights,
    metric: Metric,
    own: Hamiltonian,
    may_sum: int,
) -> None:
    """Make a transition. The ``weights`` matter only if it ``may_sum``.

    Effects that have a Laplace fit follow at fixed noise. Others move as their messages' noise.
    """
    integrates = own.integrates
    if integrates != (outcomes.refits[0] and outcomes.scoring.fit.rounds > 0):
        return
    rng, allocations, P, K = (
        random.rng,
        partition.allocations,
        len(outcomes.unknowns),
        len(weights.logs),
    )
    converts = outcomes.refits[0] and not integrates
    sums = may_sum and overlaps(own)
    target = new_target(rng, partition, weights, metric.sizes, bool(sums), integrates)
    masses = masses_of(metric, outcomes, target)

    point = np.empty(P + K + (0 if integrates else outcomes.noise.size))
    copy(outcomes.unknowns, point)
    copy(weights.logs, point[P:])
    if converts:
        find_effects(outcomes, allocations, outcomes.noise, True)
        find_noise(outcomes, allocations, point[P + K :].reshape(outcomes.noise.shape), False)
    elif not integrates:
        copy(outcomes.noise, point[P + K :])
    start = launch(rng, outcomes, target, masses.mobilities, point)
    if not start.energy < np.inf:
        return

    is_early = outcomes.tuning[0] and (own.age[0] < _EARLY or own.searching[0])
    is_long = outcomes.tuning[0] and not is_early and rng.random() < _LONG_SHARE
    length = min(own.length[0], 1.0) if own.searching[0] else own.length[0]
    time = length * (0.5 + rng.random()) * (_LONG if is_long else 1.0)
    # Under a fit that is not exact, no shorter step would make up for the error of the force.
    is_rough = is_early or (integrates and not outcomes.scoring.fit.is_quadratic)
    n = math.ceil(min(time / own.step[0], _MOST_ROUGH_STEPS if is_rough else _MOST_STEPS))
    step = min(time / n, own.step[0])
    first, last, accepted = propose(rng, outcomes, target, masses.mobilities, start, step, n)
    for j, count in enumerate((1.0, 1.0 * n, 1.0 * (last.outcome == DIVERGED), first.acceptance)):
        own.tally[j] += count
    if outcomes.tuning[0]:
        _tune(own, metric, target, masses, start, first, last, is_long)

    point = last.end.point
    if accepted and len(target.heavy):
        _adopt_sums(rng, partition, weights, target, point[P:])
    if accepted:
        copy(point[:P], outcomes.unknowns)
        copy(point[P + K :], outcomes.noise)
        if converts:
            find_effects(outcomes, allocations, outcomes.noise, False)
            find_noise(outcomes, allocations, outcomes.noise, True)


@kernel
def note_overlap(outcomes: Outcomes, partition: Partition, own: Hamiltonian) -> None:
    """In warm-up, note how many units step 2 has moved, if there are clusters to move between."""
    n_sizeable, n_moved = 0, 0
    for count in partition.counts:
        n_sizeable += count > FEW
    if outcomes.tuning[0] and not own.searching[0] and n_sizeable > 1:
        allocations, previous = partition.allocations, partition.previous
        for i in range(partition.n_rows):
            n_moved += allocations[i] != previous[i]
        own.overlap[0] += _rate(own) * (n_moved / partition.n_rows - own.overlap[0])
