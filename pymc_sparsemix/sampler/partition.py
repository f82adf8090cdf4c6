"""Which row is in which component: the state that all blocks share."""

import numpy as np

from pymc_sparsemix.numerics.lanes import padded
from pymc_sparsemix.numerics.linalg import Integers
from pymc_sparsemix.numerics.structs import Struct


class Partition(Struct):
    """The allocations of N rows to K components."""

    n_rows: int
    allocations: Integers  # (N padded to whole tiles,), S
    counts: Integers  # (K,), N_k
    known: Integers  # (N,), a row's given class, or -1
    n_classes: int  # The given classes occupy the first components.
    destinations: Integers  # (K,), where the last permutation sent each component


def new_partition(K: int, known: Integers) -> Partition:
    """Put all rows in the first component; the counts are still to be made."""
    return Partition(
        n_rows=len(known),
        allocations=np.zeros(padded(len(known)), np.int16),
        counts=np.zeros(K, np.int64),
        known=known.astype(np.int16),
        n_classes=int(known.max()) + 1,
        destinations=np.arange(K, dtype=np.int64),
    )
