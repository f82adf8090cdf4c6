"""What the Gaussian block's kernels work on, in small pieces, for K components and r features."""

import math

import numpy as np
from numba.extending import register_jitable

from pymc_sparsemix.numerics.lanes import padded
from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers
from pymc_sparsemix.numerics.structs import Struct, room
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

    shrinkage: Floats = room("r", fill=1)  # λ
    center: Floats = room("r")  # b0
    scale_root: Floats  # (r, r), the root of C0
    c0: Floats  # (1,)


class Components(Struct):
    """Each component's parameters."""

    means: Floats = room("K", "r")  # μ
    roots: Floats  # (K, r, r), the roots of the precisions
    # Those that the conditionals see; the rest is integrated out:
    selected: Flags = room("K", fill=True)
    log_nu: Floats = room(1, fill=np.inf)  # of their Student-t tails; ν is infinite for normals


@register_jitable
def nu_of(components: Components) -> float:
    """Give their degrees of freedom."""
    return math.exp(components.log_nu[0])


class Statistics(Struct):
    """All that the conditionals need of each component's rows, each weighted by its factor."""

    n_rows: int
    counts: Integers  # (K,), the partition's own array
    masses: Floats = room("K")  # the sums of the factors
    centroids: Floats = room("K", "r")
    scatters: Floats = room("K", "r", "r")  # about the centroids, lower triangles


class Stripes(Struct):
    """The same for each stripe of rows, which a thread can treat by itself."""

    length: int
    counts: Integers = room("stripes", "K")
    masses: Floats = room("stripes", "K")
    centroids: Floats = room("stripes", "K", "r")
    scatters: Floats = room("stripes", "K", "r", "r")


class Ranking(Struct):
    """What the quick allocation draw prepares once for all rows."""

    order: Integers = room("K")  # components by falling peak
    peaks: Floats = room("K")  # the highest score that each component can give a row
    table: Floats = room(4, "places")  # see `allocations`
    whiteners: Floats = room("K", "factors")  # see `prepare_component`
    key: Integers  # (1,), of the rows' uniforms
    held: Flags  # (N padded,), rows that the tiled draw leaves alone: given, or with gaps


class Packed(Struct):
    """The parameters that PyMC holds in another form than the kernels: logs and packed roots."""

    pooling: Floats = room("adaptive")  # one entry, or none if c0 is fixed
    shrinkage: Floats = room("r")
    scale: Floats = room("triangle")
    precisions: Floats = room("distinct", "triangle")  # K lines, or one if they are equal


def new_components(K: int, r: int) -> Components:
    """Make standard normal components."""
    return Components(K=K, r=r, roots=np.tile(np.eye(r), (K, 1, 1)))


def new_ranking(partition: Partition, data: Rows) -> Ranking:
    """Make room for the quick allocation draw."""
    K = len(partition.counts)
    r = len(data.values)
    held = np.zeros(len(partition.allocations), bool)
    held[: partition.n_rows] = partition.known >= 0
    held[data.gap_rows] = True
    return Ranking(
        K=K, places=K + 1, factors=r * (r + 3) // 2, key=np.zeros(1, np.uint64), held=held
    )
