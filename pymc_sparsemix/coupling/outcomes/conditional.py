"""The conditional density of the user's parameters given the allocations, for Newton's method."""

from typing import NamedTuple

import numpy as np

from pymc_sparsemix.coupling.laplace import score_with_gradient
from pymc_sparsemix.coupling.outcomes.state import Outcomes, matrix_in
from pymc_sparsemix.numerics import newton
from pymc_sparsemix.numerics.jit import helper, kernel
from pymc_sparsemix.numerics.linalg import Floats, Integers, copy, sum_of


class Given(NamedTuple):
    """What the parameters of some ``components``, or with none the shared ones, are given."""

    outcomes: Outcomes
    allocations: Integers
    parameters: Floats  # all the unknowns, in a vector that the target writes to
    components: Integers


@helper
def _target(given: Given, points: Floats) -> tuple[Floats, Floats]:
    """Given the allocations the components are independent, so one evaluation serves all."""
    outcomes, allocations, parameters, components = given
    n, (K, d) = outcomes.n, outcomes.matrix.shape
    starts = np.empty(len(points), np.int64)
    for g in range(len(points)):
        starts[g] = d * (components[g] if len(components) else K)
        copy(points[g], parameters[starts[g] :])
    totals, gradient = score_with_gradient(outcomes.scoring, allocations, parameters)
    sums, values, slopes = totals[n:].copy(), np.empty(len(points)), np.empty(points.shape)
    for i in range(n):
        sums[allocations[i]] += totals[i]
    for g in range(len(points)):
        values[g] = sums[components[g]] if len(components) else sum_of(sums)
        copy(gradient[starts[g] : starts[g] + points.shape[1]], slopes[g])
    return values, slopes


_climb, metropolis = newton.methods_for(_target)


@helper
def points_of(outcomes: Outcomes, parameters: Floats, components: Integers) -> Floats:
    """Copy these components' parameters out of a vector of unknowns, or with none the shared."""
    if not len(components):
        return parameters[outcomes.matrix.size :].copy().reshape(1, len(outcomes.shared))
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
    return _climb(Given(outcomes, allocations, parameters.copy(), components), start, rounds)
