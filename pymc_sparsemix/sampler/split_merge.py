"""Split a filled component in two, or merge two, by Metropolis-Hastings.

The weights and the empty components are integrated out, and must be drawn afterwards. This module
picks the components and decides. The rows are divided by one block, chosen at random, or by all in
a joint `division`. Every block adds its own factor to the ratio, the weights too.
`Move` describes what they share.

A split is divided and then weighed. A merge is weighed first, since most merges are so poor that no
division could save them, and then the rows need not be read.
"""

import math

import numpy as np

from pymc_sparsemix.numerics.jit import helper, kernel
from pymc_sparsemix.numerics.linalg import Integers, count_true
from pymc_sparsemix.numerics.program import Call, bind, when
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.numerics.variates import log_uniform, logistic, pick, shuffle
from pymc_sparsemix.sampler.block import Splitting
from pymc_sparsemix.sampler.division import joint_division
from pymc_sparsemix.sampler.move import (
    ACCEPTED,
    CHOSEN,
    DIVIDING,
    IDLE,
    PLACED,
    WEIGHED,
    WEIGHING,
    Move,
    divide_by_odds,
)
from pymc_sparsemix.sampler.partition import Partition
from pymc_sparsemix.sampler.workspace import Workspace

_CELLS_PER_ATTEMPT = 16_000  # Proposals in a sweep, times N r, within these bounds:
_FEWEST_ATTEMPTS, _MOST_ATTEMPTS = 0.25, 6.0


def attempts_per_sweep(space: Workspace) -> float:
    """Say how many proposals a sweep makes on average. Small tables can afford more."""
    cells = space.n_rows * max(space.mixture.n_features, 4)
    most = min(_MOST_ATTEMPTS, *(part.most_attempts for part in space.splittings))
    return float(min(max(_CELLS_PER_ATTEMPT / cells, _FEWEST_ATTEMPTS), most))


def split_or_merge(space: Workspace) -> list[Call]:
    """List the calls of a sweep's proposals."""
    preparations = [call for part in space.splittings for call in part.prepare()]
    return [*preparations, *proposals(space, space.splittings, attempts_per_sweep(space))]


def proposals(space: Workspace, parts: list[Splitting], attempts: float) -> list[Call]:
    """List the calls of so many proposals on average, each as likely a split as a merge."""
    move, random, partition = space.move, space.random, space.partition
    dividers = [[call] for part in parts if (call := part.divide())]
    # In a joint division, each block advises on the log odds of one batch of rows after another.
    advice = [call for part in parts if (call := part.advise())]
    batches: list[Call] = []
    if len(advice) > 1 or (advice and not dividers):
        opening, batches = joint_division(space, advice)
        dividers.append([opening])
    dividers = dividers or [[bind(_divide_blindly, random, move, partition)]]
    divide = [
        call for i, own in enumerate(dividers) for call in when(move.phase, DIVIDING + i, own)
    ]
    weigh = when(move.phase, WEIGHING, [call for part in parts for call in part.weigh()])
    adopt = when(move.phase, ACCEPTED, [call for part in parts for call in part.adopt()])
    turns = math.ceil(attempts)
    proposal: list[Call] = [
        bind(choose, random, move, partition, len(dividers), math.ceil(100 * attempts / turns)),
        *weigh,  # a merge
        bind(list_members, random, move, partition),
        *divide,
        *batches,
        bind(count_sides, move),
        *weigh,  # a split
        bind(decide, move, partition),
        *adopt,
    ]
    return proposal * turns


@kernel
def _divide_blindly(random: Random, move: Move, partition: Partition) -> None:
    move.odds.fill(logistic(random.rng))
    divide_by_odds(random, move, partition)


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
    # The second is -1 if there is no such component, and a given class must not be merged away.
    if second < partition.n_classes or counts[first] + counts[second] < 2:
        return
    move.splitting[0], move.divider[0] = splitting, pick(random.rng, n_dividers)
    move.pair[0], move.pair[1] = first, second
    move.sizes[0], move.sizes[1] = counts[first], counts[second]
    # The ratio must exceed a uniform u. So its logarithm starts at -log u, and must exceed 0.
    move.split_over_merged[0], move.new_over_old[0] = 0.0, -log_uniform(random.rng)
    move.least_log_division[0] = -np.inf
    move.tally[int(splitting), 0] += 1
    move.phase[0] = CHOSEN if splitting else WEIGHING


@helper
def _log_choices(move: Move, counts: Integers) -> float:
    """Compute the odds of picking the merge and its anchors, against those of the split."""
    n = move.sizes[0] + move.sizes[1]
    n_merged = count_true(counts) - (not move.splitting[0])
    components = (len(counts) - n_merged) / (n_merged + 1)
    return math.log(components * (n / move.sizes[0]) * ((n - 1) / move.sizes[1])) + move.bonus[0]


@kernel
def list_members(random: Random, move: Move, partition: Partition) -> None:
    """Reject a merge that no division could save, and else list both components' rows.

    Their order is random, except that for a merge one of each component leads.
    """
    if move.phase[0] == WEIGHING:
        odds_of_split = move.split_over_merged[0] + _log_choices(move, partition.counts)
        move.least_log_division[0] = odds_of_split - move.new_over_old[0]
        move.phase[0] = CHOSEN if move.least_log_division[0] < 0 else IDLE
    if move.phase[0] != CHOSEN:
        return
    allocations, first, second = partition.allocations, move.pair[0], move.pair[1]
    rng, n_first, n_second = random.rng, move.sizes[0], move.sizes[1]
    members, sides, listed = move.members[: n_first + n_second], move.sides, np.uint64(0)
    for k, end in ((first, n_first), (second, n_first + n_second)):
        i = np.uint64(0)
        while listed < end:  # A branch on each row would be mispredicted.
            members[listed] = i
            listed, i = listed + np.uint64(allocations[i] == k), i + np.uint64(1)
    if n_second:
        for place, m in enumerate((pick(rng, n_first), n_first + pick(rng, n_second))):
            members[place], members[m] = members[m], members[place]
    shuffle(rng, members, 2 if n_second else 0)
    for m in range(len(members)):
        sides[m] = allocations[members[m]] == second
    sides[1] = True
    move.phase[0] = DIVIDING + move.divider[0] if partition.known[members[1]] < 0 else IDLE


@kernel
def count_sides(move: Move) -> None:
    """Close the division."""
    if move.phase[0] >= PLACED:  # or DIVIDING, the only later phases
        move.phase[0] = WEIGHING if move.splitting[0] else WEIGHED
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
        odds_of_split = move.split_over_merged[0] + _log_choices(move, partition.counts)
        accepted = move.new_over_old[0] + odds_of_split > move.log_division[0]
    else:
        accepted = move.log_division[0] > move.least_log_division[0]
    move.phase[0] = ACCEPTED if accepted else IDLE
    if accepted:
        move.tally[int(splitting), 1] += 1
        members, sides, allocations = move.members, move.sides, partition.allocations
        n = move.sizes[0] + move.sizes[1]
        for m in range(n):
            allocations[members[m]] = second if splitting and sides[m] else first
        partition.counts[second] = move.sizes[1] if splitting else 0
        partition.counts[first] = n - partition.counts[second]
