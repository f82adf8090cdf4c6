"""Each component's count, centroid and scatter.

A cache-sized block of rows is sorted by component. Each run is measured from its first row, and
merged by the formula of Chan, Golub and LeVeque, so a tight cluster far out keeps its precision.
"""

import numpy as np

from pymc_sparsemix.families.gaussian.state import (
    Rows,
    Statistics,
    Stripes,
)
from pymc_sparsemix.numerics.jit import inlined, kernel, leaf
from pymc_sparsemix.numerics.lanes import WIDTH, gather, load, spread, store, total
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.sampler.partition import Partition

_BLOCK = 1024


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
def _list_members(labels: Integers, sizes: Integers, ranks: Integers, members: Integers) -> None:
    """List each label's rows. The first of them is repeated to fill the last tile."""
    sizes.fill(0)
    for i in range(len(labels)):  # Unsigned indices spare the check for negative ones.
        label = np.uint16(labels[i])
        ranks[i] = sizes[label]
        sizes[label] += 1
    for i in range(len(labels)):  # Within the first loop, each load would wait for this store.
        members[np.uint16(labels[i]), ranks[i]] = i
    for k in range(len(sizes)):
        for place in range(sizes[k], (sizes[k] + WIDTH - 1) // WIDTH * WIDTH):
            members[k, place] = members[k, 0]


@inlined
def _copy_run(
    rows: Floats, first: int, members: Integers, k: int, m: int, run: Floats, mean: Floats
) -> None:
    """Copy the ``m`` rows of label ``k``, less the first of them, and find their mean."""
    for j in range(len(rows)):
        origin, sums = spread(rows[j, first + members[k, 0]]), spread(0.0)
        for start in range(0, m, WIDTH):
            values = gather(rows, j, first, members, k, start) - origin
            store(run, j, start, values)
            sums = sums + values
        mean[j] = total(sums) / m


@inlined
def _add_scatter(run: Floats, m: int, mean: Floats, scatter: Floats) -> None:
    for i in range(len(mean)):
        for j in range(i + 1):
            sums = spread(0.0)
            for start in range(0, m, WIDTH):
                sums = sums + load(run, i, start) * load(run, j, start)
            scatter[i, j] += total(sums) - m * mean[i] * mean[j]


@kernel
def summarise_stripe(partition: Partition, data: Rows, stripes: Stripes, stripe: int) -> None:
    """Compute the statistics of one stripe of rows."""
    rows, counts, centroids = data.values, stripes.counts[stripe], stripes.centroids[stripe]
    scatters, (K, r) = stripes.scatters[stripe], centroids.shape
    # Lines a power of two apart would compete for the same few places in the cache.
    run, members = np.empty((r, _BLOCK + 40)), np.empty((K, _BLOCK + 40), np.uint32)
    sizes, ranks, mean = np.empty(K, np.uint32), np.empty(_BLOCK, np.uint32), np.empty(r)
    counts.fill(0)
    centroids.fill(0.0)
    scatters.fill(0.0)
    last = min((stripe + 1) * stripes.length, partition.n_rows)
    for first in range(stripe * stripes.length, last, _BLOCK):
        _list_members(
            partition.allocations[first : min(first + _BLOCK, last)], sizes, ranks, members
        )
        for k in range(K):
            m = int(sizes[k])
            if m:
                _copy_run(rows, first, members, k, m, run, mean)
                _add_scatter(run, m, mean, scatters[k])
                for j in range(r):
                    mean[j] += rows[j, first + members[k, 0]]
                absorb_centroid(counts[k], centroids[k], scatters[k], m, mean)
                counts[k] += m


@kernel
def pool_stripes(stats: Statistics, stripes: Stripes) -> None:
    """Merge the stripes' statistics, always in the same order."""
    counts, centroids, scatters, sizes = (
        stats.counts,
        stats.centroids,
        stats.scatters,
        stripes.counts,
    )
    counts.fill(0)
    centroids.fill(0.0)
    scatters.fill(0.0)
    for stripe in range(len(sizes)):
        for k in range(len(counts)):
            if sizes[stripe, k]:
                other, spread_ = stripes.centroids[stripe, k], stripes.scatters[stripe, k]
                absorb_group(counts[k], centroids[k], scatters[k], sizes[stripe, k], other, spread_)
                counts[k] += sizes[stripe, k]
