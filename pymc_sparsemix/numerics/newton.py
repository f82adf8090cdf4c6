"""Local normal approximations to several independent densities at once.

A *target* takes points (G, d), one for each of G densities, and returns their log densities (G,)
and gradients (G, d).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_sparsemix.numerics.jit import kernel
from pymc_sparsemix.numerics.linalg import (
    Flags,
    Floats,
    inverse_root,
    is_positive_definite,
    reverse_cholesky,
)

Target = Callable[[Floats], tuple[Floats, Floats]]

_LEAST_CURVATURE = 1e-10
_SHRINKAGES = 1e-7, 1e-4, 1e-2, 0.1, 0.3, 0.6, 0.9, 1.0
_CONVERGED = 0.2  # A Newton step would gain half of this.


class Quadratic(NamedTuple):
    """The target about ``points``, with inverse curvatures ``spread @ spread.T``."""

    points: Floats  # (G, d)
    values: Floats  # (G,)
    slopes: Floats  # (G, d), the gradients in whitened coordinates
    spread: Floats  # (G, d, d)
    whitener: Floats  # (G, d, d), the inverse of the spread
    log_volume: Floats  # (G,), the log determinant of the spread

    def shifted(self, white: Floats) -> Floats:
        """Turn whitened steps into points."""
        return np.asarray(self.points + (self.spread @ white[..., None])[..., 0])

    def whitened(self, points: Floats) -> Floats:
        """Undo `shifted`."""
        return np.asarray((self.whitener @ (points - self.points)[..., None])[..., 0])


def steps_for(points: Floats) -> Floats:
    """Choose the steps of finite differences."""
    return 1e-5 * (np.abs(points) + 1e-2)


def expand(
    target: Target, points: Floats, at: tuple[Floats, Floats], reach: Floats | float
) -> Quadratic:
    """Find the curvature by differences of gradients, from the target's result ``at`` them."""
    d, steps = points.shape[1], steps_for(points)
    curvatures = np.empty((len(points), d, d))
    for j in range(d):
        moved = points.copy()
        moved[:, j] += steps[:, j]
        curvatures[:, j] = at[1] - target(moved)[1]
    return approximate(points, at, curvatures / steps[:, :, None], reach)


def approximate(
    points: Floats, at: tuple[Floats, Floats], curvatures: Floats, reach: Floats | float
) -> Quadratic:
    """Make the curvatures positive, and so large that no coordinate promises over ``reach``."""
    reaches = np.zeros(len(points)) + reach
    points, gradients, curvatures = map(np.ascontiguousarray, (points, at[1], curvatures))
    return Quadratic(points, at[0], *_factor(points, gradients, curvatures, reaches))


@kernel
def _factor(
    points: Floats, gradients: Floats, curvatures: Floats, reaches: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """Find the rest of a `Quadratic`. Correlations are shrunk until the matrix is positive."""
    G, d = points.shape
    slopes, log_volumes = np.empty((G, d)), np.empty(G)
    spreads, whiteners, work = np.empty((G, d, d)), np.empty((G, d, d)), np.empty((d, d))
    for g in range(G):
        gradient, curvature, matrix, size = gradients[g], curvatures[g], whiteners[g], 0.0
        for a in range(d):
            size += gradient[a] ** 2
            for b in range(d):
                size += abs(curvature[a, b])
        is_finite = size < np.inf
        for a in range(d):
            least = _LEAST_CURVATURE / (1 + points[g, a] ** 2)  # Large values come in large units.
            own = max(abs(curvature[a, a]), gradient[a] ** 2 / reaches[g]) if is_finite else 1.0
            matrix[a, a] = own + least
        for shrinkage in _SHRINKAGES:
            for a in range(d):
                for b in range(a):
                    mean = (curvature[a, b] + curvature[b, a]) / 2 if is_finite else 0.0
                    matrix[a, b] = (1 - shrinkage) * mean
            if is_positive_definite(matrix, work):
                break
        log_volumes[g] = -inverse_root(matrix, spreads[g]) / 2
        reverse_cholesky(matrix, matrix)
        for b in range(d):
            slopes[g, b] = 0.0
            for a in range(b, d):
                slopes[g, b] += spreads[g, a, b] * gradient[a] if is_finite else 0.0
    return slopes, spreads, whiteners, log_volumes


def usual_reach(d: int) -> float:
    """Give a reach that a draw from a normal density all but never exceeds."""
    return 16.0 + 4 * d


def climb(target: Target, points: Floats, rounds: int) -> Quadratic:
    """Approach the modes by damped Newton steps. The result depends on nothing else."""
    at, shares, least = target(points), np.ones(len(points)), usual_reach(points.shape[1])
    for turn in range(rounds + 1):
        found = expand(
            target, points, at, least + np.abs(np.nan_to_num(at[0], neginf=0)) * (turn < rounds)
        )
        if turn == rounds or (shares * np.square(found.slopes).sum(axis=1) < _CONVERGED).all():
            break
        trial = found.shifted(shares[:, None] * found.slopes)
        values, gradients = target(trial)
        better = values >= at[0]
        points = np.where(better[:, None], trial, points)
        at = np.where(better, values, at[0]), np.where(better[:, None], gradients, at[1])
        shares = np.where(better, np.minimum(2 * shares, 1), shares / 4)
    return found


def propose(
    expand_at: Callable[[Floats], Quadratic], here: Quadratic, rng: Generator
) -> tuple[Quadratic, Flags]:
    """Make one Metropolis-Hastings proposal in each density, and tell which are accepted.

    The proposal renews a random share of a draw from the local normal approximation: mostly all,
    which is a perfect move where the density is normal, and sometimes little, for the tails.
    """
    G, d = here.points.shape
    share = np.minimum(1, 0.003 ** rng.uniform(-1.5, 1, (G, 1)))
    pull, noise = 1 - np.sqrt(1 - share), rng.standard_normal((G, d))
    there = expand_at(here.shifted(pull * here.slopes + np.sqrt(share) * noise))
    back = (there.whitened(here.points) - pull * there.slopes) / np.sqrt(share)
    ratios = there.values - here.values + here.log_volume - there.log_volume
    ratios += (np.square(noise) - np.square(back)).sum(axis=1) / 2
    enters_support = (here.values == -np.inf) & (there.values > -np.inf)
    return there, (-rng.exponential(size=G) < ratios) | enters_support


def metropolis(target: Target, points: Floats, rng: Generator) -> Floats:
    """Make one exact move in each density, and return the new points."""

    def expand_at(points: Floats) -> Quadratic:
        return expand(target, points, target(points), usual_reach(points.shape[1]))

    there, accepted = propose(expand_at, expand_at(points), rng)
    return np.where(accepted[:, None], there.points, points)
