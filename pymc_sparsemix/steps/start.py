"""Where a chain begins."""

import numbers
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from numpy.typing import NDArray

from pymc_sparsemix.checks import whole_number
from pymc_sparsemix.kmeans import group_means, kmeans

Init = int | NDArray[np.integer] | None


def read_init(init: Any, K: int, n: int) -> Init:
    """Check the ``init`` option: nothing, a number of groups, or one label for each row."""
    if init is None:
        return None
    if isinstance(init, numbers.Number | str):
        groups: Any = whole_number("init", init)
        n_groups = groups
    elif np.shape(init) != (n,) or pd.isna(np.asarray(init)).any():
        raise ValueError(f"`init` must be a number of groups, or a label for each of the {n} rows.")
    else:
        groups, names = pd.factorize(np.asarray(init), sort=True)
        n_groups = len(names)
    if n_groups > K:
        raise ValueError(f"`init` has {n_groups} groups, but `K` is {K}. Lower it, or raise `K`.")
    return groups  # type: ignore[no-any-return]


def first_allocations(
    rows: NDArray[np.float64], known: NDArray[np.integer], K: int, init: Init, rng: Generator
) -> NDArray[np.integer]:
    """Divide complete rows (N, r) as ``init`` says, by default into K groups by k-means."""
    if isinstance(init, np.ndarray):
        return np.where(known < 0, init, known)
    n_classes, n_groups = known.max() + 1, init or K
    if n_classes == 0:
        return kmeans(rows, n_groups, rng)
    # Unlabelled rows start in the nearest class; splits then find any new clusters.
    spread = np.where((deviations := rows.std(axis=0)) > 0, deviations, 1)
    centroids = group_means(rows[known >= 0], known[known >= 0], np.zeros((n_classes, len(spread))))
    distances = np.array(
        [(((rows - centroid) / spread) ** 2).sum(axis=1) for centroid in centroids]
    )
    allocations = np.where(known < 0, distances.argmin(axis=0), known)
    if n_groups > n_classes:  # Groups with no labelled row start as clusters of their own.
        groups = kmeans(rows, n_groups, rng)
        for k, group in enumerate(np.setdiff1d(groups, groups[known >= 0])[: K - n_classes]):
            allocations[groups == group] = n_classes + k
    return allocations
