"""The step and the length of the trajectories, and how warm-up learns them."""

import math

import numpy as np
from numpy.random import Generator

from pymc_sparsemix.coupling.hamiltonian.metric import Masses, Metric, learn_masses, learn_reach
from pymc_sparsemix.coupling.hamiltonian.target import FEW, Target
from pymc_sparsemix.coupling.hamiltonian.trajectories import ENDED, LEFT_SUPPORT, State, Trajectory
from pymc_sparsemix.coupling.outcomes.state import Outcomes
from pymc_sparsemix.numerics.jit import helper, kernel
from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers
from pymc_sparsemix.numerics.structs import Struct, room
from pymc_sparsemix.sampler.partition import Partition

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
    """The settings of the move, which at first suit a standard normal density, and its tally."""

    target_accept: Floats = room(1, fill=0.8)
    step: Floats = room(1, fill=0.4)  # the longest leapfrog step
    length: Floats = room(1, fill=math.pi / 2)  # the mean time of a trajectory
    overlap: Floats = room(1, fill=2 * _SOME_OVERLAP)  # the share of the units that step 2 moves
    age: Integers = room(1)  # the transitions of warm-up so far
    # Transitions, leapfrog steps, divergences, and acceptance rates added up:
    tally: Floats = room(4)
    searching: Flags  # (1,), in which trajectories are short, and hold the allocations
    integrates: bool  # whether it serves the sweeps with a Laplace fit, and leaves the noise alone


@helper
def overlaps(own: Hamiltonian) -> bool:
    """Tell whether it pays to sum the allocations out."""
    return bool(own.overlap[0] > _SOME_OVERLAP and not own.searching[0])


@helper
def plan(rng: Generator, own: Hamiltonian, outcomes: Outcomes) -> tuple[float, int, bool]:
    """Draw a trajectory's step and their number, and whether it is one of warm-up's long ones."""
    is_early = outcomes.tuning[0] and (own.age[0] < _EARLY or own.searching[0])
    is_long = outcomes.tuning[0] and not is_early and rng.random() < _LONG_SHARE
    length = min(own.length[0], 1.0) if own.searching[0] else own.length[0]
    time = length * (0.5 + rng.random()) * (_LONG if is_long else 1.0)
    # Under a fit that is not exact, no shorter step would make up for the error of the force.
    is_rough = is_early or (own.integrates and not outcomes.scoring.fit.is_quadratic)
    n = math.ceil(min(time / own.step[0], _MOST_ROUGH_STEPS if is_rough else _MOST_STEPS))
    return min(time / n, own.step[0]), n, bool(is_long)


@helper
def _rate(own: Hamiltonian) -> float:
    return max(_LEAST_RATE, 4 / (own.age[0] + 4))


@helper
def tune(
    own: Hamiltonian,
    metric: Metric,
    target: Target,
    masses: Masses,
    start: State,
    first: Trajectory,
    last: Trajectory,
    is_long: bool,
) -> None:
    """Learn from a transition's ``first`` and ``last`` trajectory."""
    rate = _rate(own)
    own.age[0] += not own.searching[0]
    own.step[0] *= math.exp(math.sqrt(rate) / 2 * (first.acceptance - own.target_accept[0]))
    is_flawless = 1 - first.acceptance < (1 - own.target_accept[0]) / 30
    if is_flawless and first.n_steps >= _MOST_ROUGH_STEPS:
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
