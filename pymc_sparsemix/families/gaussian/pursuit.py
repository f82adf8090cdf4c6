"""Cut a cluster across the direction in which it looks least normal, for the warm-up's search.

Among many correlated features, two groups may lie apart in a direction that no single feature
shows, and in which the variance is not large either.
"""

import numpy as np
from numpy.random import Generator

from pymc_sparsemix.numerics.linalg import Flags, Floats

_STARTS, _ROUNDS = 8, 20
_MOST_ROWS, _ROWS_PER_FEATURE = 5000, 3


def halve(rows: Floats, rng: Generator) -> Flags:
    """Flag one of two groups. Too few rows for their features are cut in a random direction."""
    rows = rows - rows.mean(axis=0)
    some = rows[:: -(-len(rows) // _MOST_ROWS)]
    variances, axes = np.linalg.eigh(some.T @ some / len(some))
    kept = variances > 1e-10 * variances.max()
    if len(some) < _ROWS_PER_FEATURE * rows.shape[1] or not kept.any():
        return np.asarray(rows @ rng.standard_normal(rows.shape[1]) > 0)
    whitening = axes[:, kept] / np.sqrt(variances[kept])
    direction, cut = _pursue(some @ whitening, rng)
    return np.asarray(rows @ (whitening @ direction) > cut)


def _pursue(white: Floats, rng: Generator) -> tuple[Floats, float]:
    """Seek a direction of low kurtosis or high skewness, and say where to cut it.

    Groups of like size give the first, and others the second. The rounds are those of FastICA
    (Hyvärinen 1999), for several starts at once.
    """
    directions, by_skewness = rng.standard_normal((white.shape[1], _STARTS)), rng.random() < 0.5
    for _ in range(_ROUNDS):
        lines = white @ (directions := directions / np.linalg.norm(directions, axis=0))
        pulls = lines**2 if by_skewness else np.tanh(lines)
        slopes = 0.0 if by_skewness else 1 - np.mean(pulls**2, axis=0)
        found, directions = directions, white.T @ pulls / len(white) - slopes * directions + 1e-12
    skewness, kurtosis = np.mean(lines**3, axis=0), np.mean(lines**4, axis=0)
    best = np.argmin(kurtosis - skewness**2)  # which is least for two points
    return found[:, best], float(skewness[best] / 2)
