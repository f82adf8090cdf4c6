"""The density of the components' parameters given the allocations, for Newton's method."""

from typing import NamedTuple

import numpy as np

from pymc_sparsemix.coupling.outcomes.state import (
    LONGEST_JUMP,
    Outcomes,
    matrix_in,
    score_with_gradient,
)
from pymc_sparsemix.numerics import newton
from pymc_sparsemix.numerics.jit import helper, kernel
from pymc_sparsemix.numerics.linalg import Floats, Integers, copy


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
