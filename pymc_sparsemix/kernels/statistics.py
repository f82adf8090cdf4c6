"""Each component's count, centroid and scatter.

A cache-sized block of rows is sorted by component. Each run is measured from its first row, and
merged by the formula of Chan, Golub and LeVeque, so a tight cluster far out keeps its precision.
"""

import numpy as np

from pymc_sparsemix.kernels.jit import inlined, kernel, leaf
from pymc_sparsemix.kernels.lanes import WIDTH, load, spread, store, total
from pymc_sparsemix.kernels.linalg import Floats, Integers
from pymc_sparsemix.kernels.state import State

_BLOCK = 2048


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
def _sort_block(
    rows: Floats, first: int, labels: Integers, sizes: Integers, members: Integers, block: Floats
) -> None:
    """Copy rows into ``block`` by label, less each label's first row; zeros fill up the tiles."""
    sizes.fill(0)
    for i in range(len(labels)):  # Unsigned indices spare the check for negative ones.
        label = np.uint16(labels[i])
        size = sizes[label]
        members[label, size], sizes[label] = i, size + 1
    for j in range(len(rows)):
        values, start = rows[j, first:], 0
        for k in range(len(sizes)):
            if sizes[k]:
                end = start + _whole_tiles(sizes[k])
                store(block, j, end - WIDTH, spread(0.0))
                origin, run = values[members[k, 0]], block[j, start:]
                for place in range(sizes[k]):
                    run[place] = values[members[k, place]] - origin
                start = end


@inlined
def _whole_tiles(n: int) -> int:
    return (n + WIDTH - 1) // WIDTH * WIDTH


@leaf
def _add_scatter(block: Floats, first: int, m: int, mean: Floats, scatter: Floats) -> None:
    """Find the mean of the run of ``m`` rows from ``first`` on, and add its scatter."""
    tiles = range(first, first + m, WIDTH)
    for i in range(len(mean)):
        sums = spread(0.0)
        for start in tiles:
            sums = sums + load(block, i, start)
        mean[i] = total(sums) / m
        for j in range(i + 1):
            sums = spread(0.0)
            for start in tiles:
                sums = sums + load(block, i, start) * load(block, j, start)
            scatter[i, j] += total(sums) - m * mean[i] * mean[j]


@kernel
def summarise_stripe(s: State, stripe: int) -> None:
    """Compute the statistics of one stripe of rows."""
    rows, counts, centroids = s.rows, s.stripe_counts[stripe], s.stripe_centroids[stripe]
    scatters, (K, r) = s.stripe_scatters[stripe], centroids.shape
    block, mean = np.empty((r, _BLOCK + K * WIDTH)), np.empty(r)
    # Lines a power of two apart would compete for the same few places in the cache.
    sizes, members = np.empty(K, np.uint32), np.empty((K, _BLOCK + 40), np.uint16)
    counts.fill(0)
    centroids.fill(0.0)
    scatters.fill(0.0)
    last = min((stripe + 1) * s.stripe, s.n_rows)
    for first in range(stripe * s.stripe, last, _BLOCK):
        labels, start = s.allocations[first : min(first + _BLOCK, last)], 0
        _sort_block(rows, first, labels, sizes, members, block)
        for k in range(K):
            m = int(sizes[k])
            if m:
                _add_scatter(block, start, m, mean, scatters[k])
                for j in range(r):
                    mean[j] += rows[j, first + members[k, 0]]
                absorb_centroid(counts[k], centroids[k], scatters[k], m, mean)
                counts[k], start = counts[k] + m, start + _whole_tiles(m)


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
