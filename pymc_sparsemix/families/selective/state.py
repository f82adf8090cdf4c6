"""What the selective block's kernels work on, for K components, r features and m slots.

Kernels see each row as (1, y), so that one matrix of *moments* holds a group's count, sums and
products. The selected features stand in the first *slots* of the parameters.
"""

import numpy as np

from pymc_sparsemix.families.selective.prior import DEGREES, STRENGTH, log_chances_of_sets, multiple
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.structs import Struct, room


class Columns(Struct):
    """The data."""

    # A line of ones and then the features, gaps filled in:
    values: Floats = room("lines", "N padded")
    moments: Floats = room("lines", "lines")  # of all rows


class Prior(Struct):
    """The normal-inverse-Wishart prior, and that of the selection."""

    covariance: Floats  # (r, r)
    multiples: Floats  # of it, which are the scale matrix for each size of the selection
    degrees: float
    strength: float
    log_chances: Floats  # of one set of each size


class Selection(Struct):
    """Which features carry the clusters, and what the clusters' rows say about them."""

    size: Integers = room(1, fill=1)
    order: Integers  # (1 + r,), lines of the values: the ones, the selected features, the others
    are_equal: Integers = room(1, fill=1)  # whether the components share their covariance
    # In that order; there is room to try one more feature:
    moments: Floats = room("K", "width", "width")


class Components(Struct):
    """In component k, ``whiteners[k] @ y - shifts[k]`` is standard normal in the selected slots."""

    whiteners: Floats  # (K, m, m), lower triangles
    shifts: Floats = room("K", "m")


class Packed(Struct):
    """The parts as PyMC holds them."""

    selected: Integers  # (r,)
    overall_mean: Floats = room("r")
    overall_covariance: Floats  # (r, r)
    own_means: Floats = room("K", "m")
    own_covariances: Floats  # (K, m, m)


def new_state(
    covariance: Floats, chances: Floats, m: int, n: int, K: int
) -> tuple[Columns, Prior, Selection, Components, Packed]:
    """Make room for ``n`` rows, with the first feature selected and standard normal components."""
    r = len(covariance)
    columns = Columns(lines=1 + r, N=n)
    columns.values[0, :n] = 1
    prior = Prior(
        covariance=np.array(covariance),
        multiples=multiple(np.arange(2 + m)),
        degrees=DEGREES,
        strength=STRENGTH,
        log_chances=log_chances_of_sets(chances),
    )
    selection = Selection(K=K, width=2 + m, order=np.arange(1 + r, dtype=np.int64))
    first, eyes = (np.arange(r) == 0).astype(np.int64), np.tile(np.eye(m), (K, 1, 1))
    packed = Packed(
        K=K, r=r, m=m, selected=first, overall_covariance=np.eye(r), own_covariances=eyes
    )
    return columns, prior, selection, Components(K=K, m=m, whiteners=eyes.copy()), packed
