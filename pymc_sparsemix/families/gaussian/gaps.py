"""Rows with missing cells: score them by what was seen, allocate them, and fill in the rest.

The density of the cells seen is that of the whole row, with the gaps at their conditional mean,
over the conditional density of the gaps there.
"""

import math

import numpy as np
from numpy.random import Generator

from pymc_sparsemix.families.gaussian.precisions import squares
from pymc_sparsemix.families.gaussian.scores import LOG_ROOT_2PI, any_tile_scores, prepare_component
from pymc_sparsemix.families.gaussian.state import Components, Rows
from pymc_sparsemix.mixing.conditionals import SharedWeights
from pymc_sparsemix.numerics.jit import helper, inlined, kernel, leaf
from pymc_sparsemix.numerics.lanes import WIDTH, load, spread, store
from pymc_sparsemix.numerics.linalg import (
    Flags,
    Floats,
    Integers,
    cholesky,
    solve_by_root,
    solve_by_transposed_root,
    squared_length,
)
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
    data: Rows,
    start: int,
    mean: Floats,
    precision: Floats,
    whitener: Floats,
    peak: float,
    out: Floats,
) -> None:
    """Score a tile of the rows with gaps, for one component; ``out`` is (1, WIDTH)."""
    rows, gap_rows, gaps, r = data.values, data.gap_rows, data.gaps, len(mean)
    holes, root, residual = np.empty(r, np.int64), np.empty((r + 1, r)), np.empty(r)
    tile = np.zeros((r, WIDTH))
    for lane in range(min(WIDTH, len(gap_rows) - start)):
        m = list_gaps(gaps[start + lane], holes)
        out[0, lane] = peak - condition(
            rows, gap_rows[start + lane], holes[:m], mean, precision, root, residual
        )
        for j in range(r):
            tile[j, lane] = residual[j]
    store(out, 0, 0, any_tile_scores(load(out, 0, 0), tile, whitener, 0, r))


@helper
def _score(
    data: Rows,
    offsets: Floats,
    means: Floats,
    roots: Floats,
    table: Floats,
    skips: bool,
) -> None:
    """Fill ``table`` (K, gap rows padded). It ``skips`` what a draw could never pick."""
    K, r = means.shape
    precisions = squares(roots)
    whitener = np.empty((1, r * (r + 3) // 2))
    origin = np.zeros(r)
    out, bests = np.zeros((1, WIDTH)), np.empty(len(data.gap_rows))
    bests.fill(-np.inf)
    heaviest = 0
    for k in range(K):
        heaviest = k if offsets[k] > offsets[heaviest] else heaviest
    for turn in range(K):
        k = (heaviest + turn) % K
        peak = prepare_component(offsets[k] - r * LOG_ROOT_2PI, origin, roots[k], whitener[0])
        bound = offsets[k]  # By Hadamard's inequality, no marginal density adds more than this:
        for j in range(r):
            bound += max(0.0, math.log(precisions[k, j, j]) / 2)
        for start in range(0, len(bests), WIDTH):
            end, needed = min(start + WIDTH, len(bests)), not skips
            for g in range(start, end):
                needed |= bound > bests[g] - _NEGLIGIBLE
            store(table, k, start, spread(-np.inf))
            if needed:
                _score_tile(data, start, means[k], precisions[k], whitener, peak, out)
                for g in range(start, end):
                    table[k, g] = out[0, g - start]
                    bests[g] = max(bests[g], table[k, g])


@kernel
def score_gap_rows(data: Rows, means: Floats, roots: Floats, table: Floats) -> None:
    """Write the log density of the cells seen to ``table`` (K, gap rows padded)."""
    _score(data, np.zeros(len(means)), means, roots, table, False)


@kernel
def allocate_gap_rows(
    random: Random,
    partition: Partition,
    data: Rows,
    weights: SharedWeights,
    components: Components,
) -> None:
    """Allocate rows with gaps by their other cells; `impute` must follow."""
    K, n = len(weights.logs), len(data.gap_rows)
    table, scores = np.empty((K, (n + WIDTH - 1) // WIDTH * WIDTH)), np.empty(K)
    _score(data, weights.logs, components.means, components.roots, table, True)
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
    fill_gaps(random.rng, data, partition.allocations, components.means, components.roots, np.inf)
