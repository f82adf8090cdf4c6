"""Integrate latent rows out against their `messages`, a tile of rows at a time.

Integrals lack their constant in the rows' factors.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_sparsemix.coupling.latent.messages import Messages
from pymc_sparsemix.families.gaussian.means import solve_normal
from pymc_sparsemix.families.gaussian.state import SPAN
from pymc_sparsemix.numerics.exponential import log
from pymc_sparsemix.numerics.jit import helper, inlined, kernel, leaf
from pymc_sparsemix.numerics.lanes import (
    WIDTH,
    Lanes,
    load,
    maximum,
    spread,
    square_root,
    store,
    total,
)
from pymc_sparsemix.numerics.linalg import Floats, Integers, cholesky, copy, log_determinant


class Groups(NamedTuple):
    """The messages, group after group. Each is filled up to whole tiles with flat ones."""

    table: Floats  # (r² + r + 1, tiles × WIDTH): H, h and the factors
    starts: Integers  # (groups + 1,)


@kernel
def group(given: Messages, labels: Integers, n_groups: int) -> Groups:
    """Group the rows by their labels, and leave out those that have none of the first so many."""
    (H, h, factors), (r, n), starts = given, given.h.shape, np.zeros(n_groups + 1, np.int64)
    for i in range(n):
        if 0 <= labels[i] < n_groups:
            starts[labels[i] + 1] += 1
    for k in range(n_groups):
        starts[k + 1] = starts[k] + (starts[k + 1] + WIDTH - 1) // WIDTH * WIDTH
    table, ends = np.zeros((r * r + r + 1, starts[-1])), starts.copy()
    table[-1].fill(1.0)
    for i in range(n):
        if 0 <= labels[i] < n_groups:
            at = np.uint64(ends[labels[i]])
            ends[labels[i]] += 1
            table[r * r + r, at] = factors[i]
            for a in range(r):
                table[r * r + a, at] = h[a, i]
                for b in range(r):
                    table[a * r + b, at] = H[a, b, i]
    return Groups(table, starts)


@helper
def in_one_group(given: Messages) -> Groups:
    """Keep the rows in their order."""
    return group(given, np.zeros(len(given.factors), np.int16), 1)


@inlined
def _factor(table: Floats, start: int, precision: Floats, roots: Floats) -> Lanes:
    """Find the roots (r², WIDTH) of a tile's P, with diagonals inverted; give -log |P| / 2."""
    r, logs, product = len(precision), spread(0.0), spread(1.0)
    factors = load(table, r * r + r, start)
    for a in range(r):
        for b in range(a + 1):
            entry = whole = factors * spread(precision[a, b]) + load(table, a * r + b, start)
            for c in range(b):
                entry = entry - load(roots, a * r + c, 0) * load(roots, b * r + c, 0)
            if b < a:
                store(roots, a * r + b, 0, entry * load(roots, b * r + b, 0))
            else:
                inverse = spread(1.0) / square_root(maximum(entry, spread(1e-15) * whole))
                store(roots, a * r + a, 0, inverse)
                product = product * inverse
        if a % 8 == 7 or a == r - 1:  # Few logarithms, and yet no underflow.
            logs, product = logs + log(product), spread(1.0)
    return logs


@inlined
def _forward(roots: Floats, source: Floats, first: int, start: int, out: Floats) -> Lanes:
    """Solve by the roots for r lines of the ``source``, and give the results' squared lengths."""
    r, squares = len(out), spread(0.0)
    for a in range(r):
        entry = load(source, first + a, start)
        for b in range(a):
            entry = entry - load(roots, a * r + b, 0) * load(out, b, 0)
        entry = entry * load(roots, a * r + a, 0)
        store(out, a, 0, entry)
        squares = squares + entry * entry
    return squares


@leaf
def _log_size(precision: Floats, work: Floats) -> float:
    cholesky(precision, work, len(work))
    return log_determinant(work) / 2


@kernel
def add_scores(
    rows: Groups, means: Floats, precisions: Floats, chosen: Integers, out: Floats
) -> None:
    """Add log ∫ N(y; μ_k, inv(Q_k)) m_i(y) dy to ``out`` (chosen component, row), for one group."""
    table, r = rows.table, means.shape[1]
    roots, slopes, work = np.empty((r * r, WIDTH)), np.empty((r, WIDTH)), np.empty((r, r))
    for place, k in enumerate(chosen):
        mean, precision = means[k], precisions[k]
        height = _log_size(precision, work)
        for start in range(0, table.shape[1], WIDTH):
            twice = spread(0.0)  # the log message at the mean
            for a in range(r):
                slope = h = load(table, r * r + a, start)
                for b in range(r):
                    slope = slope - load(table, a * r + b, start) * spread(mean[b])
                store(slopes, a, 0, slope)
                twice = twice + (h + slope) * spread(mean[a])
            scores = _factor(table, start, precision, roots) + spread(height)
            scores = scores + spread(0.5) * (twice + _forward(roots, slopes, 0, 0, slopes))
            store(out, place, start, load(out, place, start) + scores)


@leaf
def _add_up(
    table: Floats,
    first: int,
    last: int,
    precision: Floats,
    roots: Floats,
    vector: Floats,
    sums: Floats,
) -> float:
    """Add up u inv(P) H by columns and then u inv(P) h; give Σ (h'inv(P) h - log |P|) / 2."""
    r, logs = len(precision), spread(0.0)
    sums.fill(0.0)
    for start in range(first, last, WIDTH):
        logs = logs + _factor(table, start, precision, roots)
        for j in range(r + 1):
            squares = _forward(roots, table, j * r, start, vector)
            if j == r:
                logs = logs + spread(0.5) * squares
            for done in range(r):
                a = r - 1 - done
                entry = load(vector, a, 0)
                for b in range(a + 1, r):
                    entry = entry - load(roots, b * r + a, 0) * load(vector, b, 0)
                entry = entry * load(roots, a * r + a, 0)
                store(vector, a, 0, entry)
                entry = entry * load(table, r * r + r, start)
                store(sums, j * r + a, 0, load(sums, j * r + a, 0) + entry)
    for line in range(len(sums)):
        sums[line, 0] = total(load(sums, line, 0))
    return float(total(logs))


@kernel
def absorb(
    rows: Groups, precisions: Floats, center: Floats, shrinkage: Floats
) -> tuple[Floats, Floats, Floats]:
    """Integrate out each component's group of rows, and then its mean under the prior b0 and λ.

    Returns each component's log evidence, the conditional mean of μ, and a root of its covariance.
    """
    (table, starts), K, r = rows, len(precisions), len(center)
    evidence, means, roots = np.zeros(K), np.zeros((K, r)), np.zeros((K, r, r))
    scratch, pull, work = np.empty((2 * r * r + 2 * r, WIDTH)), np.empty(r), np.empty((r, r))
    factors, vector, sums = scratch[: r * r], scratch[r * r : r * r + r], scratch[r * r + r :]
    log_prior = 0.0  # the mean's prior density at 0
    for a in range(r):
        variance = SPAN**2 * shrinkage[a]
        log_prior -= (center[a] ** 2 / variance + math.log(variance)) / 2
    for k in range(K):
        if starts[k] == starts[k + 1]:
            for a in range(r):
                means[k, a], roots[k, a, a] = center[a], SPAN * math.sqrt(shrinkage[a])
            continue
        precision = precisions[k]
        evidence[k] = _add_up(table, starts[k], starts[k + 1], precision, factors, vector, sums)
        evidence[k] += (starts[k + 1] - starts[k]) * _log_size(precision, work) + log_prior
        for a in range(r):
            pull[a] = center[a] / (SPAN**2 * shrinkage[a])
            for b in range(r):
                pull[a] += precision[a, b] * sums[r * r + b, 0]
                work[a, b] = (a == b) / (SPAN**2 * shrinkage[a])
                for c in range(r):
                    work[a, b] += precision[a, c] * sums[b * r + c, 0]
        copy(pull, means[k])
        evidence[k] -= solve_normal(work, means[k], roots[k]) / 2
        for a in range(r):
            evidence[k] += pull[a] * means[k, a] / 2
    return evidence, means, roots
