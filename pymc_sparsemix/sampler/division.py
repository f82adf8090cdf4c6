"""Divide the members of a split or merge by the advice of all blocks together.

A block alone would send rows to sides that the others reject. Here the rows follow the two anchors
in batches, each row by its predictive density given the batches before (Dahl and Newcomb 2022).
"""

import math

import numpy as np

from pymc_sparsemix.numerics.jit import helper, kernel
from pymc_sparsemix.numerics.program import Call, bind, when
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.sampler.move import ADVISING, PLACED, Move
from pymc_sparsemix.sampler.partition import Partition
from pymc_sparsemix.sampler.workspace import Workspace

_GROWTH = 4  # A batch adds one row for so many that are placed.
# Log odds are held within the first of these, so a product above the second cannot underflow.
_SURE, _SMALL = 300.0, 1e-100


def joint_division(space: Workspace, advice: list[Call]) -> tuple[Call, list[Call]]:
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
    rng, members, sides, odds = random.rng, move.members, move.sides, move.odds
    start, stop, splitting = move.batch[1], move.batch[2], move.splitting[0]
    known, has_classes, n_second = partition.known, partition.n_classes > 0, move.n_second[0]
    product = 1.0  # of the probabilities, which saves a logarithm for each row
    for m in range(np.uint64(start), np.uint64(stop)):
        if has_classes and known[members[m]] >= 0:
            continue
        first = float(np.int64(m) - n_second)
        second = n_second * math.exp(min(max(odds[m], -_SURE), _SURE))
        total = first + second
        if splitting:
            sides[m] = (rng.random() * total < max(first, second)) == (second > first)
        product *= (first, second)[int(sides[m])] / total
        n_second += sides[m]
        if product < _SMALL:
            move.log_division[0], product = move.log_division[0] + math.log(product), 1.0
    move.log_division[0] += math.log(product)
    move.n_second[0] = n_second
    _next_batch(move, stop)
    if move.log_division[0] < move.least_log_division[0]:
        move.phase[0] = PLACED
