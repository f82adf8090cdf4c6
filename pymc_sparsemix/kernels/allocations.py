"""Step 2: Pr(S_i = k) ∝ η_k N(y_i; μ_k, Σ_k), for a tile of rows at a time.

Each row inverts its distribution function at a uniform. A first try takes rough exponentials and
only an upper bound of the lightest components. If no row of a tile falls within their error of a
boundary, that gives the exact answer. Otherwise the tile is done in full, at the same uniforms.
"""

import math

import numpy as np

from pymc_sparsemix.kernels.exponential import ROUGH_ERROR, ROUGH_LIMIT, exp, rough_exp
from pymc_sparsemix.kernels.jit import inlined, kernel
from pymc_sparsemix.kernels.lanes import (
    WIDTH,
    Lanes,
    any_below,
    distance,
    load,
    maximum,
    minimum,
    narrow,
    spread,
    spread_like,
    store,
    store_labels,
    uniforms,
    where_below,
)
from pymc_sparsemix.kernels.linalg import Floats, Integers, Singles
from pymc_sparsemix.kernels.scores import prepare_component, read_tile, tile_scores
from pymc_sparsemix.kernels.state import State

# Components are only bounded while together they have less than this share of every row's mass.
_LIGHT = 0.005
_SINGLE_ROUNDING, _LEAST_MASS = 2.0**-24, math.exp(-ROUGH_LIMIT)
# The lines of `State.ranking`: the components by falling peak, their peaks on a common scale, and
# the most mass from each place on. A last column of zeros ends them.
_LABEL, _PEAK, _TAIL = 0, 1, 2


@kernel
def prepare_allocations(s: State) -> None:
    """Rank the components, bound their mass, and draw the key of the rows' uniforms."""
    order, peaks, ranking, blur, K = s.order, s.peaks, s.ranking, s.blur, len(s.order)
    log_weights, means, roots, whiteners = s.log_weights, s.means, s.roots, s.whiteners
    for k in range(K):
        peaks[k] = prepare_component(log_weights[k], means[k], roots[k], blur, whiteners[k])
        place = k
        while place and peaks[order[place - 1]] < peaks[k]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = k
    shift = min(len(blur) / 2, ROUGH_LIMIT - 20) - peaks[order[0]]  # A typical mass is then near 1.
    for i in range(K - 1, -1, -1):
        ranking[_LABEL, i], ranking[_PEAK, i] = order[i], peaks[order[i]] + shift
        most = math.exp(ranking[_PEAK, i]) if ranking[_PEAK, i] > -ROUGH_LIMIT else _LEAST_MASS
        ranking[_TAIL, i] = ranking[_TAIL, i + 1] + most
    high, low = np.uint64(s.rng.random() * 2.0**32), np.uint64(s.rng.random() * 2.0**32)
    s.key = (high << np.uint64(32)) | low


@inlined
def _invert(target: Lanes, sums: Floats | Singles, ranking: Floats, n: int) -> tuple[Lanes, Lanes]:
    """Find where the first ``n`` running sums reach the target, and how near one comes to it."""
    label, room = spread_like(target, ranking[_LABEL, 0]), distance(load(sums, n - 1, 0), target)
    for i in range(1, n):
        before = load(sums, i - 1, 0)
        label = where_below(before, target, spread_like(target, ranking[_LABEL, i]), label)
        room = minimum(distance(before, target), room)
    return label, room


@inlined
def _draw_roughly(
    chance: Lanes, tile: Floats, components: tuple[Integers, Floats, Floats], sums: Singles
) -> tuple[Lanes, bool]:
    """Give the tile's labels, and tell whether they are sure to be right."""
    (order, ranking, whiteners), mass, n = components, spread_like(chance, 0.0), 0
    while n == 0 or any_below(mass, spread_like(mass, ranking[_TAIL, n] / _LIGHT)):
        first, n = n, n + 1
        while ranking[_TAIL, n] > _LIGHT:  # Heavy components go together, to overlap their work.
            n += 1
        for i in range(first, n):
            store(sums, i, 0, narrow(tile_scores(tile, whiteners, order[i], ranking[_PEAK, i])))
        for i in range(first, n):
            mass = mass + rough_exp(load(sums, i, 0))
            store(sums, i, 0, mass)
    label, room = _invert(chance * mass, sums, ranking, n)
    share = 2 * (ROUGH_ERROR + (n + 2) * _SINGLE_ROUNDING)  # in a sum, and again in the target
    unseen = ranking[_TAIL, n] + 2 * n * _LEAST_MASS
    return label, not any_below(room, mass * spread_like(mass, share) + spread_like(mass, unseen))


@kernel
def allocate_stripe(s: State, stripe: int) -> None:
    """Draw the allocations of one stripe of rows, after `prepare_allocations`."""
    rows, outside, held, allocations, key = s.rows, s.outside, s.held, s.allocations, s.key
    order, ranking, whiteners, K = s.order, s.ranking, s.whiteners, len(s.order)
    tile, sums = np.empty((len(rows), WIDTH)), np.empty((K, WIDTH))
    singles = np.empty((K, WIDTH), np.float32)
    for start in range(stripe * s.stripe, min((stripe + 1) * s.stripe, s.n_rows), WIDTH):
        read_tile(rows, start, tile)
        chance = uniforms(key, start)
        if not len(outside):
            label, sure = _draw_roughly(narrow(chance), tile, (order, ranking, whiteners), singles)
            if sure:
                store_labels(allocations, start, label, held)
                continue
        best, mass = spread(-np.inf), spread(0.0)
        for i in range(K):
            score = tile_scores(tile, whiteners, order[i], ranking[_PEAK, i])
            if len(outside):
                score = score + load(outside, order[i], start)
            store(sums, i, 0, score)
            best = maximum(best, score)
        for i in range(K):
            mass = mass + exp(load(sums, i, 0) - best)
            store(sums, i, 0, mass)
        store_labels(allocations, start, _invert(chance * mass, sums, ranking, K)[0], held)
