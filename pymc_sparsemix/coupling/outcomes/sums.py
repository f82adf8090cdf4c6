"""Sum the units' scores over the components."""

import numpy as np

from pymc_sparsemix.numerics.exponential import exp, log
from pymc_sparsemix.numerics.jit import helper, kernel
from pymc_sparsemix.numerics.lanes import WIDTH, load, maximum, spread, store
from pymc_sparsemix.numerics.linalg import Floats, Integers, sum_of
from pymc_sparsemix.sampler.partition import Partition

_NOTHING = -1e300  # stands for the logarithm of 0, which the vectors cannot subtract


@kernel
def log_mixture(scores: Floats, offsets: Floats, logs: Floats, n: int) -> float:
    """Compute Σ_i log Σ_k exp(scores[k, i] + offsets[k, i] + logs[k]), for n units in whole tiles.

    Components whose ``logs`` are -inf are not read.
    """
    each = np.empty((1, offsets.shape[1]))
    for start in range(0, n, WIDTH):
        best, mass = spread(_NOTHING), spread(0.0)
        for k in range(len(logs)):
            if logs[k] > -np.inf:
                term = load(scores, k, start) + load(offsets, k, start) + spread(logs[k])
                best = maximum(best, term)
        for k in range(len(logs)):
            if logs[k] > -np.inf:
                term = load(scores, k, start) + load(offsets, k, start) + spread(logs[k])
                mass = mass + exp(term - best)
        store(each, 0, start, best + log(mass))
    result = sum_of(each[0, :n])
    return result if result > _NOTHING / 2 else -np.inf


@helper
def bar_given_classes(partition: Partition, components: Integers, offsets: Floats) -> None:
    """Rule out, in each of these components' offsets, the units that are known to be elsewhere."""
    known = partition.known
    for place in range(len(components) if partition.n_classes else 0):
        for i in range(len(known)):
            if known[i] >= 0 and known[i] != components[place]:
                offsets[place, i] = -np.inf
