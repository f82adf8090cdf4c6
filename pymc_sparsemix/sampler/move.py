"""The split or merge in hand: what `split_merge` and the blocks tell each other about it."""

import numpy as np

from pymc_sparsemix.numerics.jit import kernel
from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers
from pymc_sparsemix.numerics.special import log_sigmoid
from pymc_sparsemix.numerics.structs import Random, Struct, room
from pymc_sparsemix.numerics.variates import logistic
from pymc_sparsemix.sampler.partition import Partition

# The phases of a proposal. Only the driver, in split_merge.py and division.py, reads or sets them.
# The i-th divider acts in DIVIDING + i.
IDLE, CHOSEN, WEIGHING, WEIGHED, ACCEPTED, ADVISING, PLACED, DIVIDING = range(8)


class Move(Struct):
    """A proposal to split one component into a pair, or to merge a pair into its first.

    To divide is to draw the ``sides`` of a split, or to follow those of a merge, and to set
    ``log_division``. The first two members anchor the two sides, and rows of a given class stay on
    the first. A divider must not use the present sides, except to give their probability.

    To weigh is to add a block's factor of the acceptance ratio. A block that integrates out its
    parameters adds to ``split_over_merged``. One that proposes new parameters adds to
    ``new_over_old``, with the densities of those proposals. A merge is weighed before its
    ``members`` are listed.
    """

    phase: Integers = room(1)
    splitting: Flags = room(1)
    pair: Integers = room(2)  # the components; the second is empty when they are merged
    sizes: Integers = room(2)  # their rows when they are split; for a split, once it is divided
    members: Integers = room("N")  # whose first sum(sizes) are these rows, in random order
    sides: Flags = room("N")  # whether a member is in the second component when they are split
    divider: Integers = room(1)
    # In a joint division, members from the first number to the second have just been placed. Each
    # adviser takes note of them, and adds to the ``odds`` of those from there to the third.
    batch: Integers = room(3)
    odds: Floats = room("N")  # a member's log odds of going to the second side
    n_second: Integers = room(1)  # how many have gone there so far
    log_division: Floats = room(1)  # the log probability of proposing these sides
    split_over_merged: Floats = room(1)  # a log ratio, whose sign the driver turns for a merge
    new_over_old: Floats = room(1)  # another, which starts at -log u for the uniform u that decides
    least_log_division: Floats = room(1)  # below which a merge is rejected, so a divider may stop
    bonus: Floats = room(1)  # log odds in favour of more clusters; 0 except in the warm-up's search
    tally: Integers = room(2, 2)  # of merges and of splits, how many were proposed and accepted


def members_of(move: Move) -> Integers:
    """Return the rows that are being divided."""
    return move.members[: move.sizes.sum()]


def sides_of(move: Move, partition: Partition) -> tuple[Integers, Integers]:
    """List the rows of the two components when they are split."""
    present = partition.allocations[: partition.n_rows]
    split = proposed_allocations(move, partition) if move.splitting[0] else present
    return np.flatnonzero(split == move.pair[0]), np.flatnonzero(split == move.pair[1])


@kernel
def proposed_allocations(move: Move, partition: Partition) -> Integers:
    """Return the allocations that the move being weighed would lead to."""
    allocations = partition.allocations[: partition.n_rows].copy()
    first, second = move.pair[0], move.pair[1]
    if move.splitting[0]:
        members, sides = move.members, move.sides
        for m in range(move.sizes[0] + move.sizes[1]):
            allocations[members[m]] = second if sides[m] else first
    else:
        for i, k in enumerate(allocations):
            allocations[i] = first if k == second else k
    return allocations


@kernel
def divide_by_odds(random: Random, move: Move, partition: Partition) -> None:
    """Divide the members independently, by their log ``odds`` of going to the second side."""
    members, sides, odds, known = move.members, move.sides, move.odds, partition.known
    rng, splitting, log_division = random.rng, move.splitting[0], 0.0
    for m in range(2, move.sizes[0] + move.sizes[1]):
        if known[members[m]] < 0:
            if splitting:
                sides[m] = logistic(rng) < odds[m]
            log_division += log_sigmoid(odds[m] if sides[m] else -odds[m])
    move.log_division[0] = log_division
