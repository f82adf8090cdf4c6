"""The selective block's part in a split or merge, in which only the selected features count."""

from typing import Any

import numpy as np

from pymc_sparsemix.families.gaussian.groups import Groups
from pymc_sparsemix.families.gaussian.split_proposal import divide
from pymc_sparsemix.families.selective.evidence import log_evidence_of_groups, prior_scale
from pymc_sparsemix.families.selective.state import Columns, Prior, Selection
from pymc_sparsemix.numerics.jit import helper, kernel
from pymc_sparsemix.numerics.linalg import Floats, copy
from pymc_sparsemix.numerics.program import Call
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.sampler.block import Splitting
from pymc_sparsemix.sampler.move import Move
from pymc_sparsemix.sampler.partition import Partition


@kernel
def divide_members(
    random: Random,
    move: Move,
    partition: Partition,
    columns: Columns,
    prior: Prior,
    selection: Selection,
) -> None:
    """Divide the members as the Gaussian block would, if it had only the selected features."""
    size, n = selection.size[0], move.sizes[0] + move.sizes[1]
    rows = np.empty((size, columns.values.shape[1]))
    for slot in range(size):
        copy(columns.values[selection.order[1 + slot]], rows[slot])
    vectors, matrices = np.empty((2, size)), np.empty((2, size, size))
    halves = Groups(np.empty(2, np.int64), np.empty(2), vectors, matrices, vectors, matrices[0])
    data = (rows, np.empty((0, 0))), partition.known, move.members[:n], move.sides[:n]
    wishart = prior_scale(prior, selection.order, size, size), (prior.degrees + size) / 2
    splitting, least = move.splitting[0], move.least_log_division[0]
    move.log_division[0] = divide(random.rng, data, wishart, splitting, least, halves)


@helper
def _proposed_moments(move: Move, columns: Columns, selection: Selection) -> Floats:
    moments, values, order = selection.moments.copy(), columns.values, selection.order
    first, second, width = moments[move.pair[0]], moments[move.pair[1]], 1 + selection.size[0]
    members, sides = move.members, move.sides
    for a in range(width):
        for b in range(a + 1):
            moved = -second[a, b]
            if move.splitting[0]:
                one, other, moved = values[order[a]], values[order[b]], 0.0
                for m in range(move.sizes[0] + move.sizes[1]):
                    moved += sides[m] * one[members[m]] * other[members[m]]
            first[a, b] = first[b, a] = first[a, b] - moved
            second[a, b] = second[b, a] = moved if move.splitting[0] else 0.0
    return moments


@kernel
def weigh(move: Move, columns: Columns, prior: Prior, selection: Selection) -> None:
    """Add the ratio of the marginal likelihoods."""
    proposed = _proposed_moments(move, columns, selection)
    move.new_over_old[0] += log_evidence_of_groups(prior, selection, proposed)
    move.new_over_old[0] -= log_evidence_of_groups(prior, selection, selection.moments)


class SelectiveSplitting(Splitting):
    """All parameters are integrated out."""

    block: Any

    def divide(self) -> Call:
        return self.block.bind(divide_members, self.space.move)  # type: ignore[no-any-return]

    def weigh(self) -> list[Call]:
        return [self.block.bind(weigh, self.space.move)]

    def adopt(self) -> list[Call]:
        return [self.block.tally]
