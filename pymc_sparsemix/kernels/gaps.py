"""Rows with missing cells: allocate them by what was seen, then fill in the rest."""

import math

import numpy as np
from numpy.random import Generator

from pymc_sparsemix.kernels.jit import helper, inlined, kernel, leaf
from pymc_sparsemix.kernels.linalg import Flags, Floats, Integers, add_square, cholesky
from pymc_sparsemix.kernels.state import State
from pymc_sparsemix.kernels.variates import categorical

# A score this far below a row's best has a probability under the rounding error of their sum.
_NEGLIGIBLE = 37.0


@helper
def squares(roots: Floats) -> Floats:
    """Turn a stack of roots into the matrices."""
    result = np.zeros(roots.shape)
    for k in range(len(roots)):
        add_square(roots[k], 1.0, result[k])
    return result


@inlined
def list_gaps(gaps: Flags, out: Integers) -> int:
    """List a row's missing features, and count them."""
    n = 0
    for j in range(len(gaps)):
        if gaps[j]:
            out[n] = j
            n += 1
    return n


@leaf
def condition(
    rows: Floats,
    row: int,
    holes: Integers,
    mean: Floats,
    precision: Floats,
    root: Floats,
    residual: Floats,
) -> float:
    """Condition a component on the cells of a row outside ``holes``.

    Afterwards ``residual`` is the row less the mean, with the holes at their conditional mean,
    and ``root`` starts with the root of their conditional precision. Returns what to add to the
    component's peak for the score of the cells seen.
    """
    r, m = len(mean), len(holes)
    for j in range(r):
        residual[j] = rows[j, row] - mean[j]
    for a in range(m):
        residual[holes[a]] = 0.0
        for b in range(a + 1):
            root[a, b] = precision[holes[a], holes[b]]
    cholesky(root, root, m)
    solved = root[r]  # One spare line of the work matrix.
    for a in range(m):
        pull = 0.0
        for j in range(r):
            pull -= precision[holes[a], j] * residual[j]
        for b in range(a):
            pull -= root[a, b] * solved[b]
        solved[a] = pull / root[a, a]
    score = 0.0
    for a in range(m - 1, -1, -1):
        for b in range(a + 1, m):
            solved[a] -= root[b, a] * solved[b]
        solved[a] /= root[a, a]
        residual[holes[a]] = solved[a]
        score -= math.log(root[a, a])
    for i in range(r):
        for j in range(r):
            score -= 0.5 * residual[i] * precision[i, j] * residual[j]
    return score


@kernel
def allocate_gap_rows(s: State) -> None:
    """Allocate rows with gaps by their other cells; `impute` must follow."""
    means, peaks, order, rows, outside = s.means, s.peaks, s.order, s.rows, s.outside
    K, r = means.shape
    precisions, scores, holes = squares(s.roots), np.empty(K), np.empty(r, np.int64)
    root, residual = np.empty((r + 1, r)), np.empty(r)
    # By Hadamard's inequality, no marginal density of a component exceeds this.
    bounds = np.empty(K)
    for k in range(K):
        bounds[k] = s.log_weights[k]
        for j in range(r):
            bounds[k] += max(0.0, math.log(precisions[k, j, j]) / 2)
    for g, i in enumerate(s.gap_rows):
        if s.known[i] >= 0:
            continue
        m, best = list_gaps(s.gaps[g], holes), -np.inf
        for k in order:
            scores[k] = -np.inf
            if len(outside) or bounds[k] > best - _NEGLIGIBLE:
                scores[k] = peaks[k] + (outside[k, i] if len(outside) else 0.0)
                scores[k] += condition(rows, i, holes[:m], means[k], precisions[k], root, residual)
                best = max(best, scores[k])
        s.allocations[i] = categorical(s.rng, scores)


@helper
def fill_gaps(
    rng: Generator,
    rows: Floats,
    gap_rows: Integers,
    gaps: Flags,
    allocations: Integers,
    means: Floats,
    precisions: Floats,
) -> None:
    """Draw the missing cells from their component's normal, given the rest of the row."""
    r = len(rows)
    holes, noise = np.empty(r, np.int64), np.empty(r)
    root, residual = np.empty((r + 1, r)), np.empty(r)
    for g, i in enumerate(gap_rows):
        k, m = allocations[i], list_gaps(gaps[g], holes)
        condition(rows, i, holes[:m], means[k], precisions[k], root, residual)
        for a in range(m - 1, -1, -1):
            noise[a] = rng.standard_normal()
            for b in range(a + 1, m):
                noise[a] -= root[b, a] * noise[b]
            noise[a] /= root[a, a]
            rows[holes[a], i] = means[k, holes[a]] + residual[holes[a]] + noise[a]


@kernel
def impute(s: State) -> None:
    """Draw the chain's missing cells."""
    fill_gaps(s.rng, s.rows, s.gap_rows, s.gaps, s.allocations, s.means, squares(s.roots))
