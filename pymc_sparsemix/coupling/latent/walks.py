"""Judge walks of `collapsed_metropolis` by the rows' residuals, and decide how long they are."""

import numpy as np
from numpy.random import Generator

from pymc_sparsemix.coupling.latent.collapsed_metropolis import (
    ALLOCATIONS,
    POOLING,
    PRECISIONS,
    SCALE,
    SHRINKAGE,
    Plan,
    collapsed_metropolis,
)
from pymc_sparsemix.coupling.latent.rows import (
    LatentRows,
    adopt,
    clusters_of,
    messages_of,
    noise_of,
    place,
)
from pymc_sparsemix.families.gaussian.state import Components, Hyperparameters, Prior
from pymc_sparsemix.mixing.conditionals import SharedWeights
from pymc_sparsemix.numerics.jit import helper, kernel
from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers, copy, sum_of
from pymc_sparsemix.numerics.structs import Random, Struct
from pymc_sparsemix.numerics.variates import log_uniform
from pymc_sparsemix.sampler.partition import Partition
from pymc_sparsemix.sampler.scores import Scores

# A long walk takes this many cells, within bounds, times the effort.
_CELLS_PER_WALK, _FEWEST_MOVES, _MOST_MOVES_PER_FEATURE = 24_000, 6, 16
_MUCH_EFFORT = 4.0
# Where the residuals vary, walks are short, and made in only some sweeps: of the precisions alone,
# or of those and C0.
_SHORT_WALK, _PRECISIONS_CHANCE, _SCALE_CHANCE = 3, 0.25, 0.15


class Walks(Struct):
    """What a block's walks may do, and what warm-up has learned for them."""

    is_allowed: Flags  # for each kind of move
    scores: Scores  # for their draws of the allocations
    axes: Floats  # These two are those of `Directions`.
    effort: Floats
    steps: Floats  # (s,), of the shared parameters


@helper
def _effort(latent: LatentRows, walks: Walks) -> float:
    return 1.0 if latent.searching[0] else float(walks.effort[0])


@helper
def repeats(latent: LatentRows, walks: Walks) -> int:
    """Say how often to move the covariances and the shared parameters, beside the rest."""
    return 2 if _effort(latent, walks) > _MUCH_EFFORT else 1


@helper
def _plan(rng: Generator, latent: LatentRows, walks: Walks) -> tuple[Integers, int]:
    """List the kinds of move, each as often as it is to be picked, and give the walk's length."""
    kinds, n_kinds, (r, n) = np.empty(32, np.int64), 0, latent.h.shape
    if not latent.are_exact[0]:
        kinds[0], kinds[1], chance = PRECISIONS, SCALE, rng.random()
        n_kinds = 2 if chance > _PRECISIONS_CHANCE and walks.is_allowed[SCALE] else 1
        return kinds[:n_kinds], _SHORT_WALK if chance < _PRECISIONS_CHANCE + _SCALE_CHANCE else 0
    often, n_free = 2 * repeats(latent, walks), 0
    for kind, is_allowed in enumerate(walks.is_allowed):
        copies = 1 if kind == SHRINKAGE else 2 if kind == ALLOCATIONS else often
        for _ in range(copies * is_allowed):
            kinds[n_kinds], n_kinds, n_free = kind, n_kinds + 1, n_free + (kind == POOLING)
    affordable = min(_CELLS_PER_WALK / (n * r * max(1, r // 2)), _MOST_MOVES_PER_FEATURE * r)
    length = max(_FEWEST_MOVES, _effort(latent, walks) * affordable)
    # Moves of the pooling cost next to nothing, and come on top.
    return kinds[:n_kinds], int(length * n_kinds / max(1, n_kinds - n_free))


@kernel
def walk(
    random: Random,
    partition: Partition,
    weights: SharedWeights,
    components: Components,
    hyper: Hyperparameters,
    prior: Prior,
    latent: LatentRows,
    walks: Walks,
) -> None:
    """Walk far if the residuals will not object, and else in steps that they can accept.

    They judge component by component, if nothing ties those together.
    """
    rng, (kinds, length) = random.rng, _plan(random.rng, latent, walks)
    if not length:
        return
    before, roots = clusters_of(partition, components), components.roots.copy()
    scale_root, shrinkage, c0 = hyper.scale_root.copy(), hyper.shrinkage.copy(), hyper.c0[0]
    noise, counts, given = noise_of(latent, before), partition.counts.copy(), messages_of(latent)
    plan = Plan(kinds, length, walks.axes, walks.scores)
    collapsed_metropolis(random, partition, weights, components, hyper, prior, given, plan)
    placed = place(latent, clusters_of(partition, components), noise)
    gains, residuals = np.zeros(len(counts)), latent.residuals
    for i, k in enumerate(before.labels):
        gains[k] += placed.residuals[i] - residuals[i]
    is_each = len(kinds) == 1 and kinds[0] == PRECISIONS and not prior.are_equal
    is_kept, all_kept = np.empty(len(counts), np.bool_), log_uniform(rng) < sum_of(gains)
    for k in range(len(counts)):
        is_kept[k] = log_uniform(rng) < gains[k] if is_each else all_kept
        if not is_kept[k]:
            copy(before.means[k], components.means[k])
            copy(roots[k], components.roots[k])
    chosen = np.empty(len(before.labels), np.bool_)
    for i, k in enumerate(before.labels):
        chosen[i] = is_kept[k]
    adopt(latent, placed, chosen)
    if not all_kept:
        copy(scale_root, hyper.scale_root)
        copy(shrinkage, hyper.shrinkage)
        copy(before.labels, partition.allocations)
        copy(counts, partition.counts)
        hyper.c0[0] = c0
