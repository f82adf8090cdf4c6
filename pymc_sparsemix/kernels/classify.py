"""Score rows under given parameters, outside the sampler."""

import math

import numpy as np
from numpy.random import Generator

from pymc_sparsemix.kernels.exponential import exp
from pymc_sparsemix.kernels.gaps import condition, fill_gaps, list_gaps
from pymc_sparsemix.kernels.jit import kernel
from pymc_sparsemix.kernels.lanes import WIDTH, load, maximum, spread, store
from pymc_sparsemix.kernels.linalg import Flags, Floats, Integers, cholesky
from pymc_sparsemix.kernels.scores import prepare_component, read_tile, tile_scores

_LOG_ROOT_2PI = math.log(2 * math.pi) / 2


@kernel
def score_rows(
    rows: Floats, log_weights: Floats, means: Floats, precisions: Floats, blur: Floats, out: Floats
) -> Floats:
    """Write log η_k + log N(y_i; μ_k, Σ_k) to ``out`` (K, N padded), and return the peaks."""
    K, r = means.shape
    root, whiteners = np.empty((r, r)), np.empty((K, r * (r + 3) // 2))
    peaks, tile = np.empty(K), np.empty((r, WIDTH))
    for k in range(K):
        cholesky(precisions[k], root, r)
        peaks[k] = prepare_component(log_weights[k], means[k], root, blur, whiteners[k])
        peaks[k] -= r * _LOG_ROOT_2PI
    for start in range(0, rows.shape[1], WIDTH):
        read_tile(rows, start, tile)
        for k in range(K):
            store(out, k, start, tile_scores(tile, whiteners, k, peaks[k]))
    return peaks


@kernel
def score_gap_rows(
    rows: Floats,
    gap_rows: Integers,
    gaps: Flags,
    peaks: Floats,
    means: Floats,
    precisions: Floats,
    out: Floats,
) -> None:
    """Overwrite the scores of rows with gaps by those of their other cells."""
    r = len(rows)
    holes, root, residual = np.empty(r, np.int64), np.empty((r + 1, r)), np.empty(r)
    for g, i in enumerate(gap_rows):
        m = list_gaps(gaps[g], holes)
        for k in range(len(means)):
            seen = condition(rows, i, holes[:m], means[k], precisions[k], root, residual)
            out[k, i] = peaks[k] + seen + m * _LOG_ROOT_2PI


@kernel
def exponentiate(scores: Floats, bests: Floats) -> None:
    """Replace scores by exp(score - best of the row); ``bests`` (1, N padded) gets the latter."""
    for start in range(0, scores.shape[1], WIDTH):
        best = spread(-np.inf)
        for k in range(len(scores)):
            best = maximum(best, load(scores, k, start))
        for k in range(len(scores)):
            store(scores, k, start, exp(load(scores, k, start) - best))
        store(bests, 0, start, best)


@kernel
def impute_rows(
    rng: Generator,
    rows: Floats,
    gap_rows: Integers,
    gaps: Flags,
    allocations: Integers,
    means: Floats,
    precisions: Floats,
) -> None:
    """Call `fill_gaps` from Python."""
    fill_gaps(rng, rows, gap_rows, gaps, allocations, means, precisions)
