"""A walk on the components, and on the allocations, with the rows integrated out.

Its target is the mixture under the rows' messages. Every move is reversible and is picked at
random, so the whole walk is reversible too, and can serve as one Metropolis-Hastings proposal.
The means are integrated out of each move, and drawn afterwards.
"""

import math

import numpy as np
from numpy.random import Generator

from pymc_sparsemix.coupling.latent.messages import Messages, absorb, score
from pymc_sparsemix.families.gaussian.means import add_noise
from pymc_sparsemix.families.gaussian.precisions import log_scale_prior, square, squares
from pymc_sparsemix.families.gaussian.state import SPAN, Components, Hyperparameters, Prior
from pymc_sparsemix.mixing.conditionals import SharedWeights, draw_weights
from pymc_sparsemix.numerics.jit import helper, kernel, leaf
from pymc_sparsemix.numerics.linalg import Floats, cholesky, copy, trace_with_square
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.numerics.variates import categorical, log_uniform, pick
from pymc_sparsemix.sampler.allocations import NEGLIGIBLE
from pymc_sparsemix.sampler.partition import Partition

# The kinds of move. A walk uses those up to a given one.
PRECISIONS, SCALE, ALLOCATIONS = range(3)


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
    given: Messages,
) -> None:
    """Draw the weights, for this move alone, and then the allocations."""
    draw_weights(random, weights, partition)
    logs = weights.logs
    counts = partition.counts
    allocations = partition.allocations
    known = partition.known
    live, n, rng = np.empty(len(logs), np.int64), 0, random.rng
    for k in range(len(logs)):
        if logs[k] > -NEGLIGIBLE or counts[k]:
            live[n], n = k, n + 1
    table = score(given, components.means, squares(components.roots), live[:n])
    scores = np.empty(n)
    counts.fill(0)
    for i in range(len(known)):
        if known[i] < 0:
            for place in range(n):
                scores[place] = logs[live[place]] + table[place, i]
            allocations[i] = live[categorical(rng, scores)]
        counts[allocations[i]] += 1


@kernel
def collapsed_metropolis(
    random: Random,
    partition: Partition,
    weights: SharedWeights,
    components: Components,
    hyper: Hyperparameters,
    prior: Prior,
    given: Messages,
    last_kind: int,
    n_moves: int,
) -> None:
    """Run ``n_moves`` updates with the latent rows integrated out. Draw the weights afterwards."""
    rng, roots, c0, scale_root = random.rng, components.roots, hyper.c0[0], hyper.scale_root
    labels, (K, r) = partition.allocations[: partition.n_rows], components.means.shape
    spread = np.empty(r)
    new_roots = np.empty((K, r, r))
    new_scale = np.empty((r, r))
    gains = np.empty(K)
    for j in range(r):
        spread[j] = SPAN * math.sqrt(hyper.shrinkage[j])
    found = absorb(given, labels, squares(roots), hyper.center, spread)
    for _ in range(n_moves):
        kind, gain = pick(rng, last_kind + 1), 0.0
        if kind == ALLOCATIONS:
            _draw_means(rng, found, components.means)
            _allocate(random, partition, weights, components, given)
            copy(roots, new_roots)
        elif kind == SCALE and prior.moves_scale:
            gain = _step(rng, scale_root, 0.5, 1 + len(labels) / 2, new_scale)
            gain += log_scale_prior(prior, c0, new_scale) - log_scale_prior(prior, c0, scale_root)
            _carry(roots, scale_root, new_scale, new_roots)
        else:
            kind, scale = PRECISIONS, square(scale_root)
            for k in range(K):
                gains[k] = _step(rng, roots[k], c0, c0 + partition.counts[k] / 2, new_roots[k])
                gains[k] += _log_wishart(new_roots[k], c0, scale) - _log_wishart(
                    roots[k], c0, scale
                )
        proposed = absorb(given, labels, squares(new_roots), hyper.center, spread)
        for k in range(K):
            gain += proposed[0][k] - found[0][k]
        together = kind == ALLOCATIONS or (kind == SCALE and log_uniform(rng) < gain)
        if together and kind == SCALE:
            copy(new_scale, scale_root)
        for k in range(K):
            if together or (
                kind == PRECISIONS and log_uniform(rng) < gains[k] + proposed[0][k] - found[0][k]
            ):
                found[0][k] = proposed[0][k]
                copy(proposed[1][k], found[1][k])
                copy(proposed[2][k], found[2][k])
                copy(new_roots[k], roots[k])
    _draw_means(rng, found, components.means)
