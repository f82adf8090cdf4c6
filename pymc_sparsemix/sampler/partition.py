"""What all blocks share: which row is in which component, and the scores of step 2."""

from typing import Any

import numpy as np

from pymc_sparsemix.numerics.jit import kernel
from pymc_sparsemix.numerics.lanes import padded
from pymc_sparsemix.numerics.linalg import Floats, Integers, copy
from pymc_sparsemix.numerics.structs import Struct, room


class Partition(Struct):
    """The allocations of N rows to K components."""

    n_rows: int
    allocations: Integers  # (N padded to whole tiles,), S
    previous: Integers  # the same before step 2, where that draw is only a proposal
    counts: Integers = room("K")  # N_k
    known: Integers  # (N,), a row's given class, or -1
    n_classes: int  # The given classes occupy the first components.
    destinations: Integers  # (K,), where the last permutation sent each component


class Scores(Struct):
    """log η_k + log p(row i | k), for the components that a row could join."""

    live: Integers = room("K")  # whose first ``n_live`` are those components
    n_live: Integers = room(1)
    table: Floats = room("K", "N padded")  # a line for each of them in turn


def new_partition(K: int, known: Integers) -> Partition:
    """Put all rows in the first component; the counts are still to be made."""
    return Partition(
        n_rows=len(known),
        allocations=np.zeros(padded(len(known)), np.int16),
        previous=np.zeros(padded(len(known)), np.int16),
        K=K,
        known=known.astype(np.int16),
        n_classes=int(known.max()) + 1,
        destinations=np.arange(K, dtype=np.int64),
    )


@kernel
def count_rows(partition: Partition) -> None:
    """Renew the counts."""
    counts, allocations = partition.counts, partition.allocations
    counts.fill(0)
    for i in range(partition.n_rows):
        counts[np.uint16(allocations[i])] += 1


@kernel
def remember_allocations(partition: Partition) -> None:
    """Keep them as the ``previous`` ones."""
    copy(partition.allocations, partition.previous)


def count_sizeable(sizes: Any) -> Any:
    """Count the clusters along the last axis that hold over 2% of the rows, and over two rows.

    Smaller ones come and go with ease, also in a chain that never gains or loses a real cluster.
    """
    least = np.maximum(2, 0.02 * np.sum(sizes, axis=-1, keepdims=True))
    return np.sum(sizes > least, axis=-1)
