"""What the kernels of an outcome's block work on, and how they evaluate the terms."""

from typing import Any

import numpy as np

from pymc_sparsemix.coupling.latent.clusters import Clusters
from pymc_sparsemix.coupling.messages import new_messages
from pymc_sparsemix.coupling.scores import Scorer
from pymc_sparsemix.coupling.scoring import DIFFERENTIATE, FIND_NOISE, PLACE, SCORE, Scoring, run
from pymc_sparsemix.numerics.jit import helper, kernel, pointer_to
from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers, copy, sum_of
from pymc_sparsemix.numerics.structs import Struct, room
from pymc_sparsemix.sampler.workspace import Workspace

# Far out in a prior's tails, rounding errors can feign any likelihood, as in a difference of two
# vast log gammas. So no jump of a component's parameters changes their log prior by more than this.
LONGEST_JUMP = 100.0


class Outcomes(Struct):
    """One chain's terms, and the unknowns in them."""

    scoring: Scoring
    run: Any  # a pointer to `scoring.run`
    n: int
    refit_chance: float  # of a sweep that refits
    refits: Flags  # (1,), whether the effects' places follow the terms; see `scoring.run`

    unknowns: Floats  # (P,), the next two in one vector
    matrix: Floats  # (K, D), the parameters of each component, unconstrained
    shared: Floats  # (S,), the terms' other unknowns
    candidate: Floats = room("P")  # the unknowns that a split or merge proposes
    noise: Floats  # (q, N), which stands for the effects during a step
    effects: Floats = room("N", "q")  # as PyMC holds them
    tuning: Flags  # (1,)
    searching: Flags  # (1,)


def new_outcomes(
    scorer: Scorer, clusters: Clusters, refit_chance: float, space: Workspace
) -> Outcomes:
    """Make room for the unknowns of the terms, and for those of any latent rows' ``clusters``."""
    terms, r = scorer.terms, len(clusters.unit)
    (K, d), (n, q), s = terms.carried.shape, terms.effects.shape, terms.shared.size
    n_carried = clusters.scale_start - s
    size = max(clusters.scale_start, int(clusters.starts.max())) + r * (r + 1) // 2
    unknowns, noise, numbers = np.zeros(size), np.zeros((q, n)), np.arange(size, dtype=np.int64)
    sizes = {"N": n, "q": q, "P": size}
    scoring = Scoring(
        passes=scorer.passes,
        fit=scorer.fit,
        messages=new_messages(q, r, n),
        clusters=clusters,
        places=np.append(numbers[:n_carried].reshape(K, -1)[:, :d], numbers[n_carried:][:s]),
        weights=np.ones(n + 1),
        **sizes,
    )
    return Outcomes(
        scoring=scoring,
        run=pointer_to(run, scoring, SCORE, unknowns, noise, True),
        n=n,
        refit_chance=refit_chance,
        refits=np.full(1, refit_chance == 1),
        unknowns=unknowns,
        matrix=unknowns[:n_carried].reshape(K, -1),
        shared=unknowns[n_carried:],
        noise=noise,
        tuning=space.tuning,
        searching=space.searching,
        **sizes,
    )


@helper
def matrix_in(outcomes: Outcomes, parameters: Floats) -> Floats:
    """Give the view of a vector of unknowns that stands for the components' parameters."""
    return parameters[: outcomes.matrix.size].reshape(outcomes.matrix.shape)


@helper
def _label(outcomes: Outcomes, allocations: Integers) -> None:
    copy(allocations[: outcomes.n], outcomes.scoring.passes.labels)


@helper
def score(outcomes: Outcomes, allocations: Integers, parameters: Floats, noise: Floats) -> Floats:
    """Give the totals (N + K + 1,), as in `Scorer`. The next pass overwrites them."""
    _label(outcomes, allocations)
    outcomes.run(outcomes.scoring, SCORE, parameters, noise, outcomes.refits[0])
    return outcomes.scoring.passes.totals


@helper
def score_all(outcomes: Outcomes, k: int, parameters: Floats) -> Floats:
    """Give them with all units in component k."""
    outcomes.scoring.passes.labels.fill(k)
    outcomes.run(outcomes.scoring, SCORE, parameters, outcomes.noise, outcomes.refits[0])
    return outcomes.scoring.passes.totals


@helper
def score_with_gradient(
    outcomes: Outcomes, allocations: Integers, parameters: Floats
) -> tuple[Floats, Floats]:
    """Give the totals, and the gradient of their sum by the unknowns.

    The gradient ignores how a refit moves the effects, which at their modes changes nothing.
    """
    scoring = outcomes.scoring
    _label(outcomes, allocations)
    scoring.weights.fill(1.0)
    noise = np.zeros(outcomes.noise.shape) if outcomes.refits[0] else outcomes.noise
    outcomes.run(scoring, DIFFERENTIATE, parameters, noise, outcomes.refits[0])
    return scoring.passes.totals, scoring.gradient


@kernel
def density(outcomes: Outcomes, allocations: Integers, parameters: Floats) -> float:
    """Add up the terms."""
    return sum_of(score(outcomes, allocations, parameters, outcomes.noise))


@helper
def find_effects(outcomes: Outcomes, allocations: Integers, noise: Floats, refits: bool) -> None:
    """Make the ``effects`` those of this noise."""
    _label(outcomes, allocations)
    outcomes.run(outcomes.scoring, PLACE, outcomes.unknowns, noise, refits)
    copy(outcomes.scoring.passes.effects, outcomes.effects)


@helper
def find_noise(outcomes: Outcomes, allocations: Integers, noise: Floats, refits: bool) -> None:
    """Undo `find_effects`."""
    _label(outcomes, allocations)
    copy(outcomes.effects, outcomes.scoring.passes.effects)
    outcomes.run(outcomes.scoring, FIND_NOISE, outcomes.unknowns, noise, refits)
