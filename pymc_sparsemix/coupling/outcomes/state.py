"""What the kernels of an outcome's block work on, and the scores that they have found already."""

import numpy as np

from pymc_sparsemix.coupling.laplace import Scoring, score
from pymc_sparsemix.coupling.scores import Scorer
from pymc_sparsemix.numerics.jit import helper, kernel
from pymc_sparsemix.numerics.lanes import padded
from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers, are_equal, copy, sum_of
from pymc_sparsemix.numerics.structs import Struct
from pymc_sparsemix.sampler.partition import Partition
from pymc_sparsemix.sampler.workspace import Workspace

_EFFORT_IN_WARMUP = 0.4


class Outcomes(Struct):
    """One chain's terms, and the unknowns in them."""

    scoring: Scoring
    n: int
    cost: int  # see `Terms.cost`
    ties_rows: bool  # whether any entry depends on the allocations of several units
    unknowns: Floats  # (P,), the next two in one vector
    matrix: Floats  # (K, d), the user's parameters of each component, unconstrained
    shared: Floats  # (s,), the terms' other unknowns, as far as the step moves them
    candidate: Floats  # (P,), the unknowns that a split or merge proposes
    effects: Floats  # (N, q), as PyMC holds them
    age: Integers  # (1,), how often the fit's anchors have followed those
    # The totals with all units in one component. They hold while its parameters and the shared
    # ones are those of its key. The entries of no unit are keyed by all the unknowns.
    table: Floats  # (K, N + K + 1 padded)
    keys: Floats  # (K + 1, P)
    is_tabulated: Flags  # (K + 1,)
    priors: Floats  # (1,), the sum of the entries of no unit
    overlap: Floats  # (1,), the share of the units that a sweep reallocates, as warm-up found it
    buds: Floats  # (2,), the attempts of `budding` in warm-up, and how many were accepted
    tuning: Flags  # (1,)
    searching: Flags  # (1,)


def new_outcomes(scorer: Scorer, space: Workspace) -> Outcomes:
    """Make room for them."""
    terms, K = scorer.terms, scorer.terms.K
    unknowns = np.zeros(terms.n_parameters)
    return Outcomes(
        scoring=scorer.scoring,
        n=terms.n,
        cost=terms.cost,
        ties_rows=bool(terms.structure.ties_rows),
        unknowns=unknowns,
        matrix=unknowns[: terms.carried.size].reshape(terms.carried.shape),
        shared=unknowns[terms.carried.size :],
        candidate=unknowns.copy(),
        effects=np.zeros(terms.effects.shape),
        age=np.zeros(1, np.int64),
        table=np.zeros((K, padded(terms.n + K + 1))),
        keys=np.zeros((K + 1, len(unknowns))),
        is_tabulated=np.zeros(K + 1, bool),
        priors=np.zeros(1),
        overlap=np.full(1, 0.1),
        buds=np.zeros(2),
        tuning=space.tuning,
        searching=space.searching,
    )


@helper
def effort(outcomes: Outcomes) -> float:
    """Give a factor on the length of a series of proposals. Warm-up needs no independent draws."""
    return _EFFORT_IN_WARMUP if outcomes.tuning[0] else 1.0


@helper
def matrix_in(outcomes: Outcomes, parameters: Floats) -> Floats:
    """Give the view of a vector of unknowns that stands for the components' parameters."""
    return parameters[: outcomes.matrix.size].reshape(outcomes.matrix.shape)


@helper
def score_all(outcomes: Outcomes, k: int, parameters: Floats) -> Floats:
    """Give the totals with all units in component k. The next pass overwrites them."""
    return score(outcomes.scoring, outcomes.scoring.all_open, k, parameters)


@helper
def _holds(outcomes: Outcomes, k: int) -> bool:
    unknowns, key, (K, d) = outcomes.unknowns, outcomes.keys[k], outcomes.matrix.shape
    first, last = (k * d, k * d + d) if k < K else (0, K * d)
    is_own_kept = are_equal(unknowns[first:last], key[first:last])
    return outcomes.is_tabulated[k] and is_own_kept and are_equal(outcomes.shared, key[K * d :])


@helper
def keep(outcomes: Outcomes, k: int, totals: Floats) -> None:
    """Note the totals of all units in component k, at the present unknowns."""
    n, K = outcomes.n, len(outcomes.matrix)
    copy(totals, outcomes.table[k])
    outcomes.priors[0] = sum_of(totals[n : n + K + 1])
    for place in (k, K):
        copy(outcomes.unknowns, outcomes.keys[place])
        outcomes.is_tabulated[place] = True


@helper
def tabulate(outcomes: Outcomes, components: Integers) -> None:
    """Bring these components' lines of the ``table`` up to date, and the ``priors``."""
    K = len(outcomes.matrix)
    for k in components:
        if not (_holds(outcomes, k) and _holds(outcomes, K)):
            keep(outcomes, k, score_all(outcomes, k, outcomes.unknowns))


@kernel
def density(outcomes: Outcomes, allocations: Integers, parameters: Floats) -> float:
    """Add up the terms."""
    return sum_of(score(outcomes.scoring, allocations, 0, parameters))


@helper
def present_density(outcomes: Outcomes, partition: Partition) -> float:
    """Add them up in the present state, from the table if that holds."""
    allocations, counts, table = partition.allocations, partition.counts, outcomes.table
    holds = not outcomes.ties_rows and _holds(outcomes, len(counts))
    for k in range(len(counts)):
        holds &= counts[k] == 0 or _holds(outcomes, k)
    if not holds:
        return density(outcomes, allocations, outcomes.unknowns)
    result = outcomes.priors[0]
    for i in range(partition.n_rows):
        result += table[allocations[i], i]
    return float(result)
