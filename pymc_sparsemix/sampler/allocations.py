"""Step 2: Pr(S_i = k) ∝ η_k times the density of row i in each block of component k."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from pymc_sparsemix.numerics.categories import draw_categories, normalise
from pymc_sparsemix.numerics.program import Call, fuse

if TYPE_CHECKING:
    from pymc_sparsemix.sampler.workspace import Workspace


def allocation_draw(space: "Workspace") -> Call:
    """Draw the allocations with the missing cells integrated out, and then those."""
    if len(space.blocks) == 1 and (quicker := space.blocks[0].allocate_alone()):
        return quicker
    return fuse([partial(_draw, space), *space.each("impute"), space.summarise])


def _draw(space: "Workspace") -> None:
    scores, known = space.scores(np.arange(space.declaration.K)), space.partition.known
    normalise(scores)
    proposed = np.where(
        known < 0, draw_categories(scores[:, : space.n_rows], space.random.rng), known
    )
    for block in space.blocks:
        proposed = block.accept_allocations(space.allocations, proposed)
    space.allocations[...] = proposed
