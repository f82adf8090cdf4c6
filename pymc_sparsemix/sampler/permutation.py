"""Step 4: the random permutation of the components' labels."""

import math

import numpy as np

from pymc_sparsemix.numerics.jit import helper, kernel
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.program import Call, bind
from pymc_sparsemix.numerics.structs import Random, Struct
from pymc_sparsemix.numerics.variates import shuffle
from pymc_sparsemix.sampler.block import Space
from pymc_sparsemix.sampler.partition import Partition
from pymc_sparsemix.sampler.workspace import Workspace


def permutation(space: Workspace) -> list[Call]:
    """Relabel the allocations, and let every block follow."""
    judges = [call for part in space.constraints for call in part.accept_permutation()]
    drawn = bind(draw_destinations, space.random, space.partition)
    return [drawn, *judges, bind(relabel, space.partition), *space.each("permute")]


def following(space: Space, *arrays: Floats) -> list[Call]:
    """Let contiguous arrays, whose first axis is the components', follow the permutation."""
    matrices = (each.reshape(len(each), math.prod(each.shape[1:])) for each in arrays)
    return [bind(_follow, _ByComponent(matrix=each), space.partition) for each in matrices]


class _ByComponent(Struct):
    matrix: Floats


@kernel
def _follow(values: _ByComponent, partition: Partition) -> None:
    permute_first_axis(values.matrix, partition.destinations)


@kernel
def draw_destinations(random: Random, partition: Partition) -> None:
    """Draw a uniform permutation. The components of given classes keep their labels."""
    for k in range(len(partition.destinations)):
        partition.destinations[k] = k
    shuffle(random.rng, partition.destinations, partition.n_classes)


@kernel
def relabel(partition: Partition) -> None:
    """Apply it to the allocations and the counts."""
    counts = partition.counts
    allocations = partition.allocations
    destinations = partition.destinations
    before = np.empty(len(counts), np.int64)
    for k in range(len(counts)):
        before[k] = counts[k]
    for k in range(len(counts)):
        counts[destinations[k]] = before[k]
    for i in range(len(allocations)):
        allocations[i] = destinations[np.uint16(allocations[i])]


@helper
def permute_first_axis(matrix: Floats, destinations: Integers) -> None:
    """Send ``matrix[k]`` to ``matrix[destinations[k]]``."""
    before = matrix.copy()
    for k, destination in enumerate(destinations):
        for i in range(matrix.shape[1]):
            matrix[destination, i] = before[k, i]
