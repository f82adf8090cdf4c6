"""What the Gaussian block's kernels work on, in small pieces, for K components and r features."""

import numpy as np

from pymc_sparsemix.numerics.lanes import padded
from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers
from pymc_sparsemix.numerics.structs import Struct
from pymc_sparsemix.sampler.partition import Partition

# Kernels measure each feature from the prior's center, in units of its span R_j over this.
SPAN = 10.0


class Rows(Struct):
    """The data."""

    values: Floats  # (r, N padded to whole tiles), gaps filled in
    gap_rows: Integers  # the rows that have gaps
    gaps: Flags  # (len(gap_rows), r)
    factors: Floats  # (1, N padded), by which each row's precision is multiplied; (0, 0) if by 1


def new_rows(missing: Flags, scaled: bool = False) -> Rows:
    """Make room for rows (N, r) with these gaps, and for their factors if they are ``scaled``."""
    (n, r), gap_rows = missing.shape, np.flatnonzero(missing.any(axis=1))
    gaps = np.ascontiguousarray(missing[gap_rows])
    factors = np.ones((1, padded(n)) if scaled else (0, 0))
    return Rows(values=np.zeros((r, padded(n))), gap_rows=gap_rows, gaps=gaps, factors=factors)


class Prior(Struct):
    """The constants, in the paper's notation."""

    nu1: float
    nu2: Floats  # (r,)
    M0_inverse: Floats  # (r, r)
    g0: float
    G0_times_c0: Floats  # (r, r)
    floor: Floats  # (r,), the least diagonal of the root of C0
    pooling_mu: float
    pooling_sigma: float
    moves_scale: bool  # whether a split or merge may carry C0 along


class Hyperparameters(Struct):
    """What the components share."""

    shrinkage: Floats  # (r,), λ
    center: Floats  # (r,), b0
    scale_root: Floats  # (r, r), the root of C0
    c0: Floats  # (1,)


class Components(Struct):
    """Each component's parameters."""

    means: Floats  # (K, r), μ
    roots: Floats  # (K, r, r), the roots of the precisions
    selected: Flags  # (K,), those that the conditionals see; the rest is integrated out


class Statistics(Struct):
    """All that the conditionals need of each component's rows, each weighted by its factor."""

    n_rows: int
    counts: Integers  # (K,), the partition's own array
    masses: Floats  # (K,), the sums of the factors
    centroids: Floats  # (K, r)
    scatters: Floats  # (K, r, r), about the centroids, lower triangles


class Stripes(Struct):
    """The same for each stripe of rows, which a thread can treat by itself."""

    length: int
    counts: Integers
    masses: Floats
    centroids: Floats
    scatters: Floats


class Ranking(Struct):
    """What the quick allocation draw prepares once for all rows."""

    order: Integers  # (K,), components by falling peak
    peaks: Floats  # (K,), the highest score that each component can give a row
    table: Floats  # (4, K + 1), see `allocations`
    whiteners: Floats  # (K, r (r + 3) / 2), see `prepare_component`
    key: Integers  # (1,), of the rows' uniforms
    held: Flags  # (N padded,), rows that the tiled draw leaves alone: given, or with gaps


class Packed(Struct):
    """The parameters that PyMC holds in another form than the kernels: logs and packed roots."""

    pooling: Floats  # (1,), or empty if c0 is fixed
    shrinkage: Floats  # (r,)
    scale: Floats  # (r (r + 1) / 2,)
    precisions: Floats  # (K, r (r + 1) / 2), or one line if they are equal


def new_hyperparameters(r: int, c0: float) -> Hyperparameters:
    """Give λ, b0 and c0 the values that they keep where they are not random."""
    return Hyperparameters(
        shrinkage=np.ones(r), center=np.zeros(r), scale_root=np.eye(r), c0=np.array([c0])
    )


def new_components(K: int, r: int) -> Components:
    """Make standard normal components."""
    roots = np.tile(np.eye(r), (K, 1, 1))
    return Components(means=np.zeros((K, r)), roots=roots, selected=np.ones(K, bool))


def new_statistics(counts: Integers, n: int, r: int) -> tuple[Statistics, Stripes]:
    """Make room for statistics. A stripe fits the second-level cache, or outweighs its own."""
    K = len(counts)
    length = padded(max(8192, 32 * K * r))
    shape = -(-n // length), K
    whole = Statistics(
        n_rows=n,
        counts=counts,
        masses=np.zeros(K),
        centroids=np.zeros((K, r)),
        scatters=np.zeros((K, r, r)),
    )
    return whole, Stripes(
        length=length,
        counts=np.zeros(shape, np.int64),
        masses=np.zeros(shape),
        centroids=np.zeros((*shape, r)),
        scatters=np.zeros((*shape, r, r)),
    )


def new_ranking(partition: Partition, data: Rows) -> Ranking:
    """Make room for the quick allocation draw."""
    K = len(partition.counts)
    r = len(data.values)
    held = np.zeros(len(partition.allocations), bool)
    held[: partition.n_rows] = partition.known >= 0
    held[data.gap_rows] = True
    return Ranking(
        order=np.arange(K, dtype=np.int64),
        peaks=np.zeros(K),
        table=np.zeros((4, K + 1)),
        whiteners=np.zeros((K, r * (r + 3) // 2)),
        key=np.zeros(1, np.uint64),
        held=held,
    )


def new_packed(n_precisions: int, r: int, adaptive: bool) -> Packed:
    """Make room for PyMC's form of the parameters."""
    triangle = r * (r + 1) // 2
    return Packed(
        pooling=np.zeros(int(adaptive)),
        shrinkage=np.zeros(r),
        scale=np.zeros(triangle),
        precisions=np.zeros((n_precisions, triangle)),
    )
