"""Move the terms' shared parameters, with the latent rows and their means integrated out.

Given the rows, a fixed effect or a noise level can hardly move, since the rows have absorbed it.
Here the rows and the means keep their noise, and follow.
"""

import math

from pymc_sparsemix.coupling.latent.integrals import absorb, group
from pymc_sparsemix.coupling.latent.rows import (
    Clusters,
    LatentRows,
    adopt_all,
    clusters_of,
    make_messages,
    messages_of,
    noise_of,
    place,
    rows_of,
    with_residuals,
)
from pymc_sparsemix.coupling.latent.walks import Walks, repeats
from pymc_sparsemix.families.gaussian.state import Components, Hyperparameters
from pymc_sparsemix.numerics.jit import kernel
from pymc_sparsemix.numerics.linalg import copy, solve_by_root, sum_of
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.numerics.variates import log_uniform
from pymc_sparsemix.sampler.partition import Partition

_BEST_ACCEPTANCE = 0.3  # of a walk that avoids short steps (Yang and Rodríguez 2013)


@kernel
def move_shared(
    random: Random,
    partition: Partition,
    latent: LatentRows,
    components: Components,
    hyper: Hyperparameters,
    walks: Walks,
) -> None:
    """Walk along each shared parameter in turn, in steps that warm-up tunes."""
    rng, shared, totals = random.rng, latent.passes.parameters, latent.passes.totals
    given, clusters, steps = messages_of(latent), clusters_of(partition, components), walks.steps
    labels, white, precisions = clusters
    noise, (K, r) = noise_of(latent, clusters), white.shape
    evidence, centers, roots = absorb(
        group(given, labels, K), precisions, hyper.center, hyper.shrinkage
    )
    for k in range(K):
        for a in range(r):
            white[k, a] -= centers[k, a]
        solve_by_root(roots[k], white[k])
    residuals = with_residuals(latent, rows_of(latent)).residuals
    present = sum_of(evidence) + sum_of(residuals) + totals[-1]
    for turn in range(repeats(latent, walks) * len(shared)):
        j = turn % len(shared)
        value, H, h = shared[j], given.H.copy(), given.h.copy()
        shared[j] += steps[j] * (
            (0.95 if rng.random() < 0.5 else -0.95) + 0.3 * rng.standard_normal()
        )
        make_messages(latent)
        evidence, means, roots = absorb(
            group(given, labels, K), precisions, hyper.center, hyper.shrinkage
        )
        for k in range(K):
            for a in range(r):
                for b in range(a + 1):
                    means[k, a] += roots[k, a, b] * white[k, b]
        placed = place(latent, Clusters(labels, means, precisions), noise)
        proposed = sum_of(evidence) + sum_of(placed.residuals) + totals[-1]
        accepted = log_uniform(rng) < proposed - present
        if accepted:
            present = proposed
            copy(means, components.means)
            adopt_all(latent, placed)
        else:
            shared[j] = value
            copy(H, given.H)
            copy(h, given.h)
        if latent.tuning[0]:
            rate = min(1.0, 3 / math.sqrt(latent.age[0]))
            steps[j] *= math.exp((accepted - _BEST_ACCEPTANCE) * rate)
