"""Divide the members of a split or merge by the advice of all blocks together.

A block alone would send rows to sides that the others reject. Here the rows follow the two anchors
in batches, each row by its predictive density given the batches before (Dahl and Newcomb 2022).
"""

import math
from typing import TYPE_CHECKING

from pymc_sparsemix.numerics.jit import helper, kernel
from pymc_sparsemix.numerics.program import Call, bind, when
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.sampler.move import ADVISING, PLACED, Move
from pymc_sparsemix.sampler.partition import Partition

if TYPE_CHECKING:
    from pymc_sparsemix.sampler.workspace import Workspace

_GROWTH = 4  # A batch adds one row for so many that are placed.


def joint_division(space: "Workspace", advice: list[Call]) -> tuple[Call, list[Call]]:
    """Give the call that opens a division, and the calls of enough batches for all rows."""
    calls: list[Call] = []
    placed = 2
    while placed < space.n_rows:
        calls += [*advice, bind(place_batch, space.random, space.move, space.partition)]
        placed += max(1, placed // _GROWTH)
    return bind(open_division, space.move), when(space.move.phase, ADVISING, calls)


@helper
def _next_batch(move: Move, placed: int) -> None:
    batch, n = move.batch, move.sizes[0] + move.sizes[1]
    batch[0], batch[1], batch[2] = batch[1], placed, min(n, placed + max(1, placed // _GROWTH))
    for m in range(placed, batch[2]):
        move.odds[m] = 0.0
    move.phase[0] = ADVISING if placed < n else PLACED


@kernel
def open_division(move: Move) -> None:
    """Place the anchors."""
    move.batch[1], move.log_division[0], move.n_second[0] = 0, 0.0, 1
    _next_batch(move, 2)


@kernel
def place_batch(random: Random, move: Move, partition: Partition) -> None:
    """Draw the batch's sides or follow those of a merge, which ends as soon as it is lost."""
    start, stop, sides, splitting = move.batch[1], move.batch[2], move.sides, move.splitting[0]
    for m in range(start, stop):
        if partition.known[move.members[m]] < 0:
            lead = move.odds[m] + math.log(move.n_second[0] / (m - move.n_second[0]))
            total = 1 + math.exp(-abs(lead))
            if splitting:
                sides[m] = (random.rng.random() * total < 1) == (lead > 0)
            move.log_division[0] -= math.log(total) + (abs(lead) if sides[m] != (lead > 0) else 0.0)
            move.n_second[0] += sides[m]
    _next_batch(move, stop)
    if move.log_division[0] < move.least_log_division[0]:
        move.phase[0] = PLACED
