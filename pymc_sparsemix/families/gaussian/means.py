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
from pymc_sparsemix.numerics.variates import gig, log_uniform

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


@kernel
def stretch_shrinkage_and_means(
    random: Random, components: Components, stats: Statistics, hyper: Hyperparameters, prior: Prior
) -> None:
    """Multiply √λ_j and every μ_kj - b0_j by one factor f, which may be negative.

    Under a tiny λ, the means and λ hold each other in place. Here (μ_k - b0) / √λ stands still, so
    that λ answers to the rows directly (Yu and Meng 2011).

    The rows and exp(-ν2 λ_j) make a normal in f, which is the proposal. What is left of the prior
    is |f|^(2 ν1 - 1), so under the default ν1 = ½ every proposal is accepted.
    """
    means, roots, center, counts = components.means, components.roots, hyper.center, stats.counts
    K, r = means.shape
    errors = np.zeros((K, r))  # each centroid less its mean, times the root of Q_k
    for k in range(K):
        for j in range(r if counts[k] else 0):
            for m in range(j + 1):
                errors[k, m] += roots[k, j, m] * (stats.centroids[k, j] - means[k, j])
    for j in range(r):
        precision, pull = 2 * prior.nu2[j] * hyper.shrinkage[j], 0.0
        for k in range(K):
            for m in range(j + 1 if counts[k] else 0):
                part = roots[k, j, m] * (means[k, j] - center[j])
                precision += stats.masses[k] * part**2
                pull += stats.masses[k] * part * (errors[k, m] + part)
        factor = pull / precision + random.rng.standard_normal() / math.sqrt(precision)
        if log_uniform(random.rng) < (2 * prior.nu1 - 1) * math.log(abs(factor)):
            hyper.shrinkage[j] *= factor**2
            for k in range(K):
                change = (factor - 1) * (means[k, j] - center[j])
                means[k, j] += change
                for m in range(j + 1):
                    errors[k, m] -= roots[k, j, m] * change
