"""A component's score log η_k + log N(y; μ_k, Σ_k), less the constant in 2π, for a tile of rows."""

import math

from pymc_sparsemix.kernels.jit import inlined, leaf
from pymc_sparsemix.kernels.lanes import Lanes, load, spread_entry, spread_like, store
from pymc_sparsemix.kernels.linalg import Floats, Singles, log_determinant

Reals = Floats | Singles


@leaf
def prepare_component(
    log_weight: float, mean: Floats, root: Floats, blur: Floats, whitener: Floats
) -> float:
    """Compute the score at the component's own mean, and fill in its ``whitener``.

    That is the affine map whose squared length the score falls by. It lists, coordinate after
    coordinate, the constant and then the factors of that feature and all later ones.
    """
    r, penalty, at = len(mean), 0.0, 0
    for j in range(r):
        whitener[at] = 0.0
        for i in range(j, r):
            factor = root[i, j] * math.sqrt(0.5)
            whitener[at] -= factor * mean[i]
            whitener[at + 1 + i - j] = factor
            penalty += blur[i] * factor**2
        at += 1 + r - j
    return log_weight + log_determinant(root) / 2 - penalty


@inlined
def read_tile(rows: Floats, start: int, tile: Floats) -> None:
    """Copy a tile's features, which lie far apart, side by side."""
    for j in range(len(rows)):
        store(tile, j, 0, load(rows, j, start))


@inlined
def _subtract_squares(scores: Lanes, tile: Reals, whiteners: Reals, k: int, r: int) -> Lanes:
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
        return _subtract_squares(top, tile, whiteners, k, 2)
    if r == 3:
        return _subtract_squares(top, tile, whiteners, k, 3)
    if r == 4:
        return _subtract_squares(top, tile, whiteners, k, 4)
    return _subtract_squares(top, tile, whiteners, k, r)
