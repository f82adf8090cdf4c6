"""Step 2: Pr(S_i = k) ∝ η_k N(y_i; μ_k, Σ_k), for a tile of rows at a time."""

import numpy as np

from pymc_sparsemix.kernels.jit import inlined, kernel, leaf
from pymc_sparsemix.kernels.lanes import (
    WIDTH,
    Lanes,
    exp,
    is_below,
    largest,
    load,
    maximum,
    smallest,
    spread,
    store,
)
from pymc_sparsemix.kernels.linalg import Floats, log_determinant
from pymc_sparsemix.kernels.state import State
from pymc_sparsemix.kernels.variates import keyed_uniform

# A score this far below a row's best has a probability under the rounding error of their sum.
NEGLIGIBLE = 37.0
# Components this close to the largest log weight are so seldom skipped that checking costs more.
_HEAVY = 4.0


@leaf
def peak_score(log_weight: float, root: Floats, blur: Floats) -> float:
    """Compute a component's score at its own mean, less the constant in 2π."""
    penalty = 0.0
    for i in range(len(blur)):
        for j in range(i + 1):
            penalty += blur[i] * root[i, j] ** 2
    return log_weight + (log_determinant(root) - penalty) / 2


@inlined
def tile_distances(
    rows: Floats, start: int, means: Floats, roots: Floats, k: int, residuals: Floats
) -> Lanes:
    """Compute the squared Mahalanobis distances from a tile of rows to component ``k``."""
    r = len(rows)
    distances = spread(0.0)
    for j in range(r - 1, -1, -1):
        residual = load(rows, j, start) - spread(means[k, j])
        store(residuals, j, 0, residual)
        whitened = spread(roots[k, j, j]) * residual
        for i in range(j + 1, r):
            whitened = whitened + spread(roots[k, i, j]) * load(residuals, i, 0)
        distances = distances + whitened * whitened
    return distances


@kernel
def prepare_allocations(s: State) -> None:
    """Rank the components, bound their scores, and draw the key of the rows' uniforms."""
    order, log_weights, roots, blur, peaks = s.order, s.log_weights, s.roots, s.blur, s.peaks
    for k in range(len(order)):
        peaks[k] = peak_score(log_weights[k], roots[k], blur)
        place = k
        while place and log_weights[order[place - 1]] < log_weights[k]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = k
    high, low = np.uint64(s.rng.random() * 2.0**32), np.uint64(s.rng.random() * 2.0**32)
    s.key = (high << np.uint64(32)) | low


@kernel
def allocate_stripe(s: State, stripe: int) -> None:
    """Draw the allocations of one stripe of rows, after `prepare_allocations`.

    Heavy components come first. A later one is skipped for a tile where its peak, or failing
    that its actual score, is negligible for every row.
    """
    rows, means, roots, peaks, order = s.rows, s.means, s.roots, s.peaks, s.order
    allocations, held, outside, key = s.allocations, s.held, s.outside, s.key
    K, r = means.shape
    residuals, scores, lanes = np.empty((r, WIDTH)), np.empty((K, WIDTH)), np.empty((1, WIDTH))
    kept, n_heavy = np.zeros(K), 0
    for log_weight in s.log_weights:
        n_heavy += log_weight > s.log_weights[order[0]] - _HEAVY
    for start in range(stripe * s.stripe, min((stripe + 1) * s.stripe, s.n_rows), WIDTH):
        best, cutoff, n_kept = spread(-np.inf), -np.inf, 0
        for place in range(K):
            k = order[place]
            if peaks[k] < cutoff and not len(outside):
                continue
            distances = tile_distances(rows, start, means, roots, k, residuals)
            score = spread(peaks[k]) - spread(0.5) * distances
            if len(outside):
                score = score + load(outside, k, start)
            if place < n_heavy or not largest(score - best) < -NEGLIGIBLE:
                store(scores, n_kept, 0, score)
                kept[n_kept] = k
                n_kept += 1
                best = maximum(best, score)
                if place >= n_heavy - 1:
                    cutoff = smallest(best) - NEGLIGIBLE

        mass = spread(0.0)
        for place in range(n_kept):
            mass = mass + exp(load(scores, place, 0) - best)
            store(scores, place, 0, mass)
        for lane in range(WIDTH):
            lanes[0, lane] = keyed_uniform(key, start + lane)
        target, chosen = load(lanes, 0, 0) * mass, spread(kept[0])
        for place in range(1, n_kept):
            passed = is_below(load(scores, place - 1, 0), target)
            chosen = chosen + passed * spread(kept[place] - kept[place - 1])
        store(lanes, 0, 0, chosen)
        for lane in range(WIDTH):
            row = np.uint64(start + lane)
            allocations[row] = allocations[row] if held[row] else np.int16(lanes[0, lane])
