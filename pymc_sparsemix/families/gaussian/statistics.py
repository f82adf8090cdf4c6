"""Each component's count, centroid and scatter.

A cache-sized block of rows is sorted by component. Each run is measured from its first row, and
merged by the formula of Chan, Golub and LeVeque, so a tight cluster far out keeps its precision.
"""

import numpy as np

from pymc_sparsemix.families.gaussian.state import Rows, Statistics, Stripes
from pymc_sparsemix.numerics.jit import inlined, kernel, leaf
from pymc_sparsemix.numerics.lanes import (
    WIDTH,
    gather,
    load,
    padded,
    spread,
    square_root,
    store,
    total,
)
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.sampler.partition import Partition

BLOCK = 1024


@inlined
def absorb_centroid(n: float, centroid: Floats, scatter: Floats, m: float, other: Floats) -> None:
    """Add a mass ``m`` at ``other`` to a group of mass ``n``. Its own scatter is not added."""
    share = m / (n + m)
    for i in range(len(centroid)):
        factor = n * share * (other[i] - centroid[i])
        for j in range(i + 1):
            scatter[i, j] += factor * (other[j] - centroid[j])
    for i in range(len(centroid)):
        centroid[i] += share * (other[i] - centroid[i])


@leaf
def absorb_group(
    n: float, centroid: Floats, scatter: Floats, m: float, other: Floats, other_scatter: Floats
) -> None:
    """Add a group of mass ``m`` to one of mass ``n``."""
    absorb_centroid(n, centroid, scatter, m, other)
    for i in range(len(centroid)):
        for j in range(i + 1):
            scatter[i, j] += other_scatter[i, j]


@leaf
def list_members(labels: Integers, sizes: Integers, ranks: Integers, members: Integers) -> None:
    """List each label's rows. The first of them is repeated to fill the last tile."""
    sizes.fill(0)
    for i in range(len(labels)):  # Unsigned indices spare the check for negative ones.
        label = np.uint16(labels[i])
        ranks[i] = sizes[label]
        sizes[label] += 1
    for i in range(len(labels)):  # Within the first loop, each load would wait for this store.
        members[np.uint16(labels[i]), ranks[i]] = i
    for k in range(len(sizes)):
        for place in range(sizes[k], padded(sizes[k])):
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
def _weigh_run(
    factors: Floats, first: int, members: Integers, k: int, m: int, run: Floats, mean: Floats
) -> float:
    """Multiply a run by the roots of its factors. Find its weighted mean, and return its mass."""
    r, masses = len(mean), spread(0.0)
    for start in range(0, m, WIDTH):
        own = gather(factors, 0, first, members, k, start)
        store(run, r, start, square_root(own))
        masses = masses + own
    mass = total(masses) - (-m % WIDTH) * factors[0, first + members[k, 0]]
    for j in range(r):
        sums = spread(0.0)
        for start in range(0, m, WIDTH):
            roots = load(run, r, start)
            values = load(run, j, start) * roots
            store(run, j, start, values)
            sums = sums + values * roots
        mean[j] = total(sums) / mass
    return float(mass)


@inlined
def _add_scatter(run: Floats, m: int, mass: float, mean: Floats, scatter: Floats) -> None:
    for i in range(len(mean)):
        for j in range(i + 1):
            sums = spread(0.0)
            for start in range(0, m, WIDTH):
                sums = sums + load(run, i, start) * load(run, j, start)
            scatter[i, j] += total(sums) - mass * mean[i] * mean[j]


@kernel
def summarise_stripe(partition: Partition, data: Rows, stripes: Stripes, stripe: int) -> None:
    """Compute the statistics of one stripe of rows."""
    rows, counts, centroids = data.values, stripes.counts[stripe], stripes.centroids[stripe]
    masses, scatters, (K, r) = stripes.masses[stripe], stripes.scatters[stripe], centroids.shape
    # Lines a power of two apart would compete for the same few places in the cache.
    run, members = np.empty((r + 1, BLOCK + 40)), np.empty((K, BLOCK + 40), np.uint32)
    sizes, ranks, mean = np.empty(K, np.uint32), np.empty(BLOCK, np.uint32), np.empty(r)
    factors = data.factors
    counts.fill(0)
    masses.fill(0.0)
    centroids.fill(0.0)
    scatters.fill(0.0)
    last = min((stripe + 1) * stripes.length, partition.n_rows)
    for first in range(stripe * stripes.length, last, BLOCK):
        list_members(partition.allocations[first : min(first + BLOCK, last)], sizes, ranks, members)
        for k in range(K):
            m = int(sizes[k])
            if m:
                _copy_run(rows, first, members, k, m, run, mean)
                mass = float(m)
                if len(factors):
                    mass = _weigh_run(factors, first, members, k, m, run, mean)
                _add_scatter(run, m, mass, mean, scatters[k])
                for j in range(r):
                    mean[j] += rows[j, first + members[k, 0]]
                absorb_centroid(masses[k], centroids[k], scatters[k], mass, mean)
                counts[k] += m
                masses[k] += mass


@kernel
def pool_stripes(stats: Statistics, stripes: Stripes) -> None:
    """Merge the stripes' statistics, always in the same order."""
    counts = stats.counts
    masses = stats.masses
    centroids = stats.centroids
    scatters = stats.scatters
    sizes = stripes.counts
    counts.fill(0)
    masses.fill(0.0)
    centroids.fill(0.0)
    scatters.fill(0.0)
    for stripe in range(len(sizes)):
        for k in range(len(counts)):
            if sizes[stripe, k]:
                other, spread_ = stripes.centroids[stripe, k], stripes.scatters[stripe, k]
                mass = stripes.masses[stripe, k]
                absorb_group(masses[k], centroids[k], scatters[k], mass, other, spread_)
                counts[k] += sizes[stripe, k]
                masses[k] += mass
