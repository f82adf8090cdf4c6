"""What all conjugate families do alike with groups of rows: add them up, and draw the ties.

The groups are the K components, and after them the two sides of a split and their union. Kernels
work only where a flag asks them to. In particular, an empty component's parameters are drawn when
something first reads them, which in most sweeps nothing does.
"""

import math

from numpy.random import Generator

from pymc_sparsemix.families.independent.cells import Cells, add_row, add_row_scores
from pymc_sparsemix.numerics.jit import inlined, kernel, leaf
from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers
from pymc_sparsemix.numerics.structs import Random, Struct, room
from pymc_sparsemix.sampler.partition import Partition, Scores
from pymc_sparsemix.sampler.permutation import permute_first_axis

N_TIES = 4


class Groups(Struct):
    """G = K + 3 groups, with D statistics and P parameters each."""

    counts: Integers  # (K,), the partition's own array
    sums: Floats = room("G", "D")
    # Its cells' log density, with the parameters integrated out:
    marginals: Floats = room("G", "tie", "r")
    stale: Flags = room("G")  # whether those are out of date
    log_chances: Floats  # (tie, r), the ties' prior
    joint: Floats = room("tie", "r")  # that plus the marginals of some groups
    ties: Integers = room("r")
    reties: Flags = room(1)  # whether a division draws them anew for its next batch
    parameters: Floats = room("G", "P", fill=1)
    due: Flags = room("G")  # whether those are yet to be drawn
    wanted: Flags = room("G")  # whose parameters or coefficients are about to be read
    coefficients: Floats = room("G", "D")
    bench: Floats  # for `numerics.special`


@inlined
def needs_marginals(stale: Flags, counts: Integers, g: int) -> bool:
    """Tell whether to integrate a group now, and if so take it for done. No empty one is read."""
    needed = stale[g] and (g >= len(counts) or counts[g] > 0)
    stale[g] &= not needed
    return bool(needed)


@inlined
def needs_draw(due: Flags, wanted: Flags, g: int) -> bool:
    """Tell whether to draw a group's parameters now, and if so take that for done."""
    needed = due[g] and wanted[g]
    due[g] &= not needed
    return bool(needed)


@inlined
def gamma_or_mean(rng: Generator, shape: float, at_random: bool) -> float:
    """Draw Gamma(shape, 1) for a component. The side of a split divides best by its mean."""
    return rng.standard_gamma(shape) if at_random else shape


@kernel
def add_up(cells: Cells, groups: Groups, partition: Partition) -> None:
    """Renew the components' sums."""
    numbers, codes = cells.numbers, cells.codes
    sums, allocations = groups.sums, partition.allocations
    sums.fill(0.0)
    for i in range(len(codes)):
        add_row(numbers, codes, i, sums, allocations[i])
    groups.stale[: len(groups.counts)].fill(True)


@leaf
def add_marginals(marginals: Floats, g: int, joint: Floats) -> None:
    """Add those of one group."""
    for tie in range(N_TIES):
        for j in range(joint.shape[1]):
            joint[tie, j] += marginals[g, tie, j]


@leaf
def join_components(
    log_chances: Floats, marginals: Floats, counts: Integers, but: tuple[int, int], joint: Floats
) -> None:
    """Add up the log densities of each tie and of the filled components, ``but`` for two."""
    for tie in range(N_TIES):
        for j in range(joint.shape[1]):
            joint[tie, j] = log_chances[tie, j]
    for k in range(len(counts)):
        if counts[k] and k != but[0] and k != but[1]:
            add_marginals(marginals, k, joint)


@kernel
def join_all(groups: Groups) -> None:
    """Set the ``joint`` log density of each tie and all rows."""
    join_components(groups.log_chances, groups.marginals, groups.counts, (-1, -1), groups.joint)


@inlined
def _relative_to_best(joint: Floats, j: int) -> tuple[float, float, float, float, float]:
    """Give a column's largest log density, and the running totals of the densities over that."""
    best = max(joint[0, j], joint[1, j], joint[2, j], joint[3, j])
    one = math.exp(joint[0, j] - best)
    two = one + math.exp(joint[1, j] - best)
    three = two + math.exp(joint[2, j] - best)
    return best, one, two, three, three + math.exp(joint[3, j] - best)


@leaf
def without_tie(joint: Floats, j: int) -> float:
    """Sum the tie out of one column's log density."""
    best, _, _, _, mass = _relative_to_best(joint, j)
    return best + math.log(mass)


@leaf
def choose_ties(rng: Generator, joint: Floats, ties: Integers) -> None:
    """Draw each column's tie from its log densities."""
    for j in range(len(ties)):
        _, one, two, three, mass = _relative_to_best(joint, j)
        target = rng.random() * mass
        ties[j] = int(target >= one) + int(target >= two) + int(target >= three)


@kernel
def draw_ties(random: Random, groups: Groups) -> None:
    """Draw the ties from the ``joint``. All parameters fall due, and the filled ones are wanted."""
    choose_ties(random.rng, groups.joint, groups.ties)
    counts, due, wanted = groups.counts, groups.due, groups.wanted
    wanted.fill(False)
    for k in range(len(counts)):
        due[k], wanted[k] = True, counts[k] > 0


@kernel
def want_live(groups: Groups, scores: Scores) -> None:
    """Ask for the components of step 2."""
    wanted, live = groups.wanted, scores.live
    wanted.fill(False)
    for place in range(scores.n_live[0]):
        wanted[live[place]] = True


@kernel
def add_live_scores(cells: Cells, groups: Groups, scores: Scores) -> None:
    """Score the rows under those."""
    add_row_scores(cells, groups.coefficients, scores.live[: scores.n_live[0]], scores.table)


@kernel
def follow_permutation(groups: Groups, partition: Partition) -> None:
    """Relabel the components."""
    destinations, due = partition.destinations, groups.due
    permute_first_axis(groups.sums, destinations)
    permute_first_axis(groups.parameters, destinations)
    was_due = groups.stale  # as scratch space
    for k in range(len(destinations)):
        was_due[k] = due[k]
    for k in range(len(destinations)):
        due[destinations[k]] = was_due[k]
    groups.stale[: len(groups.counts)].fill(True)
