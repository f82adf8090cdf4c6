"""Keep every component filled, when the number of clusters is imposed.

Moves that integrate the weights out see a vast `REWARD` for each filled component. A draw of all
allocations at once is a proposal from their conditional, which is rejected if it fills fewer.
"""

import numpy as np

from pymc_sparsemix.numerics.jit import kernel
from pymc_sparsemix.numerics.linalg import Integers, copy, count_true
from pymc_sparsemix.numerics.program import Call, bind, fuse
from pymc_sparsemix.numerics.structs import Struct
from pymc_sparsemix.sampler.partition import Partition
from pymc_sparsemix.sampler.workspace import Workspace

REWARD = 1e7  # a log factor that no likelihood of a single row outweighs


class Earlier(Struct):
    """The partition before the draw."""

    allocations: Integers
    n_filled: Integers  # (1,)


def guarded(space: Workspace, draw: Call) -> Call:
    """Follow the draw by its test, and then by all that depends on the allocations."""
    partition = space.partition
    earlier = Earlier(allocations=partition.allocations.copy(), n_filled=np.zeros(1, np.int64))
    before, after = bind(_remember, partition, earlier), bind(_undo_if_fewer, partition, earlier)
    return fuse([before, draw, after, *space.each("impute"), space.summarise])


@kernel
def _remember(partition: Partition, earlier: Earlier) -> None:
    copy(partition.allocations, earlier.allocations)
    earlier.n_filled[0] = count_true(partition.counts)


@kernel
def _undo_if_fewer(partition: Partition, earlier: Earlier) -> None:
    if count_true(partition.counts) < earlier.n_filled[0]:
        copy(earlier.allocations, partition.allocations)
