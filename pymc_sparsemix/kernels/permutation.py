"""Step 4: the random permutation of the components' labels."""

import numpy as np

from pymc_sparsemix.kernels.jit import helper, kernel
from pymc_sparsemix.kernels.linalg import Floats, Integers
from pymc_sparsemix.kernels.state import State
from pymc_sparsemix.kernels.variates import shuffle


@helper
def _move(blocks: Floats, destinations: Integers) -> None:
    flat = blocks.reshape(len(destinations), -1)
    before = flat.copy()
    for k, destination in enumerate(destinations):
        for i in range(flat.shape[1]):
            flat[destination, i] = before[k, i]


@kernel
def permute(s: State) -> None:
    """Relabel the components uniformly at random. Those of given classes keep their labels."""
    counts, allocations = s.counts, s.allocations
    destinations, before = np.empty(len(counts), np.int64), np.empty(len(counts), np.int64)
    for k in range(len(counts)):
        destinations[k], before[k] = k, counts[k]
    shuffle(s.rng, destinations, s.n_classes)
    for k in range(len(counts)):
        counts[destinations[k]] = before[k]
    _move(s.log_weights.reshape(-1, 1), destinations)
    _move(s.means, destinations)
    _move(s.centroids, destinations)
    _move(s.roots.reshape(len(counts), -1), destinations)
    _move(s.scatters.reshape(len(counts), -1), destinations)
    for i in range(len(allocations)):
        allocations[i] = destinations[np.uint16(allocations[i])]
