"""The component means μ and their normal-gamma hyperparameters λ and b0."""

import math

import numpy as np
from numpy.random import Generator

from pymc_sparsemix.families.gaussian.state import (
    SPAN,
    Components,
    Hyperparameters,
    Prior,
    Statistics,
)
from pymc_sparsemix.numerics.jit import helper, kernel, leaf
from pymc_sparsemix.numerics.linalg import Floats, add_square, copy, inverse_root
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.numerics.variates import gig

_ROUNDING = 1e-32  # Squared distances between means cannot be told from zero below this.


@leaf
def solve_normal(precision: Floats, pull: Floats, root: Floats) -> float:
    """Turn ``pull`` into ``inv(precision) @ pull``; also find `inverse_root` of the precision."""
    log_determinant = inverse_root(precision, root)
    r = len(pull)
    for j in range(r):
        pull[j] *= root[j, j]
        for i in range(j + 1, r):
            pull[j] += root[i, j] * pull[i]
    for i in range(r - 1, -1, -1):
        pull[i] *= root[i, i]
        for j in range(i):
            pull[i] += root[i, j] * pull[j]
    return log_determinant


@leaf
def add_noise(rng: Generator, root: Floats, out: Floats) -> None:
    """Add a draw from N(0, root root')."""
    for j in range(len(out)):
        noise = rng.standard_normal()
        for i in range(j, len(out)):
            out[i] += root[i, j] * noise


@helper
def combine_with_prior(
    hyper: Hyperparameters, centroid: Floats, precision: Floats, mean: Floats, root: Floats
) -> float:
    """Combine a centroid, seen with ``precision``, with the prior N(b0, B0) of a mean.

    Afterwards ``mean`` is b_k, ``precision`` is the inverse of B_k and ``root`` is the root of
    B_k. Returns -log |B_k|.
    """
    for j in range(len(mean)):
        prior_precision = 1 / (SPAN**2 * hyper.shrinkage[j])
        precision[j, j] += prior_precision
        mean[j] = prior_precision * (hyper.center[j] - centroid[j])
    log_determinant = solve_normal(precision, mean, root)
    for j in range(len(mean)):
        mean[j] += centroid[j]
    return log_determinant


@kernel
def draw_means(
    random: Random, components: Components, stats: Statistics, hyper: Hyperparameters
) -> None:
    """Step 1c: μ_k ~ N(b_k, B_k), with inverse B_k = inverse B0 + N_k Q_k for precisions Q_k."""
    means, rng, counts, selected = components.means, random.rng, stats.counts, components.selected
    K, r = means.shape
    work, prior_sd = np.empty((r, r)), np.empty(r)
    for j in range(r):
        prior_sd[j] = SPAN * math.sqrt(hyper.shrinkage[j])
    center = hyper.center
    for k in range(K):
        if selected[k] and counts[k]:
            work.fill(0.0)
            add_square(components.roots[k], stats.masses[k], work)
            combine_with_prior(hyper, stats.centroids[k], work, means[k], work)
            add_noise(rng, work, means[k])
        elif selected[k]:
            for j in range(r):
                means[k, j] = center[j] + prior_sd[j] * rng.standard_normal()


@kernel
def draw_shrinkage(
    random: Random, components: Components, hyper: Hyperparameters, prior: Prior
) -> None:
    """Step 3c: λ_j ~ GIG(ν1 - K/2, 2 ν2, Σ_k (μ_kj - b0_j)² / R_j²)."""
    means, selected = components.means, components.selected
    K, r = means.shape
    for j in range(r):
        p, b = prior.nu1, 0.0
        for k in range(K):
            if selected[k]:
                p -= 0.5
                b += ((means[k, j] - hyper.center[j]) / SPAN) ** 2
        hyper.shrinkage[j] = gig(random.rng, p, 2 * prior.nu2[j], max(b, _ROUNDING))


@kernel
def draw_center(
    random: Random, components: Components, hyper: Hyperparameters, prior: Prior
) -> None:
    """Step 3d: b0 from its normal conditional, which is N(mean of μ_k, B0 / K) for a flat prior."""
    means, selected, center = components.means, components.selected, hyper.center
    K, r = means.shape
    precision = np.empty((r, r))
    copy(prior.M0_inverse, precision)
    for j in range(r):
        each = 1 / (SPAN**2 * hyper.shrinkage[j])
        center[j] = 0.0
        for k in range(K):
            if selected[k]:
                precision[j, j] += each
                center[j] += each * means[k, j]
    solve_normal(precision, center, precision)
    add_noise(random.rng, precision, center)
