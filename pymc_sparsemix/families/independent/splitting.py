"""Independent columns in a split or merge. Their parameters and ties are integrated out."""

from typing import Any

from pymc_sparsemix.families.independent.cells import Cells, add_row, score_four
from pymc_sparsemix.families.independent.groups import (
    Groups,
    add_marginals,
    choose_ties,
    join_components,
    without_tie,
)
from pymc_sparsemix.numerics.jit import kernel
from pymc_sparsemix.numerics.program import Call, fuse
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.sampler.block import Splitting
from pymc_sparsemix.sampler.move import Move

_RETIE = 4  # The sides' ties are drawn anew whenever their rows have grown so many times.


@kernel
def absorb_batch(move: Move, cells: Cells, groups: Groups) -> None:
    """Add the members that have just been placed to their sides, and ask for new coefficients."""
    numbers, codes, members, sides = cells.numbers, cells.codes, move.members, move.sides
    sums, K, start, stop, mark = groups.sums, len(groups.counts), move.batch[0], move.batch[1], 2
    if start == 0:
        sums[K : K + 2].fill(0.0)
    for m in range(start, stop):
        add_row(numbers, codes, members[m], sums, K + sides[m])
    while mark <= start:
        mark *= _RETIE
    groups.wanted.fill(False)
    for g in range(K, K + 2):
        groups.wanted[g], groups.due[g], groups.stale[g] = True, True, mark <= stop
    groups.reties[0] = mark <= stop


@kernel
def tie_sides(random: Random, move: Move, groups: Groups) -> None:
    """Draw ties given the sides so far. The model's own would tell how the rows are divided now."""
    if groups.reties[0]:
        marginals, joint, counts, pair = groups.marginals, groups.joint, groups.counts, move.pair
        join_components(groups.log_chances, marginals, counts, (pair[0], pair[1]), joint)
        add_marginals(marginals, len(counts), joint)
        add_marginals(marginals, len(counts) + 1, joint)
        choose_ties(random.rng, joint, groups.ties)


@kernel
def add_odds(move: Move, cells: Cells, groups: Groups) -> None:
    """Score the next batch under both sides."""
    numbers, codes, members, odds = cells.numbers, cells.codes, move.members, move.odds
    coefficients, K = groups.coefficients, len(groups.counts)
    for m in range(move.batch[1], move.batch[2]):
        first, second, _, _ = score_four(numbers, codes, members[m], coefficients, (K, K + 1, K, K))
        odds[m] += second - first


@kernel
def read_halves(move: Move, cells: Cells, groups: Groups) -> None:
    """Add up the sides of a split, or the union of a merge. The rest is known of the components."""
    numbers, codes, members, sides = cells.numbers, cells.codes, move.members, move.sides
    sums, stale, K = groups.sums, groups.stale, len(groups.counts)
    splitting, first, second = move.splitting[0], move.pair[0], move.pair[1]
    if splitting:
        sums[K : K + 2].fill(0.0)
        for m in range(move.sizes[0] + move.sizes[1]):
            add_row(numbers, codes, members[m], sums, K + sides[m])
    else:
        for d in range(sums.shape[1]):
            sums[K + 2, d] = sums[first, d] + sums[second, d]
    stale[K], stale[K + 1], stale[K + 2] = splitting, splitting, not splitting


@kernel
def add_gain(move: Move, groups: Groups) -> None:
    """Add the log density of the two sides apart, less that together."""
    marginals, joint, counts, K = groups.marginals, groups.joint, groups.counts, len(groups.counts)
    pair, gain = (move.pair[0], move.pair[1]), 0.0
    first, second, both = (K, K + 1, pair[0]) if move.splitting[0] else (pair[0], pair[1], K + 2)
    for sign in (1, -1):
        join_components(groups.log_chances, marginals, counts, pair, joint)
        add_marginals(marginals, first if sign > 0 else both, joint)
        if sign > 0:
            add_marginals(marginals, second, joint)
        for j in range(joint.shape[1]):
            gain += sign * without_tie(joint, j)
    move.split_over_merged[0] += gain


@kernel
def follow_move(move: Move, groups: Groups) -> None:
    """Take over an accepted split or merge."""
    sums, K, first, second = groups.sums, len(groups.counts), move.pair[0], move.pair[1]
    splitting = move.splitting[0]
    for d in range(sums.shape[1]):
        sums[first, d] = sums[K, d] if splitting else sums[K + 2, d]
        sums[second, d] = sums[K + 1, d] if splitting else 0.0
    groups.stale[first], groups.stale[second] = True, True


class IndependentSplitting(Splitting):
    """It divides the rows only together with the other blocks."""

    most_attempts = 1.0  # Classes that overlap grow and shrink as much by single rows.

    def _bind(self, kernel: Any) -> Call:
        return self.block.bind(kernel, self.space.move)  # type: ignore[no-any-return]

    def advise(self) -> Call:
        own = self.block
        fit: list[Call] = [self._bind(absorb_batch), own.integrate, self._bind(tie_sides), own.draw]
        return fuse([*fit, own.express, self._bind(add_odds)])

    def weigh(self) -> list[Call]:
        return [self._bind(read_halves), self.block.integrate, self._bind(add_gain)]

    def adopt(self) -> list[Call]:
        return [self._bind(follow_move)]
