"""Split a filled component in two, or merge two, by Metropolis-Hastings.

The weights and the empty components are integrated out, and must be drawn afterwards. This module
picks the components and decides. The rows are divided by one block, chosen at random, or by all in
a joint `division`. Every block adds its own factor to the ratio.
"""

import math
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from pymc_sparsemix.numerics.jit import helper, kernel
from pymc_sparsemix.numerics.linalg import Floats, Integers, count_true
from pymc_sparsemix.numerics.program import Call, bind
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.numerics.variates import log_uniform, pick, shuffle
from pymc_sparsemix.sampler.division import joint_division
from pymc_sparsemix.sampler.move import ACCEPTED, CHOSEN, DIVIDED, DIVIDING, IDLE, WEIGHING, Move
from pymc_sparsemix.sampler.partition import Partition

if TYPE_CHECKING:
    from pymc_sparsemix.sampler.block import Block
    from pymc_sparsemix.sampler.workspace import Workspace

_CELLS_PER_ATTEMPT = 16_000  # Proposals in a sweep, times N r, within these bounds:
_FEWEST_ATTEMPTS, _MOST_ATTEMPTS = 0.25, 6.0


def attempts_per_sweep(space: "Workspace") -> float:
    """Say how many proposals a sweep makes on average. Small tables can afford more."""
    cells = space.n_rows * max(space.declaration.r, 4)
    most = min(_MOST_ATTEMPTS, *(block.most_attempts for block in space.blocks), np.inf)
    return float(np.clip(_CELLS_PER_ATTEMPT / cells, _FEWEST_ATTEMPTS, most))


def split_or_merge(space: "Workspace") -> list[Call]:
    """List the calls of a sweep's proposals."""
    return [
        *space.each("prepare_moves"),
        *proposals(space, space.members, attempts_per_sweep(space)),
    ]


def proposals(space: "Workspace", members: list["Block"], attempts: float) -> list[Call]:
    """List the calls of so many proposals on average, each as likely a split as a merge."""
    move, random, partition = space.move, space.random, space.partition
    dividers: list[list[Call]] = []
    for member in members:
        if divider := member.divide(len(dividers)):
            dividers.append([divider])
    advice = [call for member in members if (call := member.advise())]
    if len(advice) > 1 or (advice and not dividers):
        dividers.append(joint_division(space, advice, len(dividers)))
    dividers = dividers or [[partial(_divide_blindly, space)]]
    weigh, turns = [call for member in members for call in member.weigh()], math.ceil(attempts)
    proposal: list[Call] = [
        bind(choose, random, move, partition, len(dividers), round(100 * attempts / turns)),
        *weigh,  # a merge
        bind(list_members, random, move, partition),
        *(call for divider in dividers for call in divider),
        bind(count_sides, move),
        *weigh,  # a split
        bind(decide, move, partition),
        *(call for member in members for call in member.adopt()),
    ]
    return proposal * turns


@helper
def _pick_component(random: Random, counts: Integers, filled: bool, but: int) -> int:
    chosen, seen = -1, 0
    for k, n in enumerate(counts):
        if (n > 0) == filled and k != but:
            seen += 1
            if pick(random.rng, seen) == 0:
                chosen = k
    return chosen


@kernel
def choose(random: Random, move: Move, partition: Partition, n_dividers: int, percent: int) -> None:
    """Pick a filled and an empty component to split, or two filled ones to merge; or do nothing."""
    move.phase[0], counts = IDLE, partition.counts
    if 100 * random.rng.random() >= percent:
        return
    splitting = random.rng.random() < 0.5
    first = _pick_component(random, counts, True, -1)
    second = _pick_component(random, counts, not splitting, first)
    if second < partition.n_classes or counts[first] + counts[second] < 2:
        return
    move.splitting[0], move.divider[0] = splitting, pick(random.rng, n_dividers)
    move.pair[0], move.pair[1] = first, second
    move.sizes[0], move.sizes[1] = counts[first], counts[second]
    move.log_ratio[0] = -log_uniform(random.rng)
    move.phase[0] = CHOSEN if splitting else WEIGHING


@helper
def _log_choices(move: Move, counts: Integers) -> float:
    """Compute the odds of picking the merge and its anchors, against those of the split."""
    n, n_merged = move.sizes[0] + move.sizes[1], count_true(counts) - (not move.splitting[0])
    components = (len(counts) - n_merged) / (n_merged + 1)
    return math.log(components * (n / move.sizes[0]) * ((n - 1) / move.sizes[1])) + move.bonus[0]


@kernel
def list_members(random: Random, move: Move, partition: Partition) -> None:
    """List both components' rows in random order; if both are filled, one of each leads."""
    if move.phase[0] == WEIGHING:
        move.log_ratio[0] -= _log_choices(move, partition.counts)
        move.phase[0] = CHOSEN if move.log_ratio[0] > 0 else IDLE
    if move.phase[0] != CHOSEN:
        return
    allocations, first, second = partition.allocations, move.pair[0], move.pair[1]
    rng, n_first, n_second = random.rng, move.sizes[0], move.sizes[1]
    members, sides, front, back = move.members[: n_first + n_second], move.sides, 0, n_first
    for i in range(partition.n_rows):
        if allocations[i] == first:
            members[front], front = i, front + 1
        elif allocations[i] == second:
            members[back], back = i, back + 1
    if n_second:
        for place, m in enumerate((pick(rng, n_first), n_first + pick(rng, n_second))):
            members[place], members[m] = members[m], members[place]
    shuffle(rng, members, 2 if n_second else 0)
    for m in range(len(members)):
        sides[m] = allocations[members[m]] == second
    sides[1] = True
    move.phase[0] = DIVIDING if partition.known[members[1]] < 0 else IDLE


@kernel
def count_sides(move: Move) -> None:
    """Close the division."""
    if move.phase[0] == DIVIDING:
        move.phase[0] = WEIGHING if move.splitting[0] else DIVIDED
        if move.splitting[0]:
            move.sizes[1] = count_true(move.sides[: move.sizes[0]])
            move.sizes[0] -= move.sizes[1]


@kernel
def decide(move: Move, partition: Partition) -> None:
    """Accept or reject, and change the partition."""
    splitting, first, second = move.splitting[0], move.pair[0], move.pair[1]
    if move.phase[0] == IDLE:
        return
    if splitting:
        move.log_ratio[0] += _log_choices(move, partition.counts) - move.log_division[0]
    else:
        move.log_ratio[0] += move.log_division[0]
    move.phase[0] = ACCEPTED if move.log_ratio[0] > 0 else IDLE
    if move.phase[0] == ACCEPTED:
        n, members, sides, allocations = (
            move.sizes[0] + move.sizes[1],
            move.members,
            move.sides,
            partition.allocations,
        )
        for m in range(n):
            allocations[members[m]] = second if splitting and sides[m] else first
        partition.counts[second] = move.sizes[1] if splitting else 0
        partition.counts[first] = n - partition.counts[second]


def members_of(move: Move) -> Integers:
    """Return the rows that are being divided."""
    return move.members[: move.sizes.sum()]


def proposed_allocations(space: "Workspace") -> Integers:
    """Return the allocations that the move being weighed would lead to."""
    move, allocations = space.move, space.allocations.copy()
    if move.splitting[0]:
        members = members_of(move)
        allocations[members[move.sides[: len(members)]]] = move.pair[1]
    else:
        allocations[allocations == move.pair[1]] = move.pair[0]
    return allocations


def _divide_blindly(space: "Workspace") -> None:
    if space.move.phase[0] == DIVIDING:
        divide_by_odds(space, np.full(space.move.sizes.sum(), space.random.rng.logistic()))


def divide_by_odds(space: "Workspace", log_odds: Floats) -> None:
    """Divide the members independently, by their log odds of going to the second side."""
    move, members = space.move, members_of(space.move)
    free, sides = space.partition.known[members] < 0, move.sides[: len(members)]
    free[:2] = False
    if move.splitting[0]:
        sides[free] = space.random.rng.logistic(size=free.sum()) < log_odds[free]
    move.log_division[0] = -np.logaddexp(0, np.where(sides, -log_odds, log_odds)[free]).sum()
