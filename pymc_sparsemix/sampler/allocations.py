"""Step 2: Pr(S_i = k) ∝ η_k times the density of row i in each block of component k."""

from functools import partial

import numpy as np

from pymc_sparsemix.numerics.exponential import exp
from pymc_sparsemix.numerics.jit import kernel
from pymc_sparsemix.numerics.lanes import WIDTH, load, maximum, spread, store, where_below
from pymc_sparsemix.numerics.program import Call, bind, fuse
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.sampler.block import Block, Space
from pymc_sparsemix.sampler.partition import Partition, Scores, remember_allocations

# Leaving out components whose weights are this far below the largest keeps the draw exact: no row
# is in one, up to a probability that doubles cannot hold beside 1.
NEGLIGIBLE = 40.0


def allocation_draw(space: Space) -> Call:
    """Draw the allocations with the missing cells integrated out, and then those."""
    shared = space.weights.shared
    if len(space.blocks) == 1 and shared is not None and (own := space.blocks[0].allocate_alone()):
        return own
    scores = Scores(N=space.n_rows, K=space.mixture.K)
    calls = space.weights.scoring(scores)
    for block in space.blocks:
        calls += scoring(block, scores)
    calls.append(bind(choose_allocations, space.random, scores, space.partition))
    if judges := [call for part in space.constraints for call in part.accept_allocations()]:
        calls = [bind(remember_allocations, space.partition), *calls, *judges]
    return fuse([*calls, *space.each("impute"), space.summarise])


def scoring(block: Block, scores: Scores) -> list[Call]:
    """List the calls that add a block's scores for the live components: its kernels, if any."""
    return block.scoring(scores) or [partial(_add_scores, block, scores)]


def _add_scores(block: Block, scores: Scores) -> None:
    if n_live := scores.n_live[0]:
        block.add_scores(scores.live[:n_live], scores.table[:n_live])


@kernel
def choose_allocations(random: Random, scores: Scores, partition: Partition) -> None:
    """Draw among the live components for each row. The scores are destroyed."""
    rng, table, live, n_live = random.rng, scores.table, scores.live, scores.n_live[0]
    allocations, known, tile = partition.allocations, partition.known, np.empty((1, WIDTH))
    tile.fill(0.0)
    for start in range(0, len(known), WIDTH):
        n = min(WIDTH, len(known) - start)
        for i in range(n):
            tile[0, i] = rng.random()
        best, mass = spread(-np.inf), spread(0.0)
        for place in range(n_live):
            best = maximum(best, load(table, place, start))
        for place in range(n_live):
            share = exp(load(table, place, start) - best)
            store(table, place, start, mass)  # of those before it
            mass = mass + share
        target, chosen = load(tile, 0, 0) * mass, spread(live[0])
        for place in range(1, n_live):
            chosen = where_below(load(table, place, start), target, spread(live[place]), chosen)
        store(tile, 0, 0, chosen)
        for i in range(n):
            row = np.uint64(start + i)
            allocations[row] = np.int16(tile[0, i]) if known[row] < 0 else known[row]
