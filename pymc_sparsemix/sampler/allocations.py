"""Step 2: Pr(S_i = k) ∝ η_k times the density of row i in each block of component k."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from pymc_sparsemix.numerics.categories import normalise
from pymc_sparsemix.numerics.jit import kernel
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.program import Call, fuse

if TYPE_CHECKING:
    from pymc_sparsemix.sampler.workspace import Workspace


# Leaving out components whose weights are this far below the largest keeps the draw exact: no row
# is in one, up to a probability that doubles cannot hold beside 1.
NEGLIGIBLE = 40.0


def allocation_draw(space: "Workspace") -> Call:
    """Draw the allocations with the missing cells integrated out, and then those."""
    is_alone = len(space.blocks) == 1 and space.weights.shared is not None
    if is_alone and (quicker := space.blocks[0].allocate_alone()):
        return quicker
    return fuse([partial(_draw, space), *space.each("impute"), space.summarise])


@kernel
def _choose(
    chances: Floats, scores: Floats, live: Integers, known: Integers, chosen: Integers
) -> None:
    """Draw among the ``live`` components for each row."""
    for i in range(len(chosen)):
        rest, place = chances[i], 0
        for k in range(len(live) - 1):
            rest -= scores[k, i]
            place += rest > 0
        chosen[i] = live[place] if known[i] < 0 else known[i]


def live_components(space: "Workspace") -> Integers:
    """List the components that are filled, or whose weights are not `NEGLIGIBLE`."""
    logs = space.weights.log_weights()
    return np.flatnonzero((logs > logs.max(axis=0) - NEGLIGIBLE).any(axis=1) | (space.counts > 0))


def _draw(space: "Workspace") -> None:
    proposed: Integers = np.empty(space.n_rows, np.intp)
    live = live_components(space)
    scores = space.scores(live)
    normalise(scores)
    _choose(space.random.rng.random(space.n_rows), scores, live, space.partition.known, proposed)
    for constraint in space.constraints:
        proposed = constraint.accept_allocations(space.allocations, proposed)
    space.allocations[...] = proposed
