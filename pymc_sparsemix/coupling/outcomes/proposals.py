"""Fit components' parameters to their units, and propose a split's or merge's from that fit."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_sparsemix.coupling.outcomes.state import (
    LONGEST_JUMP,
    Outcomes,
    density,
    matrix_in,
    score_all,
    score_with_gradient,
)
from pymc_sparsemix.numerics import newton
from pymc_sparsemix.numerics.jit import helper, kernel
from pymc_sparsemix.numerics.linalg import Floats, Integers, copy, sum_of
from pymc_sparsemix.numerics.newton import Quadratic, shifted, whitened
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.numerics.variates import normals
from pymc_sparsemix.sampler.move import Move, divide_by_odds, proposed_allocations
from pymc_sparsemix.sampler.partition import Partition

_DEGREES = 10.0  # of freedom of a proposal, whose tails must cover the target's
_ROUNDS, _LAUNCH_ROUNDS = 8, 3
_SURE = 30.0  # the most that a member's log odds may be


class Given(NamedTuple):
    """What the parameters of some ``components`` are given."""

    outcomes: Outcomes
    allocations: Integers
    parameters: Floats  # all the unknowns, in a vector that the target writes to
    components: Integers
    first_priors: Floats  # of those components, NaN until the first evaluation


@helper
def _target(given: Given, points: Floats) -> tuple[Floats, Floats]:
    """Given the allocations the components are independent, so one evaluation serves all."""
    outcomes, allocations, parameters, components, first_priors = given
    set_points(outcomes, parameters, components, points)
    totals, gradient = score_with_gradient(outcomes, allocations, parameters)

    sums, values = totals[outcomes.n :].copy(), np.empty(len(points))
    for i in range(outcomes.n):
        sums[allocations[i]] += totals[i]
    for g, k in enumerate(components):
        prior = totals[outcomes.n + k]
        first_priors[g] = prior if np.isnan(first_priors[g]) else first_priors[g]
        values[g] = sums[k] if prior >= first_priors[g] - LONGEST_JUMP else -np.inf
    return values, points_of(outcomes, gradient, components)


_climb = newton.climber(_target)


@helper
def points_of(outcomes: Outcomes, parameters: Floats, components: Integers) -> Floats:
    """Copy these components' parameters out of a vector of unknowns."""
    matrix = matrix_in(outcomes, parameters)
    points = np.empty((len(components), matrix.shape[1]))
    for g, k in enumerate(components):
        copy(matrix[k], points[g])
    return points


@helper
def set_points(
    outcomes: Outcomes, parameters: Floats, components: Integers, points: Floats
) -> None:
    """Put these components' parameters back."""
    for g, k in enumerate(components):
        copy(points[g], matrix_in(outcomes, parameters)[k])


@kernel
def climb(
    outcomes: Outcomes, allocations: Integers, parameters: Floats, components: Integers, rounds: int
) -> newton.Quadratic:
    """Approach the conditional modes, from these ``parameters``."""
    start = points_of(outcomes, parameters, components)
    given = Given(outcomes, allocations, parameters.copy(), components, np.empty(len(components)))
    given.first_priors.fill(np.nan)
    return _climb(given, start, rounds)


def gradients_for(d: int) -> int:
    """Say roughly how many gradients an attempt takes, with d parameters in a component."""
    return (_LAUNCH_ROUNDS + 3) * (d + 4) if d else 2


@kernel
def launch(
    random: Random,
    outcomes: Outcomes,
    partition: Partition,
    members: Integers,
    pair: Integers,
    merged: Floats,
) -> Floats:
    """Find the members' log odds between two fits, from a random push apart (Jain and Neal).

    The pair starts from the parameters that its first has among the ``merged`` unknowns.
    """
    n, d = len(members), outcomes.matrix.shape[1]
    allocations, parameters, odds = partition.allocations.copy(), merged.copy(), np.empty(n)
    for i in members:
        allocations[i] = pair[0]
    whole, push = climb(outcomes, allocations, parameters, pair[:1], 0), normals(random.rng, 1, d)
    for side in range(2):
        for j in range(d):
            push[0, j] *= -1.0 if side else math.sqrt(n / d) / 4
        set_points(outcomes, parameters, pair[side : side + 1], shifted(whole, push))
    for turn in range(_LAUNCH_ROUNDS + 1):
        if turn:
            points = climb(outcomes, allocations, parameters, pair, 1).points
            set_points(outcomes, parameters, pair, points)
        first = score_all(outcomes, pair[0], parameters).copy()
        second = score_all(outcomes, pair[1], parameters)
        for m, i in enumerate(members):
            odds[m] = (
                0.0 if second[i] == first[i] else min(max(second[i] - first[i], -_SURE), _SURE)
            )
        middle, n_second = 0.0 if turn else sum_of(odds) / n, 0
        for m, i in enumerate(members):
            allocations[i] = pair[int(odds[m] > middle)]
            n_second += odds[m] > middle
    prior_odds = math.log((n_second + 1) / (n - n_second + 1))
    for m in range(n):
        odds[m] += prior_odds
    return odds


@kernel
def divide(random: Random, move: Move, outcomes: Outcomes, partition: Partition) -> None:
    """Divide the members by a `launch` from the merged state, with each anchor on its own side."""
    members = move.members[: move.sizes[0] + move.sizes[1]]
    merged = outcomes.unknowns if move.splitting[0] else outcomes.candidate
    odds, signed = launch(random, outcomes, partition, members, move.pair, merged), move.odds
    for m in range(len(members)):
        signed[m] = odds[m] if odds[1] > odds[0] else -odds[m]
    divide_by_odds(random, move, partition)


@helper
def _fit_pair(
    outcomes: Outcomes, allocations: Integers, before: Floats, pair: Integers, splitting: bool
) -> Quadratic:
    """Approximate the pair's conditional after a move, by way of the state before it alone."""
    start = before.copy()
    if splitting:
        copy(matrix_in(outcomes, before)[pair[0]], matrix_in(outcomes, start)[pair[1]])
    return climb(outcomes, allocations, start, pair, _ROUNDS)


@helper
def _draw_white(rng: Generator, d: int) -> Floats:
    white = normals(rng, 2, d)
    for side in range(2):
        factor = math.sqrt(_DEGREES / 2 / rng.standard_gamma(_DEGREES / 2))
        for j in range(d):
            white[side, j] *= factor
    return white


@helper
def _log_proposal(fit: Quadratic, white: Floats) -> float:
    """Compute the log density of Student-t proposals, less a constant."""
    power, result = (_DEGREES + white.shape[1]) / 2, 0.0
    for side in range(2):
        squares = 0.0
        for value in white[side]:
            squares += value**2
        result -= fit.log_volume[side] + power * math.log1p(squares / _DEGREES)
    return result


@kernel
def weigh(random: Random, move: Move, outcomes: Outcomes, partition: Partition) -> None:
    """Propose new parameters for the pair, as the ``candidate``, and add their log ratio."""
    pair, splitting, unknowns = move.pair, move.splitting[0], outcomes.unknowns
    allocations, candidate = proposed_allocations(move, partition), outcomes.candidate
    forth = _fit_pair(outcomes, allocations, unknowns, pair, splitting)
    white = _draw_white(random.rng, outcomes.matrix.shape[1])
    copy(unknowns, candidate)
    set_points(outcomes, candidate, pair, shifted(forth, white))
    change = density(outcomes, allocations, candidate) - density(
        outcomes, partition.allocations, outcomes.unknowns
    )
    if not change > -np.inf:
        move.new_over_old[0] = -np.inf
        return
    back = _fit_pair(outcomes, partition.allocations, candidate, pair, not splitting)
    change += _log_proposal(back, whitened(back, points_of(outcomes, unknowns, pair)))
    move.new_over_old[0] += change - _log_proposal(forth, white)


@kernel
def adopt(outcomes: Outcomes) -> None:
    """Take over the candidate."""
    copy(outcomes.candidate, outcomes.unknowns)
