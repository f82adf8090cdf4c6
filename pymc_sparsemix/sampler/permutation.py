"""Step 4: the random permutation of the components' labels."""

from typing import TYPE_CHECKING

import numpy as np

from pymc_sparsemix.numerics.jit import helper, kernel
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.program import Call, bind
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.numerics.variates import shuffle
from pymc_sparsemix.sampler.partition import Partition

if TYPE_CHECKING:
    from pymc_sparsemix.sampler.workspace import Workspace


def permutation(space: "Workspace") -> list[Call]:
    """Relabel the allocations, and let every block follow."""
    return [bind(relabel, space.random, space.partition), *space.each("permute")]


@kernel
def relabel(random: Random, partition: Partition) -> None:
    """Relabel the components uniformly at random. Those of given classes keep their labels."""
    counts, allocations, destinations = (
        partition.counts,
        partition.allocations,
        partition.destinations,
    )
    before = np.empty(len(counts), np.int64)
    for k in range(len(counts)):
        destinations[k], before[k] = k, counts[k]
    shuffle(random.rng, destinations, partition.n_classes)
    for k in range(len(counts)):
        counts[destinations[k]] = before[k]
    for i in range(len(allocations)):
        allocations[i] = destinations[np.uint16(allocations[i])]


@helper
def move_lines(lines: Floats, destinations: Integers) -> None:
    """Send line k of a matrix to ``destinations[k]``."""
    before = lines.copy()
    for k, destination in enumerate(destinations):
        for i in range(lines.shape[1]):
            lines[destination, i] = before[k, i]
