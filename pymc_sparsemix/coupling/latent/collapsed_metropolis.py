"""A walk on the components, and on the allocations, with the rows integrated out.

Its target is the mixture under the rows' messages. Every move is reversible and is picked at
random, so the whole walk is reversible too, and can serve as one Metropolis-Hastings proposal.
The means are integrated out of each move, and drawn afterwards.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_sparsemix.coupling.latent.integrals import Groups, absorb, add_scores, group, in_one_group
from pymc_sparsemix.coupling.latent.messages import Messages
from pymc_sparsemix.families.gaussian.means import add_noise
from pymc_sparsemix.families.gaussian.pooling import draw_pooling_and_scale
from pymc_sparsemix.families.gaussian.precisions import log_scale_prior, square, squares
from pymc_sparsemix.families.gaussian.state import Components, Hyperparameters, Prior
from pymc_sparsemix.mixing.conditionals import SharedWeights, begin_scores, draw_weights
from pymc_sparsemix.numerics.jit import helper, leaf
from pymc_sparsemix.numerics.linalg import (
    Floats,
    Integers,
    cholesky,
    copy,
    reverse_cholesky,
    trace_with_square,
)
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.numerics.variates import factored_wishart_root, log_uniform, pick
from pymc_sparsemix.sampler.allocations import choose_allocations
from pymc_sparsemix.sampler.partition import Partition, count_rows
from pymc_sparsemix.sampler.scores import Scores

# The kinds of move. A walk picks from a list of them.
N_KINDS = 5
PRECISIONS, SCALE, ALLOCATIONS, SHRINKAGE, POOLING = range(N_KINDS)

_SHIFTING_SHARE = 0.7  # of the moves of C0


class Plan(NamedTuple):
    """What a walk is to do."""

    kinds: Integers  # from which each move is picked
    n_moves: int
    directions: Floats  # (m, r, r), typical changes of the root of a covariance
    scores: Scores  # room for a draw of the allocations


@leaf
def _step(rng: Generator, root: Floats, least: float, most: float, out: Floats) -> float:
    """Multiply a root from the right: stretch one column, or add a share of it to an earlier one.

    The step suits a matrix that between ``least`` and ``most`` halves of rows have informed.
    Returns the log Jacobian, on the measure that linear maps of root root' preserve.
    """
    r = len(root)
    size = rng.standard_normal() * 1.2 / math.sqrt(least * (most / least) ** rng.random() ** 2)
    column, other = pick(rng, r), pick(rng, r)
    copy(root, out)
    if other < column:
        for i in range(column, r):
            out[i, other] += math.sqrt(2.0) * size * root[i, column]
        return 0.0
    for i in range(column, r):
        out[i, column] *= math.exp(size)
    return (r - 1 - 2 * column) * size


@leaf
def _shift(rng: Generator, root: Floats, directions: Floats, length: float, out: Floats) -> float:
    """Add a multiple of one of the ``directions`` to a root. The result is as for `_step`.

    This can turn a nearly singular matrix, which a step in its own units would hardly move.
    """
    direction, size = directions[pick(rng, len(directions))], length * rng.standard_normal()
    log_jacobian = 0.0
    for i in range(len(root)):
        for j in range(len(root)):
            out[i, j] = root[i, j] + size * direction[i, j]
        out[i, i] = max(out[i, i], 0.0)  # which the prior rules out
        log_jacobian -= (i + 1) * math.log(max(out[i, i], 1e-300) / root[i, i])
    return log_jacobian


@helper
def _log_wishart(root: Floats, c0: float, scale: Floats) -> float:
    """Compute log W(root root'; c0, C0) less constants, on that same measure."""
    result = -trace_with_square(scale, root)
    for j in range(len(root)):
        result += 2 * c0 * math.log(root[j, j])
    return result


@helper
def _carry(roots: Floats, old_scale: Floats, new_scale: Floats, out: Floats) -> None:
    """Change the precisions so that they stand to the new root of C0 as they stood to the old."""
    r = len(old_scale)
    mapped = np.empty((r, r))
    for k in range(len(roots)):
        for j in range(r):
            for a in range(r - 1, -1, -1):  # Solve new' x = old' column.
                rest = 0.0
                for b in range(a, r):
                    rest += old_scale[b, a] * roots[k, b, j]
                for b in range(a + 1, r):
                    rest -= new_scale[b, a] * mapped[b, j]
                mapped[a, j] = rest / new_scale[a, a]
        for a in range(r):
            for b in range(a + 1):
                out[k, a, b] = 0.0
                for j in range(r):
                    out[k, a, b] += mapped[a, j] * mapped[b, j]
        cholesky(out[k], out[k], r)


@helper
def _draw_means(rng: Generator, found: tuple[Floats, Floats, Floats], means: Floats) -> None:
    copy(found[1], means)
    for k in range(len(means)):
        add_noise(rng, found[2][k], means[k])


@helper
def _allocate(
    random: Random,
    partition: Partition,
    weights: SharedWeights,
    components: Components,
    rows: Groups,
    scores: Scores,
) -> None:
    """Draw the weights, for this move alone, and then the allocations."""
    draw_weights(random, weights, partition)
    begin_scores(weights, partition, scores)
    live = scores.live[: scores.n_live[0]]
    add_scores(rows, components.means, squares(components.roots), live, scores.table)
    choose_allocations(random, scores, partition)
    count_rows(partition)


@helper
def _pool(
    random: Random,
    partition: Partition,
    components: Components,
    hyper: Hyperparameters,
    prior: Prior,
) -> None:
    """Move c0 and C0 given the filled components' precisions, and draw the empty ones' anew."""
    counts, selected, roots = partition.counts, components.selected, components.roots
    for k in range(len(counts)):
        selected[k] = counts[k] > 0
    draw_pooling_and_scale(random, components, hyper, prior)
    factor = square(hyper.scale_root)
    reverse_cholesky(factor, factor)
    for k in range(len(counts)):
        if not selected[k]:
            factored_wishart_root(random.rng, hyper.c0[0], factor, roots[k])
        selected[k] = True


@helper
def collapsed_metropolis(
    random: Random,
    partition: Partition,
    weights: SharedWeights,
    components: Components,
    hyper: Hyperparameters,
    prior: Prior,
    given: Messages,
    plan: Plan,
) -> None:
    """Run some updates with the latent rows integrated out. Draw the weights afterwards."""
    rng, roots, scale_root = random.rng, components.roots, hyper.scale_root
    labels, (K, r) = partition.allocations[: partition.n_rows], components.means.shape
    new_roots, new_scale, gains = np.empty((K, r, r)), np.empty((r, r)), np.empty(K)
    shrinkage, new_shrinkage = hyper.shrinkage, np.empty(r)
    kinds, n_moves, directions, scores = plan
    in_order, groups = in_one_group(given), group(given, labels, K)
    found = absorb(groups, squares(roots), hyper.center, shrinkage)
    for _ in range(n_moves):
        kind, gain, c0 = kinds[pick(rng, len(kinds))], 0.0, hyper.c0[0]
        if kind == POOLING:  # The rows' integrals stay as they are.
            _pool(random, partition, components, hyper, prior)
            continue
        copy(roots, new_roots)
        copy(scale_root, new_scale)
        copy(shrinkage, new_shrinkage)
        if kind == ALLOCATIONS:
            _draw_means(rng, found, components.means)
            _allocate(random, partition, weights, components, in_order, scores)
            groups = group(given, labels, K)
        elif kind == SHRINKAGE:
            j, step = pick(rng, r), 3 * rng.standard_normal()
            new_shrinkage[j] *= math.exp(step)
            gain = prior.nu1 * step - prior.nu2[j] * (new_shrinkage[j] - shrinkage[j])
        elif kind == SCALE:
            if rng.random() < _SHIFTING_SHARE:
                length = 3 * math.sqrt(c0) * 0.3 ** rng.random()
                gain = _shift(rng, scale_root, directions, length, new_scale)
            else:
                gain = _step(rng, scale_root, 0.5, 1 + len(labels) / 2, new_scale)
            gain += log_scale_prior(prior, c0, new_scale) - log_scale_prior(prior, c0, scale_root)
            if gain == -np.inf:
                continue
            _carry(roots, scale_root, new_scale, new_roots)
        elif prior.are_equal:
            scale = square(scale_root)
            gain = _step(rng, roots[0], c0, c0 + len(labels) / 2, new_roots[0])
            gain += _log_wishart(new_roots[0], c0, scale) - _log_wishart(roots[0], c0, scale)
            for k in range(1, K):
                copy(new_roots[0], new_roots[k])
        else:
            scale = square(scale_root)
            for k in range(K):
                gains[k] = _step(rng, roots[k], c0, c0 + partition.counts[k] / 2, new_roots[k])
                gains[k] += _log_wishart(new_roots[k], c0, scale)
                gains[k] -= _log_wishart(roots[k], c0, scale)
        proposed = absorb(groups, squares(new_roots), hyper.center, new_shrinkage)
        for k in range(K):
            gain += proposed[0][k] - found[0][k]
        if kind == PRECISIONS and not prior.are_equal:  # Each component decides for itself.
            for k in range(K):
                if log_uniform(rng) < gains[k] + proposed[0][k] - found[0][k]:
                    found[0][k] = proposed[0][k]
                    copy(proposed[1][k], found[1][k])
                    copy(proposed[2][k], found[2][k])
                    copy(new_roots[k], roots[k])
        elif kind == ALLOCATIONS or log_uniform(rng) < gain:
            found = proposed
            copy(new_roots, roots)
            copy(new_scale, scale_root)
            copy(new_shrinkage, shrinkage)
    _draw_means(rng, found, components.means)
