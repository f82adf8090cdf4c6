"""Keep every component filled, when the number of clusters is imposed.

Moves that integrate the weights out see a vast `REWARD` for each filled component. A draw of all
allocations at once is a proposal from their conditional, which is rejected if it fills fewer.
"""

import numpy as np

from pymc_sparsemix.numerics.jit import kernel
from pymc_sparsemix.numerics.linalg import copy, count_true
from pymc_sparsemix.numerics.program import Call, bind, fuse
from pymc_sparsemix.sampler.block import Space
from pymc_sparsemix.sampler.partition import Partition, remember_allocations

REWARD = 1e7  # a log factor that no likelihood of a single row outweighs


def guarded(space: Space, draw: Call) -> Call:
    """Follow the draw by its test, and then by all that depends on the allocations."""
    before, after = (bind(each, space.partition) for each in (remember_allocations, _undo_if_fewer))
    return fuse([before, draw, after, *space.each("impute"), space.summarise])


@kernel
def _undo_if_fewer(partition: Partition) -> None:
    was_filled, previous = np.zeros(len(partition.counts)), partition.previous
    for i in range(partition.n_rows):
        was_filled[np.uint16(previous[i])] = 1.0
    if count_true(partition.counts) < count_true(was_filled):
        copy(previous, partition.allocations)
