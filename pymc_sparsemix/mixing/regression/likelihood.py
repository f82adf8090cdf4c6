"""The weights of every pattern, and the probability that they give the allocations."""

import numpy as np

from pymc_sparsemix.mixing.regression.state import Coefficients, Patterns, Table
from pymc_sparsemix.numerics.exponential import exp, log
from pymc_sparsemix.numerics.jit import helper, inlined, kernel, leaf
from pymc_sparsemix.numerics.lanes import (
    WIDTH,
    Lanes,
    gather,
    load,
    maximum,
    spread,
    spread_entry,
    store,
    total,
)
from pymc_sparsemix.numerics.linalg import Floats, Integers, copy
from pymc_sparsemix.sampler.allocations import NEGLIGIBLE
from pymc_sparsemix.sampler.partition import Partition, Scores

CHUNK = 512  # patterns that are treated together, while they lie in the processor's cache


@inlined
def tile_logits(
    terms: Floats, group: Integers, slopes: Floats, effects: Floats, k: int, start: int
) -> Lanes:
    """Compute x'β_k + γ_kg for a tile of patterns."""
    logits = gather(effects, k, 0, group, 0, start) if effects.shape[1] else spread(0.0)
    for j in range(slopes.shape[1]):
        logits = logits + spread_entry(slopes, k, j) * load(terms, 1 + j, start)
    return logits


@helper
def _largest_logit(patterns: Patterns, coefficients: Coefficients, k: int) -> float:
    """Bound |x'β_k + γ_kg| over all patterns."""
    bound = 0.0
    for effect in coefficients.effects[k]:
        bound = max(bound, abs(effect))
    for j, slope in enumerate(coefficients.slopes[k]):
        bound += abs(slope) * patterns.reach[1 + j]
    return bound


@helper
def _list_empty(patterns: Patterns, coefficients: Coefficients, table: Table) -> None:
    """After the filled components, list those whose weight is not negligible for every pattern."""
    logs, floor = coefficients.logs, -np.inf
    for k in range(len(logs)):
        floor = max(floor, logs[k] - _largest_logit(patterns, coefficients, k) - NEGLIGIBLE)
    n_lines = table.n_filled[0]
    for k in range(len(logs)):
        is_wanted = logs[k] + _largest_logit(patterns, coefficients, k) > floor
        for line in range(table.n_filled[0]):
            is_wanted &= table.order[line] != k
        if is_wanted:
            table.order[n_lines] = k
            n_lines += 1
    table.n_lines[0] = n_lines


@helper
def _list_filled(partition: Partition, table: Table) -> None:
    table.n_filled[0] = 0
    for k, n in enumerate(partition.counts):
        if n:
            table.order[table.n_filled[0]] = k
            table.n_filled[0] += 1


@kernel
def count_units(partition: Partition, patterns: Patterns, table: Table) -> None:
    """List the filled components, and count their units of each pattern."""
    counts, allocations, of_unit = table.counts, partition.allocations, patterns.of_unit
    _list_filled(partition, table)
    lines = np.empty(len(partition.counts), np.int64)
    for line in range(table.n_filled[0]):
        lines[table.order[line]] = line
        counts[line].fill(0.0)
    for i in range(partition.n_rows):
        counts[lines[allocations[i]], of_unit[0, i]] += 1


@kernel
def log_likelihood(patterns: Patterns, coefficients: Coefficients, table: Table) -> float:
    """Fill in the table's weights, and give log Pr(S) of the units that it has counted."""
    _list_empty(patterns, coefficients, table)
    terms, group, sizes = patterns.terms, patterns.group, patterns.sizes
    logs, slopes, effects = coefficients.logs, coefficients.slopes, coefficients.effects
    order, counts, weights, log_totals = table.order, table.counts, table.weights, table.log_totals
    n_filled, n_lines, result = table.n_filled[0], table.n_lines[0], spread(0.0)
    for start in range(0, patterns.n, WIDTH):
        best, mass = spread(-np.inf), spread(0.0)
        for line in range(n_lines):
            k = order[line]
            logits = spread(logs[k]) + tile_logits(terms, group, slopes, effects, k, start)
            store(weights, line, start, logits)
            best = maximum(best, logits)
            if line < n_filled:
                result = result + logits * load(counts, line, start)
        for line in range(n_lines):
            odds = exp(maximum(load(weights, line, start) - best, spread(-4 * NEGLIGIBLE)))
            store(weights, line, start, odds)
            mass = mass + odds
        reciprocal = spread(1.0) / mass
        for line in range(n_lines):
            store(weights, line, start, load(weights, line, start) * reciprocal)
        log_total = best + log(mass)
        store(log_totals, 0, start, log_total)
        result = result - log_total * load(sizes, 0, start)
    return float(total(result))


@kernel
def write_log_weights(
    patterns: Patterns, coefficients: Coefficients, table: Table, chosen: Integers, scores: Floats
) -> None:
    """Set the units' scores to their log weights in the chosen components, up to a constant."""
    terms, group, of_unit, logits = patterns.terms, patterns.group, patterns.of_unit, table.weights
    logs, slopes, effects = coefficients.logs, coefficients.slopes, coefficients.effects
    for start in range(0, patterns.n, WIDTH):
        for line, k in enumerate(chosen):
            own = spread(logs[k]) + tile_logits(terms, group, slopes, effects, k, start)
            store(logits, line, start, own)
    for line in range(len(chosen)):
        for start in range(0, of_unit.shape[1], WIDTH):
            store(scores, line, start, gather(logits, line, 0, of_unit, 0, start))


@kernel
def begin_scores(
    partition: Partition,
    patterns: Patterns,
    coefficients: Coefficients,
    table: Table,
    scores: Scores,
) -> None:
    """List the filled components and those of some weight, and set their scores to log weights."""
    _list_filled(partition, table)
    _list_empty(patterns, coefficients, table)
    scores.n_live[0] = n_live = table.n_lines[0]
    copy(table.order, scores.live)
    write_log_weights(patterns, coefficients, table, table.order[:n_live], scores.table)


@leaf
def weighted_sum(work: Floats, line: int, terms: Floats, j: int, first: int, n: int) -> float:
    """Sum term j over ``n`` patterns from the ``first``, whose weights are a line of ``work``."""
    result = spread(0.0)
    for start in range(0, n, WIDTH):
        result = result + load(work, line, start) * load(terms, j, first + start)
    return float(total(result))


@leaf
def add_squares(work: Floats, terms: Floats, first: int, n: int, out: Floats) -> None:
    """Likewise add Σ w x x' to ``out``. Line 0 of ``work`` has the weights, and line 1 is spare."""
    for a in range(len(terms)):
        for start in range(0, n, WIDTH):
            store(work, 1, start, load(work, 0, start) * load(terms, a, first + start))
        for b in range(a + 1):
            out[a, b] += weighted_sum(work, 1, terms, b, first, n)
            out[b, a] = out[a, b]
