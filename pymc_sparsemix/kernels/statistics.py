"""Each component's count, centroid and scatter.

Rows are sorted into a small batch for each component. A full batch is centred on its own mean
and merged by the formula of Chan, Golub and LeVeque, so no precision is lost to cancellation.
"""

import numpy as np

from pymc_sparsemix.kernels.jit import inlined, kernel, leaf
from pymc_sparsemix.kernels.lanes import WIDTH, load, spread, store, total
from pymc_sparsemix.kernels.linalg import Floats
from pymc_sparsemix.kernels.state import State

_BATCH = 4 * WIDTH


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
def _absorb_batch(
    n: int, centroid: Floats, scatter: Floats, m: int, batch: Floats, mean: Floats
) -> None:
    end = -(-m // WIDTH) * WIDTH
    for i in range(len(mean)):
        for spare in range(m, end):
            batch[i, spare] = 0.0
        sums = spread(0.0)
        for start in range(0, end, WIDTH):
            sums = sums + load(batch, i, start)
        mean[i] = total(sums) / m
        for spare in range(m, end):
            batch[i, spare] = mean[i]
        for start in range(0, end, WIDTH):
            store(batch, i, start, load(batch, i, start) - spread(mean[i]))
        for j in range(i + 1):
            sums = spread(0.0)
            for start in range(0, end, WIDTH):
                sums = sums + load(batch, i, start) * load(batch, j, start)
            scatter[i, j] += total(sums)
    absorb_centroid(n, centroid, scatter, m, mean)


@kernel
def summarise_stripe(s: State, stripe: int) -> None:
    """Compute the statistics of one stripe of rows."""
    rows, allocations, counts = s.rows, s.allocations, s.stripe_counts[stripe]
    centroids, scatters = s.stripe_centroids[stripe], s.stripe_scatters[stripe]
    K, r = centroids.shape
    batches, waiting, mean = np.empty((K, r, _BATCH)), np.zeros(K, np.uint64), np.empty(r)
    counts.fill(0)
    centroids.fill(0.0)
    scatters.fill(0.0)
    # Unsigned indices spare the check for negative ones.
    first, last = np.uint64(stripe * s.stripe), np.uint64(min((stripe + 1) * s.stripe, s.n_rows))
    for row in range(first, last):
        k = np.uint16(allocations[row])
        place = waiting[k]
        for j in range(r):
            batches[k, j, place] = rows[j, row]
        waiting[k] = place + np.uint64(1)
        if place == np.uint64(_BATCH - 1):
            _absorb_batch(counts[k], centroids[k], scatters[k], _BATCH, batches[k], mean)
            counts[k] += _BATCH
            waiting[k] = 0
    for c in range(K):
        if waiting[c]:
            _absorb_batch(
                counts[c], centroids[c], scatters[c], np.int64(waiting[c]), batches[c], mean
            )
            counts[c] += np.int64(waiting[c])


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
