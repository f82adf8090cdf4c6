"""The compiled form of the Student-t density, in terms of δ, a row's squared distance."""

import math

import numpy as np

from pymc_sparsemix.families.gaussian.gaps import condition, list_gaps
from pymc_sparsemix.families.gaussian.precisions import squares
from pymc_sparsemix.families.gaussian.scores import (
    LOG_ROOT_2PI,
    prepare_component,
    read_tile,
    tile_scores,
)
from pymc_sparsemix.families.gaussian.state import Rows
from pymc_sparsemix.numerics.exponential import log
from pymc_sparsemix.numerics.jit import helper, inlined, kernel, leaf
from pymc_sparsemix.numerics.lanes import WIDTH, Lanes, minimum, spread, store
from pymc_sparsemix.numerics.linalg import Floats, squared_length

_FARTHEST = 1e300


@leaf
def log_constant(nu: float, m: int) -> float:
    """Compute by how much the density of ``m`` cells exceeds the normal one at the mean."""
    return math.lgamma((nu + m) / 2) - math.lgamma(nu / 2) - m / 2 * math.log(nu / 2)


@helper
def prepare(means: Floats, roots: Floats) -> tuple[Floats, Floats]:
    """Give the whiteners, and the normal log densities at the means."""
    K, r = means.shape
    whiteners, peaks = np.empty((K, r * (r + 3) // 2)), np.empty(K)
    for k in range(K):
        peaks[k] = prepare_component(-r * LOG_ROOT_2PI, means[k], roots[k], whiteners[k])
    return whiteners, peaks


@inlined
def tile_distances(tile: Floats, whiteners: Floats, k: int) -> Lanes:
    """Compute δ for a tile of rows."""
    return minimum(tile_scores(tile, whiteners, k, 0.0) * spread(-2.0), spread(_FARTHEST))


@inlined
def tile_densities(distances: Lanes, top: float, nu: float, r: int) -> Lanes:
    """Turn δ into the log density, which is ``top`` at the mean."""
    return spread(top) - spread((nu + r) / 2) * log(spread(1.0) + distances * spread(1 / nu))


@kernel
def fill_table(data: Rows, means: Floats, roots: Floats, nu: float, table: Floats) -> None:
    """Write the log density of each row's seen cells to (K, N padded); with ``nu`` = 0, their δ."""
    rows, (K, r), (whiteners, peaks) = data.values, means.shape, prepare(means, roots)
    tile, constant = np.empty((r, WIDTH)), log_constant(nu, r) if nu else 0.0
    for start in range(0, rows.shape[1], WIDTH):
        read_tile(rows, start, tile)
        for k in range(K):
            found = tile_distances(tile, whiteners, k)
            store(
                table, k, start, tile_densities(found, peaks[k] + constant, nu, r) if nu else found
            )
    precisions, gaps = squares(roots), data.gaps
    holes, root, residual = np.empty(r, np.int64), np.empty((r + 1, r)), np.empty(r)
    for g, i in enumerate(data.gap_rows):
        m = list_gaps(gaps[g], holes)
        constant = log_constant(nu, r - m) if nu else 0.0
        for k in range(K):
            height = condition(rows, i, holes[:m], means[k], precisions[k], root, residual)
            table[k, i] = squared_length(roots[k], residual)
            if nu:
                fall = (nu + r - m) / 2 * math.log1p(table[k, i] / nu)
                table[k, i] = peaks[k] - height + constant - fall
