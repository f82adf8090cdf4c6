"""Step 2 for Student-t components alone, a tile of rows at a time."""

import math

import numpy as np

from pymc_sparsemix.families.gaussian.scores import read_tile
from pymc_sparsemix.families.gaussian.state import Components, Ranking, Rows, Stripes
from pymc_sparsemix.families.student.factors import Degrees
from pymc_sparsemix.families.student.scores import prepare, tile_densities, tile_distances
from pymc_sparsemix.mixing.conditionals import SharedWeights
from pymc_sparsemix.numerics.exponential import exp
from pymc_sparsemix.numerics.jit import kernel
from pymc_sparsemix.numerics.lanes import (
    WIDTH,
    load,
    maximum,
    spread,
    store,
    store_labels,
    uniforms,
    where_below,
)
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.numerics.variates import stream_key
from pymc_sparsemix.sampler.allocations import NEGLIGIBLE
from pymc_sparsemix.sampler.partition import Partition


@kernel
def prepare_allocations(random: Random, weights: SharedWeights, ranked: Ranking) -> None:
    """Note the weights, and draw the key of the rows' uniforms."""
    for k in range(len(weights.logs)):
        ranked.peaks[k] = weights.logs[k]
    ranked.key[0] = stream_key(random.rng)


@kernel
def allocate_stripe(
    degrees: Degrees,
    partition: Partition,
    data: Rows,
    components: Components,
    ranked: Ranking,
    stripes: Stripes,
    stripe: int,
) -> None:
    """Draw the allocations of one stripe of complete rows."""
    rows = data.values
    logs = ranked.peaks
    nu = math.exp(degrees.log_nu[0])
    K, r = components.means.shape
    whiteners, peaks = prepare(components.means, components.roots)
    live, n, heaviest = np.empty(K, np.int64), 0, -np.inf
    for k in range(K):
        heaviest = max(heaviest, logs[k])
    for k in range(K):
        if logs[k] > heaviest - NEGLIGIBLE or partition.counts[k]:
            live[n], n = k, n + 1
    tile, sums, key = np.empty((r, WIDTH)), np.empty((n, WIDTH)), ranked.key[0]
    allocations, held = partition.allocations, ranked.held
    last = min((stripe + 1) * stripes.length, partition.n_rows)
    for start in range(stripe * stripes.length, last, WIDTH):
        read_tile(rows, start, tile)
        best, mass = spread(-np.inf), spread(0.0)
        for i in range(n):
            k = live[i]
            distances = tile_distances(tile, whiteners, k)
            score = tile_densities(distances, logs[k] + peaks[k], nu, r)
            store(sums, i, 0, score)
            best = maximum(best, score)
        for i in range(n):
            mass = mass + exp(load(sums, i, 0) - best)
            store(sums, i, 0, mass)
        target, label = uniforms(key, start) * mass, spread(float(live[0]))
        for i in range(1, n):
            label = where_below(load(sums, i - 1, 0), target, spread(float(live[i])), label)
        store_labels(allocations, start, label, held)
