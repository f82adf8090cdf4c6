"""Rows with missing cells: score them by what was seen, allocate them, and fill in the rest.

The density of the cells seen is that of the whole row, with the gaps at their conditional mean,
over the conditional density of the gaps there.
"""

import math

import numpy as np
from numpy.random import Generator

from pymc_sparsemix.families.gaussian.precisions import squares
from pymc_sparsemix.families.gaussian.scores import (
    any_tile_scores,
    prepare_all,
    with_tails,
)
from pymc_sparsemix.families.gaussian.state import Components, Rows, nu_of
from pymc_sparsemix.mixing.conditionals import SharedWeights
from pymc_sparsemix.numerics.jit import helper, inlined, kernel, leaf
from pymc_sparsemix.numerics.lanes import WIDTH, Lanes, load, padded, spread, store
from pymc_sparsemix.numerics.linalg import (
    Flags,
    Floats,
    Integers,
    cholesky,
    solve_by_root,
    solve_by_transposed_root,
    squared_length,
)
from pymc_sparsemix.numerics.special import LOG_ROOT_2PI
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.numerics.variates import categorical
from pymc_sparsemix.sampler.partition import Partition

# A score this far below a row's best has a probability under the rounding error of their sum.
_NEGLIGIBLE = 37.0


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
    and ``root`` starts with the root of their conditional precision. Returns the logarithm of
    their conditional density there.
    """
    r, m = len(mean), len(holes)
    for j in range(r):
        residual[j] = rows[j, row] - mean[j]
    for a in range(m):
        residual[holes[a]] = 0.0
        for b in range(a + 1):
            root[a, b] = precision[holes[a], holes[b]]
    cholesky(root, root, m)
    pulls = root[r, :m]  # One spare row of the work matrix.
    for a in range(m):
        pull = 0.0
        for j in range(r):
            pull -= precision[holes[a], j] * residual[j]
        pulls[a] = pull
    solve_by_root(root, pulls)
    solve_by_transposed_root(root, pulls)
    log_height = -m * LOG_ROOT_2PI
    for a in range(m):
        residual[holes[a]] = pulls[a]
        log_height += math.log(root[a, a])
    return log_height


@helper
def _score_tile(
    data: Rows, start: int, mean: Floats, precision: Floats, whitener: Floats, nu: float
) -> Lanes:
    """Score a tile of the rows with gaps, for a component whose peak in all features is 0."""
    rows, gap_rows, gaps, r = data.values, data.gap_rows, data.gaps, len(mean)
    holes, root, residual = np.empty(r, np.int64), np.empty((r + 1, r)), np.empty(r)
    tile = np.zeros((r + 2, WIDTH))  # The residuals, the gaps' heights, and the cells seen.
    for lane in range(min(WIDTH, len(gap_rows) - start)):
        m, row = list_gaps(gaps[start + lane], holes), gap_rows[start + lane]
        tile[r, lane] = condition(rows, row, holes[:m], mean, precision, root, residual)
        tile[r + 1, lane] = r - m
        for j in range(r):
            tile[j, lane] = residual[j]
    falls = any_tile_scores(spread(0.0), tile, whitener, 0, r)
    return with_tails(falls, nu, load(tile, r + 1, 0)) - load(tile, r, 0)


@kernel
def score_gap_rows(
    data: Rows, offsets: Floats, means: Floats, roots: Floats, nu: float, margin: float
) -> Floats:
    """Give the log density (K, gap rows padded) of the cells seen, plus each component's offset.

    Scores that lie more than the ``margin`` below their row's best may be given as -inf.
    """
    (K, r), n = means.shape, len(data.gap_rows)
    table, bests = np.empty((K, padded(n))), np.empty(n)
    precisions = squares(roots)
    whiteners, peaks = prepare_all(np.zeros((K, r)), roots)
    bests.fill(-np.inf)
    heaviest = 0
    for k in range(K):
        heaviest = k if offsets[k] > offsets[heaviest] else heaviest
    for turn in range(K):
        k = (heaviest + turn) % K
        bound = offsets[k]  # By Hadamard's inequality, no marginal density adds more than this:
        for j in range(r):
            bound += max(0.0, math.log(precisions[k, j, j]) / 2)
        for start in range(0, n, WIDTH):
            end, needed = min(start + WIDTH, n), False
            for g in range(start, end):
                needed |= not bound < bests[g] - margin
            store(table, k, start, spread(-np.inf))
            if needed:
                scores = _score_tile(data, start, means[k], precisions[k], whiteners[k:], nu)
                store(table, k, start, spread(offsets[k] + peaks[k]) + scores)
                for g in range(start, end):
                    bests[g] = max(bests[g], table[k, g])
    return table


@kernel
def allocate_gap_rows(
    random: Random,
    partition: Partition,
    data: Rows,
    weights: SharedWeights,
    components: Components,
) -> None:
    """Allocate rows with gaps by their other cells; `impute` must follow."""
    K, nu = len(weights.logs), nu_of(components)
    table = score_gap_rows(data, weights.logs, components.means, components.roots, nu, _NEGLIGIBLE)
    scores = np.empty(K)
    for g, i in enumerate(data.gap_rows):
        if partition.known[i] < 0:
            for k in range(K):
                scores[k] = table[k, g]
            partition.allocations[i] = categorical(random.rng, scores)


@kernel
def fill_gaps(
    rng: Generator, data: Rows, allocations: Integers, means: Floats, roots: Floats, nu: float
) -> None:
    """Draw the missing cells from their component's normal, given the rest of the row.

    With a finite ``nu`` it is a Student-t, whose factor is drawn first, given the seen cells.
    """
    rows, gaps, precisions, r = data.values, data.gaps, squares(roots), len(data.values)
    holes, noise = np.empty(r, np.int64), np.empty(r)
    root, residual = np.empty((r + 1, r)), np.empty(r)
    for g, i in enumerate(data.gap_rows):
        k, m, width = allocations[i], list_gaps(gaps[g], holes), 1.0
        condition(rows, i, holes[:m], means[k], precisions[k], root, residual)
        if nu < np.inf:
            rate = (nu + squared_length(roots[k], residual)) / 2
            width = math.sqrt(rate / max(rng.standard_gamma((nu + r - m) / 2), 1e-100))
        for a in range(m):
            noise[a] = width * rng.standard_normal()
        solve_by_transposed_root(root, noise[:m])
        for a, j in enumerate(holes[:m]):
            rows[j, i] = means[k, j] + residual[j] + noise[a]


@kernel
def impute(random: Random, data: Rows, partition: Partition, components: Components) -> None:
    """Draw the chain's missing cells."""
    nu = nu_of(components)
    fill_gaps(random.rng, data, partition.allocations, components.means, components.roots, nu)
