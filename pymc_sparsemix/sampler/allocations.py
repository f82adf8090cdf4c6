"""Step 2: Pr(S_i = k) ∝ η_k times the density of row i in each block of component k."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from pymc_sparsemix.numerics.categories import draw_categories, normalise
from pymc_sparsemix.numerics.program import Call, fuse

if TYPE_CHECKING:
    from pymc_sparsemix.sampler.workspace import Workspace


# Leaving out components whose weights are this far below the largest keeps the draw exact: no row
# is in one, up to a probability that doubles cannot hold beside 1.
NEGLIGIBLE = 40.0


def allocation_draw(space: "Workspace") -> Call:
    """Draw the allocations with the missing cells integrated out, and then those."""
    if len(space.blocks) == 1 and (quicker := space.blocks[0].allocate_alone()):
        return quicker
    return fuse([partial(_draw, space), *space.each("impute"), space.summarise])


def _draw(space: "Workspace") -> None:
    logs, known = space.views["weights"], space.partition.known
    live = np.flatnonzero((logs > logs.max() - NEGLIGIBLE) | (space.counts > 0))
    scores = space.scores(live)
    normalise(scores)
    proposed = np.where(
        known < 0, live[draw_categories(scores[:, : space.n_rows], space.random.rng)], known
    )
    for block in space.blocks:
        proposed = block.accept_allocations(space.allocations, proposed)
    space.allocations[...] = proposed
