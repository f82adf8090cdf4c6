"""K-means, for the sampler's start."""

import warnings

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.cluster.vq import kmeans2, vq

_MOST_ROWS = 5000  # The centroids are fitted to a sample of this size.


def kmeans(rows: NDArray[np.float64], n_groups: int, rng: Generator) -> NDArray[np.integer]:
    """Divide complete rows (N, r) into at most ``n_groups``, whatever the features' units."""
    sample = rows[rng.permutation(len(rows))[:_MOST_ROWS]]
    n_groups = min(n_groups, len(np.unique(sample, axis=0)))
    if n_groups == 1:
        return np.zeros(len(rows), int)
    center, spread = sample.mean(axis=0), sample.std(axis=0)
    spread[spread == 0] = 1
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        centroids, _ = kmeans2((sample - center) / spread, n_groups, minit="++", rng=rng)
    return np.asarray(vq((rows - center) / spread, centroids)[0])


def group_means(
    rows: NDArray[np.float64], groups: NDArray[np.integer], otherwise: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Average the rows of each group; an empty group gets its line of ``otherwise`` (K, r)."""
    counts = np.bincount(groups, minlength=len(otherwise))[:, None]
    sums = np.column_stack([np.bincount(groups, column, len(otherwise)) for column in rows.T])
    return np.where(counts > 0, sums / np.maximum(counts, 1), otherwise)
