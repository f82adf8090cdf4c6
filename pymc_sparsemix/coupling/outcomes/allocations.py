"""The terms' say in the moves of the allocations: step 2, splits and merges, and permutations."""

import numpy as np
from numpy.random import Generator

from pymc_sparsemix.coupling.outcomes.state import Outcomes, density, matrix_in, score, score_all
from pymc_sparsemix.numerics.jit import helper, kernel
from pymc_sparsemix.numerics.linalg import Floats, Integers, copy, sum_of
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.numerics.variates import log_uniform
from pymc_sparsemix.sampler.move import Move, proposed_allocations
from pymc_sparsemix.sampler.partition import Partition, Scores
from pymc_sparsemix.sampler.permutation import permute_first_axis


@kernel
def accepts(rng: Generator, proposed: float, current: float) -> bool:
    """Decide by the Metropolis rule. From outside the support, any move is welcome."""
    return current == -np.inf or log_uniform(rng) < proposed - current


@helper
def _tabulate(outcomes: Outcomes, components: Integers) -> Floats:
    table = np.empty((len(components), outcomes.n))
    for place, k in enumerate(components):
        copy(score_all(outcomes, k, outcomes.unknowns)[: outcomes.n], table[place])
    return table


@kernel
def add_scores(outcomes: Outcomes, scores: Scores) -> None:
    """Add the units' scores under the live components. A unit that all rule out is left free."""
    own, table = _tabulate(outcomes, scores.live[: scores.n_live[0]]), scores.table
    best = np.empty(outcomes.n)
    best.fill(-np.inf)
    for place in range(len(own)):
        for i in range(len(best)):
            best[i] = max(best[i], own[place, i])
    for place in range(len(own)):
        for i in range(len(best)):
            table[place, i] += own[place, i] if best[i] > -np.inf else 0.0


@helper
def _unexplained(outcomes: Outcomes, allocations: Integers) -> float:
    """Add up the entries that belong to no single unit, and so were not tabulated."""
    totals = score(outcomes, allocations, outcomes.unknowns, outcomes.noise)
    return sum_of(totals[outcomes.n :]) if sum_of(totals) > -np.inf else -np.inf


@kernel
def accept_tied_rows(random: Random, outcomes: Outcomes, partition: Partition) -> None:
    """Judge step 2 by what the table does not explain: all rows at once, or one by one.

    Alone, a row can move although most proposals break a constraint. Together, rows that are linked
    can move although neither may go first.
    """
    rng, proposed, current = random.rng, partition.allocations, partition.previous.copy()
    before = _unexplained(outcomes, current)
    if rng.random() < 0.5:
        for i in range(partition.n_rows):
            if current[i] != proposed[i]:
                home, current[i] = current[i], proposed[i]
                after = _unexplained(outcomes, current)
                if accepts(rng, after, before):
                    before = after
                else:
                    current[i] = home
    elif accepts(rng, _unexplained(outcomes, proposed), before):
        return
    copy(current, proposed)


@kernel
def weigh(move: Move, outcomes: Outcomes, partition: Partition) -> None:
    """Add the change of the terms in a split or merge that leaves the unknowns as they are."""
    proposed = density(outcomes, proposed_allocations(move, partition), outcomes.unknowns)
    move.new_over_old[0] += proposed - density(outcomes, partition.allocations, outcomes.unknowns)


@kernel
def accept_permutation(random: Random, outcomes: Outcomes, partition: Partition) -> None:
    """Keep the permutation only if the terms accept it: components need not be exchangeable."""
    destinations = partition.destinations
    present = density(outcomes, partition.allocations, outcomes.unknowns)
    allocations, parameters = partition.allocations.copy(), outcomes.unknowns.copy()
    permute_first_axis(matrix_in(outcomes, parameters), destinations)
    for i in range(len(allocations)):
        allocations[i] = destinations[allocations[i]]
    proposed = density(outcomes, allocations, parameters)
    if proposed == -np.inf or not accepts(random.rng, proposed, present):
        for k in range(len(destinations)):
            destinations[k] = k
