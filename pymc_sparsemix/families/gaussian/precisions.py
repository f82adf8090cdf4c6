"""The component precisions Q_k (the paper's inverse Σ_k) and their common scale C0."""

import numpy as np

from pymc_sparsemix.families.gaussian.state import Components, Hyperparameters, Prior, Statistics
from pymc_sparsemix.numerics.jit import helper, inlined, kernel, leaf
from pymc_sparsemix.numerics.linalg import (
    Floats,
    add_square,
    copy,
    count_true,
    log_determinant,
    reverse_cholesky,
    trace_with_square,
)
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.numerics.variates import factored_wishart_root, log_multigamma, wishart_root


@helper
def square(root: Floats) -> Floats:
    """Return ``root @ root.T``."""
    result = np.zeros(root.shape)
    add_square(root, 1.0, result)
    return result


@helper
def squares(roots: Floats) -> Floats:
    """Turn a stack of roots into the matrices."""
    result = np.zeros(roots.shape)
    for k in range(len(roots)):
        add_square(roots[k], 1.0, result[k])
    return result


@inlined
def posterior_rate(
    scale: Floats,
    mass: float,
    centroid: Floats,
    scatter: Floats,
    mean: Floats,
    out: Floats,
) -> None:
    """Compute C_k = C0 + ½ Σ (y_i - μ_k)(y_i - μ_k)' from a group's statistics."""
    for i in range(len(mean)):
        shift = mass * (centroid[i] - mean[i])
        for j in range(i + 1):
            out[i, j] = scale[i, j] + (scatter[i, j] + shift * (centroid[j] - mean[j])) / 2


@kernel
def draw_precisions(
    random: Random, components: Components, stats: Statistics, hyper: Hyperparameters
) -> None:
    """Step 1b: Q_k ~ W(c0 + N_k / 2, C_k)."""
    scale, rate = square(hyper.scale_root), np.empty(hyper.scale_root.shape)
    counts, centroids, scatters = stats.counts, stats.centroids, stats.scatters
    means, roots, rng = components.means, components.roots, random.rng
    prior_factor, selected, c0 = np.empty(scale.shape), components.selected, hyper.c0[0]
    reverse_cholesky(scale, prior_factor)
    for k in range(len(counts)):
        if selected[k] and counts[k]:
            posterior_rate(scale, stats.masses[k], centroids[k], scatters[k], means[k], rate)
            wishart_root(rng, c0 + counts[k] / 2, rate, roots[k])
        elif selected[k]:
            factored_wishart_root(rng, c0, prior_factor, roots[k])


@helper
def above_floor(prior: Prior, scale_root: Floats) -> bool:
    """Tell whether C0 lies where its prior is not cut off."""
    inside = True
    for j in range(len(scale_root)):
        inside &= scale_root[j, j] >= prior.floor[j]
    return inside


@helper
def redraw_scale(
    random: Random, hyper: Hyperparameters, prior: Prior, n: int, precision_sum: Floats
) -> None:
    """Draw C0 given ``n`` precisions, and adopt it unless it falls below its floor."""
    c0, rate, root = hyper.c0[0], precision_sum.copy(), np.empty(precision_sum.shape)
    for i in range(len(rate)):
        for j in range(len(rate)):
            rate[i, j] += prior.G0_times_c0[i, j] / c0
    wishart_root(random.rng, prior.g0 + n * c0, rate, root)
    if above_floor(prior, root):
        copy(root, hyper.scale_root)


@kernel
def draw_scale(
    random: Random, components: Components, hyper: Hyperparameters, prior: Prior
) -> None:
    """Step 3a: C0 ~ W(g0 + K c0, G0 + Σ Q_k)."""
    precision_sum = np.zeros(hyper.scale_root.shape)
    for k, is_selected in enumerate(components.selected):
        if is_selected:
            add_square(components.roots[k], 1.0, precision_sum)
    redraw_scale(random, hyper, prior, count_true(components.selected), precision_sum)


@helper
def log_scale_prior(prior: Prior, c0: float, scale_root: Floats) -> float:
    """Compute log W(C0; g0, G0) less constants, on the measure that linear maps of C0 preserve.

    That measure is |C0|^(-(r+1)/2) dC0, so moves of the form A C0 A' need no Jacobian.
    """
    if not above_floor(prior, scale_root):
        return -np.inf
    log_size = log_determinant(scale_root) - len(scale_root) * np.log(c0)
    return float(prior.g0 * log_size - trace_with_square(prior.G0_times_c0, scale_root) / c0)


@leaf
def log_evidence(n: int, c0: float, log_scale: float, rate: Floats) -> float:
    """Compute log p(a group's rows | μ_k) with Q_k integrated out, less its constant in 2π.

    ``log_scale`` is log |C0|, and ``rate`` is C_k, which is destroyed.
    """
    r, shape = len(rate), c0 + n / 2
    normalisers = log_multigamma(shape, r) - log_multigamma(c0, r)
    return normalisers + c0 * log_scale - shape * reverse_cholesky(rate, rate)


@helper
def log_evidence_of_filled(
    components: Components, stats: Statistics, c0: float, scale_root: Floats
) -> float:
    """Add up `log_evidence` over the filled components."""
    scale, rate = square(scale_root), np.empty(scale_root.shape)
    log_scale, result = log_determinant(scale_root), 0.0
    for k, n in enumerate(stats.counts):
        if n:
            posterior_rate(
                scale,
                stats.masses[k],
                stats.centroids[k],
                stats.scatters[k],
                components.means[k],
                rate,
            )
            result += log_evidence(n, c0, log_scale, rate)
    return result
