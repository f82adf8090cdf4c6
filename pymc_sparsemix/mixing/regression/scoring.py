"""A damped Fisher scoring step, as a Metropolis-Hastings proposal.

With gradient g and information H, the step is normal with mean h H⁻¹g and variance h (2 - h) H⁻¹.
For a normal target it is always accepted, and at h = 1 it is an independent draw. Smaller h suit
targets that are far from normal, so h is random and needs no tuning.
"""

import math

from numpy.random import Generator

from pymc_sparsemix.numerics.jit import leaf
from pymc_sparsemix.numerics.linalg import (
    Floats,
    cholesky,
    log_determinant,
    solve_by_root,
    solve_by_transposed_root,
)

_FULL_STEPS = 0.85  # their share; the others have h between 0.01 and 1


@leaf
def draw_damping(rng: Generator) -> float:
    """Draw h."""
    return 1.0 if rng.random() < _FULL_STEPS else float(0.01 ** rng.random())


@leaf
def whiten(gradient: Floats, information: Floats) -> None:
    """Replace H by its root L, and g by L⁻¹g, as the other functions here take them."""
    cholesky(information, information, len(gradient))
    solve_by_root(information, gradient)


@leaf
def draw_step(
    rng: Generator, gradient: Floats, root: Floats, h: float, climbs: int, step: Floats
) -> float:
    """Draw a step, or if it ``climbs`` take the mean. Give its log density up to a constant."""
    density = log_determinant(root) / 2
    for i in range(len(step)):
        noise = 0.0 if climbs else rng.standard_normal()
        step[i] = h * gradient[i] + math.sqrt(h * (2 - h)) * noise
        density -= noise**2 / 2
    solve_by_transposed_root(root, step)
    return density


@leaf
def log_density_of_return(gradient: Floats, root: Floats, h: float, step: Floats) -> float:
    """Give the log density of undoing a step, from the expansion at its end."""
    density = log_determinant(root) / 2
    for i in range(len(step)):
        deviation = h * gradient[i]
        for j in range(i, len(step)):
            deviation += root[j, i] * step[j]
        density -= deviation**2 / (2 * h * (2 - h))
    return density


@leaf
def log_volume(gradient: Floats, root: Floats) -> float:
    """Give the log integral of the expansion over its present height, less the constant in 2π."""
    result = -log_determinant(root) / 2
    for value in gradient:
        result += value**2 / 2
    return result
