"""The split or merge in hand: what the sampler and the blocks tell each other about it."""

import numpy as np

from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers
from pymc_sparsemix.numerics.structs import Struct

# The phases of a proposal. A split is divided and then weighed. A merge is weighed first, since
# most merges are so poor that no division could save them, and then the rows need not be read.
IDLE, CHOSEN, DIVIDING, WEIGHING, DIVIDED, ACCEPTED = range(6)


class Move(Struct):
    """A proposal. Blocks are called in every phase, and act only in their own.

    ``DIVIDING``
        The block whose place is ``divider`` draws the ``sides`` of a split, or follows those of a
        merge, and sets ``log_division``. The first two members anchor the two sides, and rows of
        a given class stay on the first. Nothing else may depend on how the rows are divided now.
    ``WEIGHING``
        Every block adds to ``log_ratio``: its factor of the posterior after the move over that
        before, and its own part of the proposal ratio. A merge has no ``members`` yet.
    ``ACCEPTED``
        The partition has changed, and the blocks follow.
    """

    phase: Integers  # (1,)
    splitting: Flags  # (1,)
    pair: Integers  # (2,), the components; the second is empty when they are merged
    sizes: Integers  # (2,), their rows when they are split; for a split, once it is divided
    members: Integers  # (N,), whose first sum(sizes) are these rows, in random order
    sides: Flags  # (N,), whether a member is in the second component when they are split
    divider: Integers  # (1,)
    # In a joint division, members from the first number to the second have just been placed. Each
    # adviser takes note of them, and adds to the ``odds`` of those from there to the third, if any.
    batch: Integers  # (3,)
    odds: Floats  # (N,), a member's log odds of going to the second side
    n_second: Integers  # (1,), how many have gone there so far
    log_division: Floats  # (1,), the log probability of proposing these sides
    log_ratio: Floats  # (1,), less the log of the uniform that it has to exceed
    bonus: Floats  # (1,), log odds in favour of more clusters; 0 except in the warm-up's search


def new_move(n: int) -> Move:
    """Make room for proposals on ``n`` rows."""
    return Move(
        phase=np.zeros(1, np.int64),
        splitting=np.zeros(1, bool),
        pair=np.zeros(2, np.int64),
        sizes=np.zeros(2, np.int64),
        members=np.zeros(n, np.int64),
        sides=np.zeros(n, bool),
        divider=np.zeros(1, np.int64),
        batch=np.zeros(3, np.int64),
        odds=np.zeros(n),
        n_second=np.zeros(1, np.int64),
        log_division=np.zeros(1),
        log_ratio=np.zeros(1),
        bonus=np.zeros(1),
    )
