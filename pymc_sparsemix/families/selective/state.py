"""What the selective block's kernels work on, for K components, r features and m slots.

Kernels see each row as (1, y), so that one matrix of *moments* holds a group's count, sums and
products. The selected features stand in the first *slots* of the parameters.
"""

import numpy as np

from pymc_sparsemix.families.selective.prior import DEGREES, STRENGTH, log_chances_of_sets, multiple
from pymc_sparsemix.numerics.lanes import padded
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.structs import Struct


class Columns(Struct):
    """The data."""

    values: Floats  # (1 + r, N padded), a line of ones and then the features, gaps filled in
    moments: Floats  # (1 + r, 1 + r), of all rows


class Prior(Struct):
    """The normal-inverse-Wishart prior, and that of the selection."""

    covariance: Floats  # (r, r)
    multiples: Floats  # of it, which are the scale matrix for each size of the selection
    degrees: float
    strength: float
    log_chances: Floats  # of one set of each size


class Selection(Struct):
    """Which features carry the clusters, and what the clusters' rows say about them."""

    size: Integers  # (1,)
    order: Integers  # (1 + r,), lines of the values: the ones, the selected features, the others
    are_equal: Integers  # (1,), whether the components share their covariance
    moments: Floats  # (K, 2 + m, 2 + m), in that order; there is room to try one more feature


class Components(Struct):
    """In component k, ``whiteners[k] @ y - shifts[k]`` is standard normal in the selected slots."""

    whiteners: Floats  # (K, m, m), lower triangles
    shifts: Floats  # (K, m)


class Packed(Struct):
    """The parts as PyMC holds them."""

    selected: Integers  # (r,)
    overall_mean: Floats  # (r,)
    overall_covariance: Floats  # (r, r)
    own_means: Floats  # (K, m)
    own_covariances: Floats  # (K, m, m)


def new_state(
    covariance: Floats, chances: Floats, m: int, n: int, K: int
) -> tuple[Columns, Prior, Selection, Components, Packed]:
    """Make room for ``n`` rows, with the first feature selected and standard normal components."""
    r = len(covariance)
    columns = Columns(values=np.zeros((1 + r, padded(n))), moments=np.zeros((1 + r, 1 + r)))
    columns.values[0, :n] = 1
    prior = Prior(
        covariance=np.array(covariance),
        multiples=multiple(np.arange(2 + m)),
        degrees=DEGREES,
        strength=STRENGTH,
        log_chances=log_chances_of_sets(chances),
    )
    selection = Selection(
        size=np.ones(1, np.int64),
        order=np.arange(1 + r, dtype=np.int64),
        are_equal=np.ones(1, np.int64),
        moments=np.zeros((K, 2 + m, 2 + m)),
    )
    components = Components(whiteners=np.tile(np.eye(m), (K, 1, 1)), shifts=np.zeros((K, m)))
    packed = Packed(
        selected=(np.arange(r) == 0).astype(np.int64),
        overall_mean=np.zeros(r),
        overall_covariance=np.eye(r),
        own_means=np.zeros((K, m)),
        own_covariances=components.whiteners.copy(),
    )
    return columns, prior, selection, components, packed
