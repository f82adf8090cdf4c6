"""What conjugate blocks share: statistics of the rows, added up by component and by side."""


from pymc_sparsemix.numerics.jit import helper, inlined, kernel
from pymc_sparsemix.numerics.linalg import Floats, copy
from pymc_sparsemix.numerics.structs import Struct
from pymc_sparsemix.sampler.move import Move
from pymc_sparsemix.sampler.partition import Partition
from pymc_sparsemix.sampler.permutation import permute_first_axis


class Totals(Struct):
    """D statistics, on which alone the parameters' conditional depends."""

    statistics: Floats  # (N, D)
    sums: Floats  # (K, D)
    halves: Floats  # (3, D), of the two sides of the move in hand, and of both together


@inlined
def add(source: Floats, out: Floats) -> None:
    """Add one vector to another."""
    for j in range(len(out)):
        out[j] += source[j]


@kernel
def add_up(totals: Totals, partition: Partition) -> None:
    """Renew the components' sums."""
    statistics, sums, allocations = totals.statistics, totals.sums, partition.allocations
    sums.fill(0.0)
    for i in range(len(statistics)):
        add(statistics[i], sums[allocations[i]])


@helper
def absorb_members(totals: Totals, move: Move, start: int, stop: int) -> None:
    """Add these members to the halves, which begin anew with the first."""
    statistics, halves, members, sides = totals.statistics, totals.halves, move.members, move.sides
    if start == 0:
        halves.fill(0.0)
    for m in range(start, stop):
        add(statistics[members[m]], halves[int(sides[m])])


@kernel
def read_halves(totals: Totals, move: Move) -> None:
    """Set the halves of a move that is being weighed."""
    halves = totals.halves
    if move.splitting[0]:
        absorb_members(totals, move, 0, move.sizes[0] + move.sizes[1])
    else:
        for side in range(2):
            copy(totals.sums[move.pair[side]], halves[side])
    copy(halves[0], halves[2])
    add(halves[1], halves[2])


@kernel
def follow_move(totals: Totals, move: Move) -> None:
    """Take over an accepted split or merge."""
    first, second = totals.sums[move.pair[0]], totals.sums[move.pair[1]]
    if move.splitting[0]:
        copy(totals.halves[0], first)
        copy(totals.halves[1], second)
    else:
        add(second, first)
        second.fill(0.0)


@kernel
def follow_permutation(totals: Totals, partition: Partition) -> None:
    """Relabel the sums."""
    permute_first_axis(totals.sums, partition.destinations)
