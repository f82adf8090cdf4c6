"""Move C0 and the precisions together, where the covariances are nearly equal.

Under a large c0, each holds the other in place. Here the precisions stand still relative to C0, so
that C0 answers to the rows directly (Yu and Meng 2011). The root of C0 is multiplied from the right
by one shear or stretch after another. A shear has a normal conditional (Liu and Sabatti 2000).
"""

import math

import numpy as np
from numpy.random import Generator

from pymc_sparsemix.families.gaussian.precisions import posterior_rate
from pymc_sparsemix.families.gaussian.state import Components, Hyperparameters, Prior, Statistics
from pymc_sparsemix.numerics.jit import helper, kernel, leaf
from pymc_sparsemix.numerics.linalg import Floats, add_square, count_true, solve_by_root
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.numerics.variates import log_uniform, wishart_root

# The filled components' precisions and half their scatters about the means, and G0; all in the
# coordinates in which C0 is the identity.
Whitened = tuple[Floats, Floats, Floats]


@helper
def _whiten(root: Floats, matrix: Floats) -> None:
    """Replace the lower triangle of a symmetric matrix by all of inv(root) matrix inv(root)'."""
    r = len(root)
    half = np.empty((r, r))
    for i in range(r):
        for j in range(r):
            half[i, j] = matrix[max(i, j), min(i, j)]
        solve_by_root(root, half[i])
    for i in range(r):
        for j in range(r):
            matrix[i, j] = half[j, i]
        solve_by_root(root, matrix[i])


@helper
def _whitened(
    rng: Generator, components: Components, stats: Statistics, hyper: Hyperparameters, prior: Prior
) -> Whitened:
    """Change the coordinates, and draw the precisions in the new ones."""
    root, c0, r, G0_times_c0 = hyper.scale_root, hyper.c0[0], len(hyper.center), prior.G0_times_c0
    shape, place = (count_true(stats.counts), r, r), 0
    precisions, scatters, zeros = np.zeros(shape), np.zeros(shape), np.zeros((r, r))
    work, G0 = np.empty((r, r)), np.zeros((r, r))
    for k, n in enumerate(stats.counts):
        if n:
            centroid, mean = stats.centroids[k], components.means[k]
            posterior_rate(
                zeros, stats.masses[k], centroid, stats.scatters[k], mean, scatters[place]
            )
            _whiten(root, scatters[place])
            rate = scatters[place].copy()
            for i in range(r):
                rate[i, i] += 1
            wishart_root(rng, c0 + n / 2, rate, work)
            add_square(work, 1.0, precisions[place])
            place += 1
    for i in range(r):  # G0 becomes root' G0 root.
        for j in range(r):
            work[i, j] = 0.0
            for m in range(j, r):
                work[i, j] += G0_times_c0[i, m] * root[m, j] / c0
    for i in range(r):
        for m in range(i, r):
            for j in range(r):
                G0[i, j] += root[m, i] * work[m, j]
    return precisions, scatters, G0


@leaf
def _add_line(matrix: Floats, target: int, source: int, factor: float) -> None:
    """Add a multiple of one row to another, and then do the same with the columns."""
    for m in range(len(matrix)):
        matrix[target, m] += factor * matrix[source, m]
    for m in range(len(matrix)):
        matrix[m, target] += factor * matrix[m, source]


@leaf
def _shear(rng: Generator, whitened: Whitened, root: Floats, i: int, j: int) -> None:
    """Add a multiple of the rows' coordinate j to their later coordinate i."""
    precisions, scatters, G0 = whitened
    slope, curvature = G0[i, j], G0[i, i]
    for k in range(len(precisions)):
        curvature += precisions[k, i, i] * scatters[k, j, j]
        for m in range(len(root)):
            slope -= precisions[k, i, m] * scatters[k, j, m]
    factor = slope / curvature + rng.standard_normal() / math.sqrt(2 * curvature)
    for k in range(len(scatters)):
        _add_line(scatters[k], i, j, factor)
    _add_line(G0, j, i, -factor)
    for m in range(i, len(root)):
        root[m, j] -= factor * root[m, i]


@leaf
def _stretch(
    rng: Generator, whitened: Whitened, root: Floats, i: int, rows: tuple[int, float, float]
) -> None:
    """Propose a factor for the rows' coordinate i. ``rows`` has N, g0 and the floor of C0."""
    (precisions, scatters, G0), (n_rows, g0, floor) = whitened, rows
    step = rng.standard_normal() * 1.7 / math.sqrt(n_rows + 2 * g0)
    factor, own, crossed = math.exp(step), 0.0, 0.0
    for k in range(len(precisions)):
        own += precisions[k, i, i] * scatters[k, i, i]
        for m in range(len(root)):
            crossed += precisions[k, i, m] * scatters[k, i, m] if m != i else 0.0
    log_jacobian = -(len(root) - 1 - 2 * i) * step
    gain = (n_rows - 2 * g0) * step + log_jacobian - G0[i, i] * (factor**-2 - 1)
    gain -= own * (factor**2 - 1) + 2 * crossed * (factor - 1)
    if log_uniform(rng) < gain and root[i, i] / factor >= floor:
        for k in range(len(scatters)):
            _add_line(scatters[k], i, i, factor - 1)
        _add_line(G0, i, i, 1 / factor - 1)
        for m in range(i, len(root)):
            root[m, i] /= factor


@kernel
def reshape_scale(
    random: Random, components: Components, stats: Statistics, hyper: Hyperparameters, prior: Prior
) -> None:
    """Update C0 if it weighs more with the precisions than the rows do. Draw those afterwards."""
    if count_true(stats.counts) * hyper.c0[0] < stats.n_rows / 2:
        return
    rng, root = random.rng, hyper.scale_root
    whitened = _whitened(rng, components, stats, hyper, prior)
    for i in range(len(root)):
        for j in range(i):
            _shear(rng, whitened, root, i, j)
        for _ in range(3):
            _stretch(rng, whitened, root, i, (stats.n_rows, prior.g0, prior.floor[i]))
