"""The compiled form of the density: a component's score for a tile of rows.

A normal is a Student-t of infinite ν. Under a finite one, scores lack the constant that depends
only on ν and on the number of cells seen.
"""

import math

import numpy as np

from pymc_sparsemix.families.gaussian.state import Components, Rows, nu_of
from pymc_sparsemix.numerics.exponential import log
from pymc_sparsemix.numerics.jit import helper, inlined, kernel, leaf
from pymc_sparsemix.numerics.lanes import (
    WIDTH,
    Lanes,
    load,
    minimum,
    spread,
    spread_entry,
    spread_like,
    store,
)
from pymc_sparsemix.numerics.linalg import Floats, Singles, cholesky, copy, log_determinant
from pymc_sparsemix.numerics.special import LOG_ROOT_2PI
from pymc_sparsemix.sampler.partition import Scores

Reals = Floats | Singles
_FARTHEST = 1e300


@leaf
def prepare_component(log_weight: float, mean: Floats, root: Floats, whitener: Floats) -> float:
    """Compute the score at the component's own mean, and fill in its ``whitener``.

    That is the affine map whose squared length the score falls by. It lists, coordinate after
    coordinate, the constant and then the factors of that feature and all later ones.
    """
    r, at = len(mean), 0
    for j in range(r):
        whitener[at] = 0.0
        for i in range(j, r):
            factor = root[i, j] * math.sqrt(0.5)
            whitener[at] -= factor * mean[i]
            whitener[at + 1 + i - j] = factor
        at += 1 + r - j
    return log_weight + log_determinant(root) / 2


@helper
def prepare_all(means: Floats, roots: Floats) -> tuple[Floats, Floats]:
    """Give the whiteners, and the normal log densities at the means."""
    K, r = means.shape
    whiteners, peaks = np.empty((K, r * (r + 3) // 2)), np.empty(K)
    for k in range(K):
        peaks[k] = prepare_component(-r * LOG_ROOT_2PI, means[k], roots[k], whiteners[k])
    return whiteners, peaks


@inlined
def read_tile(rows: Floats, start: int, tile: Floats) -> None:
    """Copy a tile's features, which lie far apart, side by side."""
    for j in range(len(rows)):
        store(tile, j, 0, load(rows, j, start))


@inlined
def any_tile_scores(scores: Lanes, tile: Reals, whiteners: Reals, k: int, r: int) -> Lanes:
    """Subtract from ``scores`` the squared lengths of a tile's rows, whitened for component k."""
    a = 0
    for pair in range(r // 2):  # Two coordinates at a time share their loads.
        j = 2 * pair
        b = a + 1 + r - j
        first = spread_entry(whiteners, k, a) + spread_entry(whiteners, k, a + 1) * load(tile, j, 0)
        second = spread_entry(whiteners, k, b)
        for i in range(1, r - j):
            values = load(tile, j + i, 0)
            first = first + spread_entry(whiteners, k, a + 1 + i) * values
            second = second + spread_entry(whiteners, k, b + i) * values
        scores, a = scores - first * first - second * second, b + r - j
    if r % 2:
        last = spread_entry(whiteners, k, a + 1) * load(tile, r - 1, 0)
        last = last + spread_entry(whiteners, k, a)
        scores = scores - last * last
    return scores


@inlined
def tile_scores(tile: Reals, whiteners: Reals, k: int, peak: float) -> Lanes:
    """Score a tile. For few features the loops would cost the most, so a constant unrolls them."""
    r, top = len(tile), spread_like(load(tile, 0, 0), peak)
    if r == 2:
        return any_tile_scores(top, tile, whiteners, k, 2)
    if r == 3:
        return any_tile_scores(top, tile, whiteners, k, 3)
    if r == 4:
        return any_tile_scores(top, tile, whiteners, k, 4)
    return any_tile_scores(top, tile, whiteners, k, r)


@inlined
def squared_distances(falls: Lanes) -> Lanes:
    """Turn the scores of a normal with its peak at 0 into the rows' squared distances δ."""
    return minimum(falls * spread(-2.0), spread(_FARTHEST))


@inlined
def with_tails(falls: Lanes, nu: float, seen: Lanes) -> Lanes:
    """Turn them into those of a Student-t, for rows of which so many cells were ``seen``."""
    if nu == np.inf:
        return falls
    power = (spread(nu) + seen) * spread(-0.5)
    return power * log(spread(1.0) + squared_distances(falls) * spread(1 / nu))


@kernel
def add_row_scores(rows: Floats, means: Floats, roots: Floats, nu: float, table: Floats) -> None:
    """Add log t(y_i; ν, μ_k, Σ_k) to ``table`` (K, N padded), for rows (r, N padded)."""
    K, r = means.shape
    whiteners, peaks = prepare_all(means, roots)
    tile = np.empty((r, WIDTH))
    for start in range(0, rows.shape[1], WIDTH):
        read_tile(rows, start, tile)
        for k in range(K):
            falls = with_tails(any_tile_scores(spread(0.0), tile, whiteners, k, r), nu, spread(r))
            store(table, k, start, load(table, k, start) + spread(peaks[k]) + falls)


@kernel
def add_live_scores(data: Rows, components: Components, scores: Scores) -> None:
    """Do the same for the live components of step 2, where no row has a gap."""
    n_live, r = scores.n_live[0], len(data.values)
    means, roots = np.empty((n_live, r)), np.empty((n_live, r, r))
    for place in range(n_live):
        copy(components.means[scores.live[place]], means[place])
        copy(components.roots[scores.live[place]], roots[place])
    add_row_scores(data.values, means, roots, nu_of(components), scores.table)


@kernel
def take_roots(matrices: Floats) -> None:
    """Replace each of a stack of matrices by its root, even where rounding makes one singular."""
    for k in range(len(matrices)):
        cholesky(matrices[k], matrices[k], matrices.shape[1])
