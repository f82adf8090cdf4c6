"""Reallocate single rows with the weights and precisions integrated out.

A precision drawn given a row fits that row, and holds it the more tightly the more features
there are. Here each row is judged by the other rows of a component alone.
"""

import math

import numpy as np
from numpy.random import Generator

from pymc_sparsemix.families.gaussian.precisions import posterior_rate, square
from pymc_sparsemix.families.gaussian.state import Components, Hyperparameters, Rows, Statistics
from pymc_sparsemix.mixing.conditionals import SharedWeights, log_odds_of_joining
from pymc_sparsemix.numerics.jit import kernel, leaf
from pymc_sparsemix.numerics.linalg import (
    Floats,
    Integers,
    add_outer,
    count_true,
    inverse_root,
    squared_length,
)
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.numerics.variates import categorical, pick
from pymc_sparsemix.sampler.partition import Partition, Scores

_MOST_ROWS = 1000


@kernel
def list_filled(partition: Partition, scores: Scores) -> None:
    """Begin a table of what the mixture's other blocks say of each row in the filled components."""
    n_live = 0
    for k, n in enumerate(partition.counts):
        if n:
            scores.table[n_live].fill(0.0)
            scores.live[n_live], n_live = k, n_live + 1
    scores.n_live[0] = n_live


@leaf
def _log_constant(n: int, r: int, c0: float, prior_odds: Floats) -> float:
    """Compute what a row's score for joining ``n`` others owes to their number."""
    shape = c0 + (n + 1) / 2
    return float(prior_odds[n]) + math.lgamma(shape) - math.lgamma(shape - r / 2)


@leaf
def _scan(
    rng: Generator,
    data: tuple[Floats, Integers, Integers, Floats],
    components: tuple[Integers, Integers, Floats, Floats],
    scratch: tuple[Floats, Floats, Floats, Floats, Floats],
    c0: float,
    prior_odds: Floats,
) -> None:
    (rows, known, allocations, other), (filled, counts, means, rates) = data, components
    roots, residuals, joining, staying, scores = scratch
    r, first = len(rows), pick(rng, len(known))
    joining.fill(np.nan)  # NaN marks a component whose root is out of date.
    for visit in range(min(len(known), _MOST_ROWS)):
        i = (first + visit) % len(known)
        home = allocations[i]
        if counts[home] == 1 or known[i] >= 0:
            continue
        for place, k in enumerate(filled):
            n = counts[k]
            if math.isnan(joining[k]):
                log_rate = inverse_root(rates[k], roots[k])
                joining[k] = _log_constant(n, r, c0, prior_odds) - log_rate / 2
                staying[k] = _log_constant(n - 1, r, c0, prior_odds) - log_rate / 2
            for j in range(r):
                residuals[k, j] = rows[j, i] - means[k, j]
            distance = squared_length(roots[k], residuals[k]) / 2
            if k == home:
                shrunk = max(1 - distance, 1e-300)
                scores[place] = staying[k] + (c0 + (n - 1) / 2) * math.log(shrunk)
            else:
                scores[place] = joining[k] - (c0 + (n + 1) / 2) * math.log(1 + distance)
            scores[place] += other[place, i] if other.size else 0.0
        chosen = np.int64(filled[categorical(rng, scores)])
        if chosen != home:
            add_outer(residuals[home], -0.5, rates[home])
            add_outer(residuals[chosen], 0.5, rates[chosen])
            counts[home] -= 1
            counts[chosen] += 1
            allocations[i], joining[home], joining[chosen] = chosen, np.nan, np.nan


@kernel
def reallocate_collapsed(
    random: Random,
    partition: Partition,
    data: Rows,
    weights: SharedWeights,
    components: Components,
    stats: Statistics,
    hyper: Hyperparameters,
    other: Scores,
) -> None:
    """Move rows among the filled components, which stay filled, by their Student-t predictives.

    The ``other`` table has no columns if there are no other blocks. The statistics, weights and
    precisions must be renewed afterwards.
    """
    counts, means, (K, r) = stats.counts, components.means, components.means.shape
    scale, rates = square(hyper.scale_root), np.empty((K, r, r))
    filled, place = np.empty(count_true(counts), np.uint32), 0
    for k, n in enumerate(counts):
        if n:
            posterior_rate(
                scale,
                float(n),
                stats.centroids[k],
                stats.scatters[k],
                means[k],
                rates[k],
            )
            filled[place], place = k, place + 1
    scratch = np.empty((K, r, r)), np.empty((K, r)), np.empty(K), np.empty(K), np.empty(len(filled))
    rows = data.values, partition.known, partition.allocations, other.table
    _scan(
        random.rng,
        rows,
        (filled, counts, means, rates),
        scratch,
        hyper.c0[0],
        log_odds_of_joining(weights, partition.n_rows),
    )
