"""K-means, for the sampler's start.

SciPy's warns of empty groups, which are harmless here, and threads cannot silence a warning safely.
"""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

_MOST_ROWS = 5000  # The centroids are fitted to a sample of this size.
_ROUNDS = 10


def kmeans(rows: NDArray[np.float64], n_groups: int, rng: Generator) -> NDArray[np.integer]:
    """Divide complete rows (N, r) into at most ``n_groups``, whatever the features' units."""
    sample = rows[rng.permutation(len(rows))[:_MOST_ROWS]]
    n_groups = min(n_groups, len(np.unique(sample, axis=0)))
    if n_groups == 1:
        return np.zeros(len(rows), int)
    center, spread = sample.mean(axis=0), sample.std(axis=0)
    spread[spread == 0] = 1
    sample = (sample - center) / spread
    centroids = _seeds(sample, n_groups, rng)
    for _ in range(_ROUNDS):
        centroids = group_means(sample, _nearest(sample, centroids), centroids)
    batches = np.split(rows, range(_MOST_ROWS, len(rows), _MOST_ROWS))
    return np.concatenate([_nearest((batch - center) / spread, centroids) for batch in batches])


def _seeds(rows: NDArray[np.float64], n_groups: int, rng: Generator) -> NDArray[np.float64]:
    """Pick rows by their squared distance from those picked before (k-means++)."""
    picked, distances = [int(rng.integers(len(rows)))], np.full(len(rows), np.inf)
    while len(picked) < n_groups:
        distances = np.minimum(distances, np.square(rows - rows[picked[-1]]).sum(axis=1))
        if not distances.any():
            break
        picked.append(rng.choice(len(rows), p=distances / distances.sum()))
    return rows[picked]


def _nearest(rows: NDArray[np.float64], centroids: NDArray[np.float64]) -> NDArray[np.intp]:
    return np.asarray(np.argmax(rows @ centroids.T - np.square(centroids).sum(axis=1) / 2, axis=1))


def group_means(
    rows: NDArray[np.float64], groups: NDArray[np.integer], otherwise: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Average the rows of each group; an empty group gets its entry of ``otherwise`` (K, r)."""
    counts = np.bincount(groups, minlength=len(otherwise))[:, None]
    sums = np.column_stack([np.bincount(groups, column, len(otherwise)) for column in rows.T])
    return np.where(counts > 0, sums / np.maximum(counts, 1), otherwise)
