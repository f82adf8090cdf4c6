"""Split or merge with the latent rows integrated out against their messages, and carried along.

The first component keeps its precision, and a new one is drawn from its prior unless all are equal.
The means are drawn from their conditionals, so the ratio is one of evidences, times the rows'
residuals.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from pymc_sparsemix.coupling.latent.integrals import absorb, add_scores, group, in_one_group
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
from pymc_sparsemix.families.gaussian.means import add_noise
from pymc_sparsemix.families.gaussian.precisions import square, squares
from pymc_sparsemix.families.gaussian.state import Components, Hyperparameters, Prior
from pymc_sparsemix.numerics.jit import kernel
from pymc_sparsemix.numerics.linalg import Flags, Floats, copy
from pymc_sparsemix.numerics.program import Call
from pymc_sparsemix.numerics.structs import Random, Struct
from pymc_sparsemix.numerics.variates import logistic, wishart_root
from pymc_sparsemix.sampler.block import Splitting
from pymc_sparsemix.sampler.move import Move, divide_by_odds, proposed_allocations
from pymc_sparsemix.sampler.partition import Partition

if TYPE_CHECKING:
    from pymc_sparsemix.coupling.latent.block import LatentBlock

_LAUNCH_ROUNDS = 2


class Proposed(Struct):
    """The state after the move in hand."""

    means: Floats  # (K, r)
    roots: Floats  # (K, r, r)
    rows: Floats  # (r, N)
    residuals: Floats  # (N,)
    is_member: Flags  # (N,)


@kernel
def divide(
    random: Random,
    move: Move,
    partition: Partition,
    latent: LatentRows,
    components: Components,
    hyper: Hyperparameters,
) -> None:
    """Divide the members between two means, which grow out of the anchors."""
    members, odds, r = move.members[: move.sizes[0] + move.sizes[1]], move.odds, len(hyper.center)
    given, precisions, both = messages_of(latent), np.empty((2, r, r)), np.arange(2)
    rows, sides, sizes = in_one_group(given), np.empty(partition.n_rows, np.int16), np.empty(2)
    sides.fill(-1)
    sizes.fill(1.0)
    for side in range(2):
        copy(square(components.roots[move.pair[0]]), precisions[side])
        sides[members[side]] = side
    for _ in range(_LAUNCH_ROUNDS + 1):
        means = absorb(group(given, sides, 2), precisions, hyper.center, hyper.shrinkage)[1]
        scores, prior_odds = np.zeros((2, rows.starts[1])), math.log(sizes[1] / sizes[0])
        add_scores(rows, means, precisions, both, scores)
        sizes.fill(1.0)
        for m in range(2, len(members)):
            odds[m] = scores[1, members[m]] - scores[0, members[m]] + prior_odds
            sides[members[m]] = logistic(random.rng) < odds[m]
            sizes[sides[members[m]]] += 1
    divide_by_odds(random, move, partition)


@kernel
def weigh(
    random: Random,
    move: Move,
    partition: Partition,
    latent: LatentRows,
    components: Components,
    hyper: Hyperparameters,
    prior: Prior,
    proposed: Proposed,
) -> None:
    """Propose the pair's parameters and its rows, and add their log ratio."""
    rng, pair, old = random.rng, move.pair, clusters_of(partition, components)
    labels, given = proposed_allocations(move, partition), messages_of(latent)
    copy(components.means, proposed.means)
    copy(components.roots, proposed.roots)
    if move.splitting[0] and not prior.are_equal:
        wishart_root(rng, hyper.c0[0], square(hyper.scale_root), proposed.roots[pair[1]])
    precisions, K, center, shrinkage = (
        squares(proposed.roots),
        len(old.means),
        hyper.center,
        hyper.shrinkage,
    )
    before = absorb(group(given, old.labels, K), precisions, center, shrinkage)[0]
    after, centers, roots = absorb(group(given, labels, K), precisions, center, shrinkage)
    ratio = 0.0
    for k in pair:
        copy(centers[k], proposed.means[k])
        add_noise(rng, roots[k], proposed.means[k])
        ratio += after[k] - before[k]
    placed = place(latent, Clusters(labels, proposed.means, precisions), noise_of(latent, old))
    copy(placed.rows, proposed.rows)
    copy(placed.residuals, proposed.residuals)
    is_member, residuals = proposed.is_member, latent.residuals
    for i, k in enumerate(labels):
        is_member[i] = (k == pair[0]) | (k == pair[1])
        ratio += placed.residuals[i] - residuals[i] if is_member[i] else 0.0
    move.new_over_old[0] += ratio


@kernel
def take_over(latent: LatentRows, components: Components, proposed: Proposed) -> None:
    """Make the proposal the state."""
    copy(proposed.means, components.means)
    copy(proposed.roots, components.roots)
    adopt(latent, Placed(proposed.rows, proposed.residuals), proposed.is_member)


class CollapsedSplitting(Splitting):
    """Takes the place of a `LatentSplitting` in a series of proposals."""

    block: "LatentBlock"

    def __init__(self, block: "LatentBlock") -> None:
        super().__init__(block)
        components, (n, r) = block.core.components, block.rows.shape
        self.proposed = Proposed(
            means=components.means.copy(),
            roots=components.roots.copy(),
            rows=np.zeros((r, n)),
            residuals=np.zeros(n),
            is_member=np.zeros(n, bool),
        )

    def divide(self) -> Call:
        return self.block.bind(divide, self.space.move)

    def weigh(self) -> list[Call]:
        return [self.block.bind(weigh, self.space.move, self.proposed)]

    def adopt(self) -> list[Call]:
        return [self.block.bind(take_over, self.proposed), self.space.summarise]
