"""Each component's count, centroid and scatter.

A cache-sized block of rows is sorted by component. Each run is then centred on its own mean
and merged by the formula of Chan, Golub and LeVeque, so no precision is lost to cancellation.
"""

import numpy as np

from pymc_sparsemix.kernels.jit import inlined, kernel, leaf
from pymc_sparsemix.kernels.lanes import WIDTH, load, spread, store, total
from pymc_sparsemix.kernels.linalg import Floats, Integers
from pymc_sparsemix.kernels.state import State

_BLOCK = 32 * WIDTH


@inlined
def absorb_centroid(n: int, centroid: Floats, scatter: Floats, m: int, other: Floats) -> None:
    """Add ``m`` rows at ``other`` to a group of ``n``. Their own scatter is not added."""
    share = m / (n + m)
    for i in range(len(centroid)):
        factor = n * share * (other[i] - centroid[i])
        for j in range(i + 1):
            scatter[i, j] += factor * (other[j] - centroid[j])
    for i in range(len(centroid)):
        centroid[i] += share * (other[i] - centroid[i])


@leaf
def absorb_group(
    n: int, centroid: Floats, scatter: Floats, m: int, other: Floats, other_scatter: Floats
) -> None:
    """Add a group of ``m`` rows to a group of ``n``."""
    absorb_centroid(n, centroid, scatter, m, other)
    for i in range(len(centroid)):
        for j in range(i + 1):
            scatter[i, j] += other_scatter[i, j]


@leaf
def _absorb_run(
    n: int, centroid: Floats, scatter: Floats, block: Floats, first: int, m: int, mean: Floats
) -> None:
    """Add the ``m`` rows from ``first`` on, which have the rest of their last tile to spare."""
    end = first + -(-m // WIDTH) * WIDTH
    for i in range(len(mean)):
        for spare in range(first + m, end):
            block[i, spare] = 0.0
        sums = spread(0.0)
        for start in range(first, end, WIDTH):
            sums = sums + load(block, i, start)
        mean[i] = total(sums) / m
        for spare in range(first + m, end):
            block[i, spare] = mean[i]
        for start in range(first, end, WIDTH):
            store(block, i, start, load(block, i, start) - spread(mean[i]))
        for j in range(i + 1):
            sums = spread(0.0)
            for start in range(first, end, WIDTH):
                sums = sums + load(block, i, start) * load(block, j, start)
            scatter[i, j] += total(sums)
    absorb_centroid(n, centroid, scatter, m, mean)


@leaf
def _sort_block(
    rows: Floats, first: int, labels: Integers, runs: Integers, places: Integers, block: Floats
) -> None:
    """Copy rows into ``block`` by label; ``runs`` (2, K) gets each label's start and length."""
    runs.fill(0)
    for i in range(len(labels)):  # Unsigned indices spare the check for negative ones.
        label = np.uint16(labels[i])
        places[i] = runs[1, label]
        runs[1, label] += 1
    for k in range(1, runs.shape[1]):
        runs[0, k] = runs[0, k - 1] + -(-runs[1, k - 1] // WIDTH) * WIDTH
    for i in range(len(labels)):
        places[i] += runs[0, np.uint16(labels[i])]
    for j in range(len(rows)):
        source, target = rows[j, first:], block[j]
        for i in range(len(labels)):
            target[places[i]] = source[i]


@kernel
def summarise_stripe(s: State, stripe: int) -> None:
    """Compute the statistics of one stripe of rows."""
    counts, centroids = s.stripe_counts[stripe], s.stripe_centroids[stripe]
    scatters, (K, r) = s.stripe_scatters[stripe], centroids.shape
    block, mean = np.empty((r, _BLOCK + K * WIDTH)), np.empty(r)
    runs, places = np.empty((2, K), np.int64), np.empty(_BLOCK, np.uint32)
    counts.fill(0)
    centroids.fill(0.0)
    scatters.fill(0.0)
    last = min((stripe + 1) * s.stripe, s.n_rows)
    for first in range(stripe * s.stripe, last, _BLOCK):
        labels = s.allocations[first : min(first + _BLOCK, last)]
        _sort_block(s.rows, first, labels, runs, places, block)
        for k in range(K):
            m = runs[1, k]
            if m:
                _absorb_run(counts[k], centroids[k], scatters[k], block, runs[0, k], m, mean)
                counts[k] += m


@kernel
def pool_stripes(s: State) -> None:
    """Merge the stripes' statistics, always in the same order."""
    counts, centroids, scatters, sizes = s.counts, s.centroids, s.scatters, s.stripe_counts
    counts.fill(0)
    centroids.fill(0.0)
    scatters.fill(0.0)
    for stripe in range(len(sizes)):
        for k in range(len(counts)):
            if sizes[stripe, k]:
                other, spread_ = s.stripe_centroids[stripe, k], s.stripe_scatters[stripe, k]
                absorb_group(counts[k], centroids[k], scatters[k], sizes[stripe, k], other, spread_)
                counts[k] += sizes[stripe, k]
