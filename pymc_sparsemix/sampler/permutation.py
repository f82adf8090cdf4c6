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
    judges = [judge for block in space.blocks if (judge := block.accept_permutation())]
    drawn = bind(draw_destinations, space.random, space.partition)
    return [drawn, *judges, bind(relabel, space.partition), *space.each("permute")]


@kernel
def draw_destinations(random: Random, partition: Partition) -> None:
    """Draw a uniform permutation. The components of given classes keep their labels."""
    for k in range(len(partition.destinations)):
        partition.destinations[k] = k
    shuffle(random.rng, partition.destinations, partition.n_classes)


@kernel
def relabel(partition: Partition) -> None:
    """Apply it to the allocations and the counts."""
    counts, allocations, destinations = (
        partition.counts,
        partition.allocations,
        partition.destinations,
    )
    before = np.empty(len(counts), np.int64)
    for k in range(len(counts)):
        before[k] = counts[k]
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
