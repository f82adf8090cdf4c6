"""Sum the units' scores over the components."""

import math

import numpy as np

from pymc_sparsemix.numerics.jit import kernel
from pymc_sparsemix.numerics.linalg import Floats

_NEGLIGIBLE = 40.0  # below the best score, where a double cannot hold the difference


@kernel
def log_mixture(scores: Floats, offsets: Floats, logs: Floats) -> float:
    """Compute Σ_i log Σ_k exp(scores[k, i] + offsets[k, i] + logs[k]), over the offsets' units."""
    K, n = offsets.shape
    result, product, terms = 0.0, 1.0, np.empty(K)
    for i in range(n):
        best, total = -np.inf, 0.0
        for k in range(K):
            terms[k] = scores[k, i] + offsets[k, i] + logs[k]
            best = max(best, terms[k])
        if not best > -np.inf:
            return -np.inf
        for k in range(K):
            gap = terms[k] - best
            total += 1.0 if gap == 0 else 0.0 if gap < -_NEGLIGIBLE else math.exp(gap)
        result, product = result + best, product * total
        if product > 1e200:  # Few logarithms, and yet no overflow.
            result, product = result + math.log(product), 1.0
    return result + math.log(product)
