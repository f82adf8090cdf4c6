"""Move each latent row by itself: within its component, or together with its allocation."""

import math

import numpy as np
from numpy.random import Generator

from pymc_sparsemix.coupling.latent import integrals
from pymc_sparsemix.coupling.latent.integrals import in_one_group
from pymc_sparsemix.coupling.latent.rows import (
    Clusters,
    LatentRows,
    Placed,
    adopt,
    clusters_of,
    messages_of,
    noise_of,
    place,
)
from pymc_sparsemix.families.gaussian.state import Components
from pymc_sparsemix.numerics.jit import helper, kernel
from pymc_sparsemix.numerics.linalg import Flags, Floats, copy
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.numerics.variates import log_uniform, normals, renew_or_walk
from pymc_sparsemix.sampler.partition import Partition
from pymc_sparsemix.sampler.scores import Scores

_FREE_STEPS = 30  # of warm-up, in which `move_rows` accepts whatever the messages propose
_HOPELESS = -1e100  # a log residual; with -inf a row might have no component to choose


@helper
def _offer(rng: Generator, latent: LatentRows, placed: Placed, log_odds: Floats) -> Flags:
    """Accept each row by its residual and these further odds, and flag those that were."""
    residuals, accepted = latent.residuals, np.empty(len(log_odds), np.bool_)
    for i in range(len(accepted)):
        ratio = placed.residuals[i] - residuals[i] + log_odds[i]
        accepted[i] = ratio >= 0 or log_uniform(rng) < ratio
    adopt(latent, placed, accepted)
    return accepted


@kernel
def move_rows(
    random: Random, latent: LatentRows, partition: Partition, components: Components
) -> None:
    """Renew each row's noise, or walk on it, which also gets a row out of the tails."""
    rng, clusters = random.rng, clusters_of(partition, components)
    is_free = latent.tuning[0] and latent.age[0] <= _FREE_STEPS
    walks = 0.0 if is_free or latent.are_exact[0] else 0.5
    moved, log_odds = renew_or_walk(rng, noise_of(latent, clusters), walks)
    if is_free:
        log_odds.fill(np.inf)
    _offer(rng, latent, place(latent, clusters, moved), log_odds)


@kernel
def add_scores(
    random: Random, latent: LatentRows, partition: Partition, components: Components, scores: Scores
) -> None:
    """Score by the messages, and where those are rough, by a candidate row in each component.

    The present row is the candidate in its own component, so that choosing among them by their
    residuals too is a Gibbs draw (Carlin and Chib 1995).
    """
    labels, means, precisions = clusters_of(partition, components)
    live = scores.live[: scores.n_live[0]]
    integrals.add_scores(in_one_group(messages_of(latent)), means, precisions, live, scores.table)
    table, residuals, (r, n) = scores.table, latent.residuals, latent.h.shape
    for line, k in enumerate(live):
        if not latent.are_exact[0]:
            all_in_one = labels.copy()
            all_in_one.fill(k)
            placed = place(
                latent, Clusters(all_in_one, means, precisions), normals(random.rng, r, n)
            )
            copy(placed.rows, latent.candidates[k])
            copy(placed.residuals, latent.candidates[k, r])
            for i in range(n):
                residual = residuals[i] if labels[i] == k else placed.residuals[i]
                table[line, i] += _HOPELESS if math.isnan(residual) else max(residual, _HOPELESS)


@kernel
def take_candidates(
    random: Random, latent: LatentRows, partition: Partition, components: Components
) -> None:
    """After step 2, take the chosen candidates, and offer every row a new draw in its component.

    With candidates, the allocations were a Gibbs draw and stand. Without, each was a proposal, and
    is accepted together with its row. `Coupling` ensures that nothing rejects them later.
    """
    allocations, previous, candidates = partition.allocations, partition.previous, latent.candidates
    values, residuals, (r, n) = latent.values, latent.residuals, latent.h.shape
    has_candidates = not latent.are_exact[0]
    for i in range(n if has_candidates else 0):
        if allocations[i] != previous[i]:
            residuals[i] = candidates[allocations[i], r, i]
            for a in range(r):
                values[a, i] = candidates[allocations[i], a, i]
    placed = place(latent, clusters_of(partition, components), normals(random.rng, r, n))
    for i, accepted in enumerate(_offer(random.rng, latent, placed, np.zeros(n))):
        if not (accepted or has_candidates):
            allocations[i] = previous[i]


@kernel
def flatten_factors(latent: LatentRows) -> None:
    """In the search, set any Student-t factors to 1: it cannot integrate them out."""
    if latent.searching[0]:
        latent.factors.fill(1.0)
