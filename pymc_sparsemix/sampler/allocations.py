"""Step 2: Pr(S_i = k) ∝ η_k times the density of row i in each block of component k."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from pymc_sparsemix.numerics.exponential import exp
from pymc_sparsemix.numerics.jit import kernel
from pymc_sparsemix.numerics.lanes import WIDTH, load, maximum, spread, store, where_below
from pymc_sparsemix.numerics.linalg import Integers
from pymc_sparsemix.numerics.program import Call, bind, compiled_now, fuse
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.sampler.block import Block
from pymc_sparsemix.sampler.partition import Partition
from pymc_sparsemix.sampler.scores import Scores, new_scores

if TYPE_CHECKING:
    from pymc_sparsemix.sampler.workspace import Workspace


# Leaving out components whose weights are this far below the largest keeps the draw exact: no row
# is in one, up to a probability that doubles cannot hold beside 1.
NEGLIGIBLE = 40.0


def allocation_draw(space: "Workspace") -> Call:
    """Draw the allocations with the missing cells integrated out, and then those."""
    shared = space.weights.shared
    if len(space.blocks) == 1 and shared is not None and (own := space.blocks[0].allocate_alone()):
        return own
    scores = new_scores(space.n_rows, space.mixture.K)
    calls = space.weights.scoring(scores)
    for block in space.blocks:
        calls += block.scoring(scores) or [partial(_add_scores, block, scores)]
    choose: Call = bind(_choose, space.random, scores, space.partition)
    if space.constraints:
        choose = partial(_propose, space, *compiled_now([choose]))
    return fuse([*calls, choose, *space.each("impute"), space.summarise])


def live_components(space: "Workspace") -> Integers:
    """List the components that are filled, or whose weights are not `NEGLIGIBLE`."""
    logs = space.weights.log_weights()
    return np.flatnonzero((logs > logs.max(axis=0) - NEGLIGIBLE).any(axis=1) | (space.counts > 0))


def _add_scores(block: Block, scores: Scores) -> None:
    n_live = scores.n_live[0]
    block.add_scores(scores.live[:n_live], scores.table[:n_live])


@kernel
def _choose(random: Random, scores: Scores, partition: Partition) -> None:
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


def _propose(space: "Workspace", choose: Call) -> None:
    """Let the terms of a larger model judge the draw."""
    current = space.allocations.copy()
    choose()
    proposed: Integers = space.allocations.astype(np.intp)
    space.allocations[...] = current
    for constraint in space.constraints:
        proposed = constraint.accept_allocations(space.allocations, proposed)
    space.allocations[...] = proposed
