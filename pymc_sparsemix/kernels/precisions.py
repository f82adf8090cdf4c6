"""The component precisions Q_k (the paper's inverse Σ_k) and their common scale C0."""

import numpy as np

from pymc_sparsemix.kernels.jit import helper, inlined, kernel, leaf
from pymc_sparsemix.kernels.linalg import (
    Floats,
    add_square,
    copy,
    log_determinant,
    reverse_cholesky,
    trace_with_square,
)
from pymc_sparsemix.kernels.state import State
from pymc_sparsemix.kernels.variates import factored_wishart_root, log_multigamma, wishart_root


@helper
def square(root: Floats) -> Floats:
    """Return ``root @ root.T``."""
    result = np.zeros(root.shape)
    add_square(root, 1.0, result)
    return result


@inlined
def posterior_rate(
    scale: Floats,
    blur: Floats,
    n: int,
    centroid: Floats,
    scatter: Floats,
    mean: Floats,
    out: Floats,
) -> None:
    """Compute C_k = C0 + ½ Σ (y_i - μ_k)(y_i - μ_k)' from a group's statistics."""
    for i in range(len(mean)):
        shift = n * (centroid[i] - mean[i])
        for j in range(i + 1):
            out[i, j] = scale[i, j] + (scatter[i, j] + shift * (centroid[j] - mean[j])) / 2
        out[i, i] += n * blur[i] / 2


@kernel
def draw_precisions(s: State) -> None:
    """Step 1b: Q_k ~ W(c0 + N_k / 2, C_k)."""
    scale, rate = square(s.scale_root), np.empty(s.scale_root.shape)
    counts, centroids, scatters = s.counts, s.centroids, s.scatters
    means, roots, blur, rng = s.means, s.roots, s.blur, s.rng
    prior_factor, selected, c0 = np.empty(scale.shape), s.selected, s.c0
    reverse_cholesky(scale, prior_factor)
    for k in range(len(counts)):
        if selected[k] and counts[k]:
            posterior_rate(scale, blur, counts[k], centroids[k], scatters[k], means[k], rate)
            wishart_root(rng, c0 + counts[k] / 2, rate, roots[k])
        elif selected[k]:
            factored_wishart_root(rng, c0, prior_factor, roots[k])


@helper
def sum_precisions(s: State) -> tuple[int, Floats]:
    """Count and add up the selected precisions."""
    n, result = 0, np.zeros(s.scale_root.shape)
    for k in range(len(s.counts)):
        if s.selected[k]:
            add_square(s.roots[k], 1.0, result)
            n += 1
    return n, result


@helper
def scale_rate(s: State, c0: float, precision_sum: Floats) -> Floats:
    """Compute G0 + Σ Q_k."""
    rate, prior = np.empty(precision_sum.shape), s.G0_times_c0
    for i in range(len(rate)):
        for j in range(len(rate)):
            rate[i, j] = prior[i, j] / c0 + precision_sum[i, j]
    return rate


@helper
def above_floor(s: State, scale_root: Floats) -> bool:
    """Tell whether C0 lies where its prior is not cut off."""
    inside = True
    for j in range(len(scale_root)):
        inside &= scale_root[j, j] >= s.floor[j]
    return inside


@helper
def redraw_scale(s: State, c0: float, n: int, precision_sum: Floats) -> None:
    """Draw C0 for this c0, and adopt both unless C0 falls below its floor."""
    root = np.empty(precision_sum.shape)
    wishart_root(s.rng, s.g0 + n * c0, scale_rate(s, c0, precision_sum), root)
    if above_floor(s, root):
        copy(root, s.scale_root)
        s.c0 = c0


@kernel
def draw_scale(s: State) -> None:
    """Step 3a: C0 ~ W(g0 + K c0, G0 + Σ Q_k)."""
    n, precision_sum = sum_precisions(s)
    redraw_scale(s, s.c0, n, precision_sum)


@helper
def log_scale_prior(s: State, c0: float, scale_root: Floats) -> float:
    """Compute log W(C0; g0, G0) less constants, on the measure that linear maps of C0 preserve.

    That measure is |C0|^(-(r+1)/2) dC0, so moves of the form A C0 A' need no Jacobian.
    """
    if not above_floor(s, scale_root):
        return -np.inf
    log_size = log_determinant(scale_root) - len(scale_root) * np.log(c0)
    return float(s.g0 * log_size - trace_with_square(s.G0_times_c0, scale_root) / c0)


@leaf
def log_evidence(n: int, c0: float, log_scale: float, rate: Floats) -> float:
    """Compute log p(a group's rows | μ_k) with Q_k integrated out, less its constant in 2π.

    ``log_scale`` is log |C0|, and ``rate`` is C_k, which is destroyed.
    """
    r, shape = len(rate), c0 + n / 2
    normalisers = log_multigamma(shape, r) - log_multigamma(c0, r)
    return normalisers + c0 * log_scale - shape * reverse_cholesky(rate, rate)


@helper
def log_evidence_of_filled(s: State, c0: float, scale_root: Floats) -> float:
    """Add up `log_evidence` over the filled components."""
    scale, rate = square(scale_root), np.empty(scale_root.shape)
    log_scale, result = log_determinant(scale_root), 0.0
    for k, n in enumerate(s.counts):
        if n:
            posterior_rate(scale, s.blur, n, s.centroids[k], s.scatters[k], s.means[k], rate)
            result += log_evidence(n, c0, log_scale, rate)
    return result
