"""Local normal approximations to several independent densities at once, in compiled code.

A *target* is a compiled function of a context of its own and of points (G, d), one for each of G
densities. It returns their log densities (G,) and gradients (G, d).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_sparsemix.numerics.jit import helper, inlined, leaf
from pymc_sparsemix.numerics.linalg import (
    Floats,
    copy,
    inverse_root,
    is_positive_definite,
    reverse_cholesky,
)

Target = Callable[[Any, Floats], tuple[Floats, Floats]]

_LEAST_CURVATURE = 1e-10
_SHRINKAGES = 1e-7, 1e-4, 1e-2, 0.1, 0.3, 0.6, 0.9, 1.0
_CONVERGED = 0.2  # A Newton step would gain half of this.


class Quadratic(NamedTuple):
    """The target about ``points``, with inverse curvatures ``spread @ spread.T``."""

    points: Floats  # (G, d)
    values: Floats  # (G,)
    slopes: Floats  # (G, d), the gradients in whitened coordinates
    spread: Floats  # (G, d, d), lower triangular
    whitener: Floats  # (G, d, d), the inverse of the spread
    log_volume: Floats  # (G,), the log determinant of the spread


@inlined
def _step_for(value: float) -> float:
    """Choose the step of a finite difference."""
    return 1e-5 * (abs(value) + 1e-2)


@inlined
def _usual_reach(d: int) -> float:
    """Give a squared distance that a draw from a normal density all but never exceeds."""
    return 16.0 + 4 * d


@helper
def shifted(fit: Quadratic, white: Floats) -> Floats:
    """Turn whitened steps (G, d) into points."""
    points, spread = fit.points.copy(), fit.spread
    for g in range(len(points)):
        for a in range(points.shape[1]):
            for b in range(a + 1):
                points[g, a] += spread[g, a, b] * white[g, b]
    return points


@helper
def whitened(fit: Quadratic, points: Floats) -> Floats:
    """Undo `shifted`."""
    white, whitener = np.zeros(points.shape), fit.whitener
    for g in range(len(points)):
        for a in range(points.shape[1]):
            for b in range(a + 1):
                white[g, a] += whitener[g, a, b] * (points[g, b] - fit.points[g, b])
    return white


@leaf
def _make_positive(
    point: Floats, gradient: Floats, curvature: Floats, reach: float, work: Floats, out: Floats
) -> bool:
    """Shrink the correlations until the matrix is positive. Tell whether all input was finite."""
    d, size = len(point), 0.0
    for a in range(d):
        size += gradient[a] ** 2
        for b in range(d):
            size += abs(curvature[a, b])
    is_finite = size < np.inf
    for a in range(d):
        least = _LEAST_CURVATURE / (1 + point[a] ** 2)  # Large values come in large units.
        own = max(abs(curvature[a, a]), gradient[a] ** 2 / reach) if is_finite else 1.0
        out[a, a] = own + least
    for shrinkage in _SHRINKAGES:
        for a in range(d):
            for b in range(a):
                mean = (curvature[a, b] + curvature[b, a]) / 2 if is_finite else 0.0
                out[a, b] = (1 - shrinkage) * mean
        if is_positive_definite(out, work):
            break
    return is_finite


@helper
def _approximate(
    points: Floats, values: Floats, gradients: Floats, curvatures: Floats, is_climbing: bool
) -> Quadratic:
    """Make the curvatures positive, and so large that no coordinate promises too much.

    That is more than the `_usual_reach`; a climb may also promise all that the density lacks.
    """
    G, d = points.shape
    slopes, log_volumes = np.zeros((G, d)), np.empty(G)
    spreads, whiteners, work = np.empty((G, d, d)), np.empty((G, d, d)), np.empty((d, d))
    for g in range(G):
        reach, matrix = _usual_reach(d), whiteners[g]
        if is_climbing and abs(values[g]) < np.inf:
            reach += abs(values[g])
        is_finite = _make_positive(points[g], gradients[g], curvatures[g], reach, work, matrix)
        log_volumes[g] = -inverse_root(matrix, spreads[g]) / 2
        reverse_cholesky(matrix, matrix)
        for b in range(d if is_finite else 0):
            for a in range(b, d):
                slopes[g, b] += spreads[g, a, b] * gradients[g, a]
    return Quadratic(points, values, slopes, spreads, whiteners, log_volumes)


@helper
def _update(curvature: Floats, step: Floats, change: Floats) -> None:
    """Make the curvature agree with the fall of the gradient over a step, by the BFGS formula."""
    expected, bend, expected_bend = np.zeros(len(step)), 0.0, 0.0
    for a in range(len(step)):
        for b in range(len(step)):
            expected[a] += curvature[a, b] * step[b]
        bend += change[a] * step[a]
        expected_bend += expected[a] * step[a]
    for a in range(len(step) if 0 < bend < np.inf and expected_bend > 0 else 0):
        for b in range(len(step)):
            curvature[a, b] += change[a] * change[b] / bend
            curvature[a, b] -= expected[a] * expected[b] / expected_bend


def climber(target: Target) -> Callable[..., Quadratic]:
    """Give ``climb`` for a target. A kernel that took the target could not be cached."""

    @helper
    def measure(context: Any, points: Floats, gradients: Floats, curvatures: Floats) -> None:
        """Find the curvatures by differences of gradients."""
        G, d = points.shape
        for a in range(d):
            moved = points.copy()
            for g in range(G):
                moved[g, a] += _step_for(points[g, a])
            slopes = target(context, moved)[1]
            for g in range(G):
                for b in range(d):
                    curvatures[g, a, b] = (gradients[g, b] - slopes[g, b]) / _step_for(points[g, a])

    @helper
    def climb(context: Any, start: Floats, rounds: int) -> Quadratic:
        """Approach the modes by damped Newton steps. The result depends on nothing else.

        Measuring the curvatures takes d gradients, so they are updated for d rounds in between.
        """
        points, (G, d) = start.copy(), start.shape
        values, gradients = target(context, points)
        shares, white, curvatures = np.ones(G), np.empty((G, d)), np.empty((G, d, d))
        step, change, turn = np.empty(d), np.empty(d), 0
        while True:
            if turn % (d + 1) == 0:
                measure(context, points, gradients, curvatures)
            found = _approximate(points, values, gradients, curvatures, turn < rounds)
            promise = 0.0
            for g in range(G):
                own = 0.0
                for j in range(d):
                    white[g, j] = shares[g] * found.slopes[g, j]
                    own += white[g, j] * found.slopes[g, j]
                promise = max(promise, own)
            if turn == rounds or promise < _CONVERGED:
                return found
            turn += 1
            trial = shifted(found, white)
            new_values, new_gradients = target(context, trial)
            for g in range(G):
                for j in range(d):
                    step[j] = trial[g, j] - points[g, j]
                    change[j] = gradients[g, j] - new_gradients[g, j]
                if new_values[g] >= values[g]:
                    _update(curvatures[g], step, change)
                    values[g], shares[g] = new_values[g], min(2 * shares[g], 1.0)
                    copy(trial[g], points[g])
                    copy(new_gradients[g], gradients[g])
                else:
                    shares[g] /= 4

    return climb
