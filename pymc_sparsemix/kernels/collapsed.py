"""Reallocate single rows with the weights and precisions integrated out.

A precision drawn given a row fits that row, and holds it the more tightly the more features
there are. Here each row is judged by the other rows of a component alone.
"""

import math

import numpy as np

from pymc_sparsemix.kernels.jit import helper, kernel
from pymc_sparsemix.kernels.linalg import add_outer, inverse_root, squared_length
from pymc_sparsemix.kernels.precisions import posterior_rate, square
from pymc_sparsemix.kernels.state import State
from pymc_sparsemix.kernels.variates import categorical, pick

_MOST_ROWS = 1000


@helper
def _log_constant(s: State, n: int, log_rate: float) -> float:
    """Compute what a row's score for joining ``n`` others has besides its distance."""
    shape = s.c0 + (n + 1) / 2
    ratio = math.lgamma(shape) - math.lgamma(shape - len(s.center) / 2)
    return math.log(n + s.e0) + ratio - log_rate / 2


@kernel
def reallocate_collapsed(s: State) -> None:
    """Move rows among the filled components, which stay filled, by their Student-t predictives.

    The statistics, weights and precisions must be renewed afterwards. The rank-one updates do
    not hold for rounded data, which are left alone.
    """
    rows, allocations, counts, means, c0 = s.rows, s.allocations, s.counts, s.means, s.c0
    K, r = means.shape
    for variance in s.blur:
        if variance > 0:
            return
    scale, rates, roots = square(s.scale_root), np.empty((K, r, r)), np.empty((K, r, r))
    joining, staying, scores, residuals = np.empty(K), np.empty(K), np.empty(K), np.empty((K, r))
    stale = np.ones(K, np.bool_)
    for k in range(K):
        posterior_rate(scale, s.blur, counts[k], s.centroids[k], s.scatters[k], means[k], rates[k])
    first = pick(s.rng, s.n_rows)
    for visit in range(min(s.n_rows, _MOST_ROWS)):
        i = (first + visit) % s.n_rows
        home = allocations[i]
        if counts[home] == 1 or s.known[i] >= 0:
            continue
        for k in range(K):
            n, scores[k] = counts[k], -np.inf
            if n == 0:
                continue
            if stale[k]:
                log_rate, stale[k] = inverse_root(rates[k], roots[k]), False
                joining[k] = _log_constant(s, n, log_rate)
                staying[k] = _log_constant(s, n - 1, log_rate)
            for j in range(r):
                residuals[k, j] = rows[j, i] - means[k, j]
            distance = squared_length(roots[k], residuals[k]) / 2
            if k == home:
                scores[k] = staying[k] + (c0 + (n - 1) / 2) * math.log(max(1 - distance, 1e-300))
            else:
                scores[k] = joining[k] - (c0 + (n + 1) / 2) * math.log(1 + distance)
        chosen = categorical(s.rng, scores)
        if chosen != home:
            add_outer(residuals[home], -0.5, rates[home])
            add_outer(residuals[chosen], 0.5, rates[chosen])
            counts[home] -= 1
            counts[chosen] += 1
            allocations[i], stale[home], stale[chosen] = chosen, True, True
