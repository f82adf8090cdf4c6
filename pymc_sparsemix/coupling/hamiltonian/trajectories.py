"""Follow Hamilton's equations by leapfrog steps, and decide on the end point.

The noise is about standard normal, so that part of its motion is an exact rotation (Shahbaba and
others 2014), and its many coordinates hardly limit the step. A trajectory whose energy runs wild is
tried again with shorter steps, by delayed rejection (Modi, Barnett and Carpenter 2024). So a tiny
component or the neck of a funnel costs some time, and is not passed over.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_sparsemix.coupling.hamiltonian.target import Target, log_density
from pymc_sparsemix.coupling.outcomes.state import Outcomes
from pymc_sparsemix.numerics.jit import helper, leaf
from pymc_sparsemix.numerics.linalg import Floats
from pymc_sparsemix.numerics.variates import log_uniform

ENDED, DIVERGED, LEFT_SUPPORT = range(3)
_WILD = 30.0  # a rise of the energy
_ATTEMPTS, _SHORTENING = 4, 3.0


class State(NamedTuple):
    """A place in phase space."""

    point: Floats
    momentum: Floats
    force: Floats
    energy: float


class Trajectory(NamedTuple):
    """Its last state, and how it went."""

    end: State
    outcome: int
    highest: float  # energy
    acceptance: float  # the mean probability over its steps
    n_steps: int


@leaf
def _energy(height: float, point: Floats, momentum: Floats, mobilities: Floats) -> float:
    twice = 0.0
    for j in range(len(mobilities)):
        twice += mobilities[j] * momentum[j] ** 2
    for j in range(len(mobilities), len(point)):
        twice += point[j] ** 2 + momentum[j] ** 2
    return twice / 2 - height


@leaf
def _kick(momentum: Floats, force: Floats, time: float) -> None:
    for j in range(len(momentum)):
        momentum[j] += time * force[j]


@leaf
def _drift(point: Floats, momentum: Floats, mobilities: Floats, time: float) -> None:
    for j in range(len(mobilities)):
        point[j] += time * mobilities[j] * momentum[j]
    cosine, sine = math.cos(time), math.sin(time)
    noise, its_momentum = point[len(mobilities) :], momentum[len(mobilities) :]
    for j in range(len(noise)):
        before = noise[j]
        noise[j] = cosine * before + sine * its_momentum[j]
        its_momentum[j] = cosine * its_momentum[j] - sine * before


@helper
def launch(
    rng: Generator, outcomes: Outcomes, target: Target, mobilities: Floats, point: Floats
) -> State:
    """Draw a momentum."""
    momentum, force = np.zeros(len(point)), np.empty(len(point))
    for j in range(len(point)):
        if j >= len(mobilities):
            momentum[j] = rng.standard_normal()
        elif mobilities[j]:
            momentum[j] = rng.standard_normal() / math.sqrt(mobilities[j])
    height = log_density(outcomes, target, point, force)
    return State(point, momentum, force, _energy(height, point, momentum, mobilities))


@helper
def _integrate(
    outcomes: Outcomes, target: Target, mobilities: Floats, start: State, step: float, n: int
) -> Trajectory:
    point, momentum, force = start.point.copy(), start.momentum.copy(), start.force.copy()
    energy, highest, chances, outcome, made = start.energy, start.energy, 0.0, ENDED, 0
    lowest = start.energy - _WILD
    while made < n and outcome == ENDED:
        _kick(momentum, force, step / 2)
        _drift(point, momentum, mobilities, step)
        height = log_density(outcomes, target, point, force)
        _kick(momentum, force, step / 2)
        energy = _energy(height, point, momentum, mobilities)
        made += 1
        # Leapfrog loses some energy on the way down from a poor start; rounding can feign any.
        lowest = min(lowest, start.energy - _WILD - (energy + height))
        if not abs(energy) < np.inf:
            outcome = LEFT_SUPPORT
        elif not lowest < energy < start.energy + _WILD:
            outcome = DIVERGED
        else:
            highest = max(highest, energy)
            chances += math.exp(min(0.0, start.energy - energy))
    # The edge of the support tells nothing about the steps that led up to it.
    judged = max(1, made - 1) if outcome == LEFT_SUPPORT else n
    return Trajectory(
        State(point, momentum, force, energy), outcome, highest, chances / judged, made
    )


@helper
def propose(
    rng: Generator,
    outcomes: Outcomes,
    target: Target,
    mobilities: Floats,
    start: State,
    step: float,
    n: int,
) -> tuple[Trajectory, Trajectory, bool]:
    """Give the first trajectory and the last, and whether that is accepted.

    The way back must end at the same attempt: it must not run wild itself, and those with longer
    steps must. That is not asked after a fall of the energy that no chain in equilibrium makes.
    """
    first = last = _integrate(outcomes, target, mobilities, start, step, n)
    attempt = 0
    while last.outcome != ENDED and attempt < _ATTEMPTS - 1:
        attempt += 1
        last = _integrate(outcomes, target, mobilities, start, step / _SHORTENING**attempt, n)
    gain = start.energy - last.end.energy
    if last.outcome != ENDED or log_uniform(rng) > gain:
        return first, last, False
    if gain > _WILD:
        return first, last, True

    accepted, chances = last.highest <= last.end.energy + _WILD, target.chances.copy()
    back = Target(*target[:6], chances, target.integrates)
    for earlier in range(attempt):
        backwards = -step / _SHORTENING**earlier
        accepted = accepted and (
            _integrate(outcomes, back, mobilities, last.end, backwards, n).outcome != ENDED
        )
    return first, last, accepted
