"""The Pólya urn behind the weights' prior."""

import numpy as np

from pymc_sparsemix.numerics.jit import kernel
from pymc_sparsemix.numerics.linalg import Floats


@kernel
def filled_distribution(N: int, K: int, e0: float) -> Floats:
    """Compute Pr(K0 = 1), ..., Pr(K0 = K) for N rows, by adding one row at a time.

    After n rows in h components, the next opens another with probability (K - h) e0 / (n + K e0).
    """
    probabilities = np.zeros(K)
    probabilities[0] = 1.0
    for n in range(1, N):
        rate = e0 / (n + K * e0)
        for h in range(min(n, K - 1), 0, -1):
            if probabilities[h - 1] > 1e-290:  # Subnormal numbers are slow.
                opening = probabilities[h - 1] * (K - h) * rate
                probabilities[h - 1] -= opening
                probabilities[h] += opening
    return probabilities
