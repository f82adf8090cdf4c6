"""Step 2: Pr(S_i = k) ∝ η_k N(y_i; μ_k, Σ_k), for a tile of rows at a time.

Each row inverts its distribution function at a uniform. A first try works in single precision, with
only an upper bound of the lightest components. If no row of a tile falls within its error of a
boundary, that gives the exact answer. Otherwise the tile is done in full, at the same uniforms.
The bounds of that error are for normal tails, so under a finite ν every tile is done in full.
"""

import math

import numpy as np

from pymc_sparsemix.families.gaussian.scores import (
    prepare_component,
    read_tile,
    tile_scores,
    with_tails,
)
from pymc_sparsemix.families.gaussian.state import Components, Ranking, Rows, Stripes, nu_of
from pymc_sparsemix.mixing.conditionals import SharedWeights
from pymc_sparsemix.numerics.exponential import ROUGH_ERROR, ROUGH_LIMIT, exp, rough_exp
from pymc_sparsemix.numerics.jit import inlined, kernel
from pymc_sparsemix.numerics.lanes import (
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
    square_root,
    store,
    store_labels,
    uniforms,
    where_below,
)
from pymc_sparsemix.numerics.linalg import Floats, Integers, Singles, copy
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.numerics.variates import stream_key
from pymc_sparsemix.sampler.partition import Partition

# Components are only bounded while together they have less than this share of every row's mass.
_LIGHT = 0.005
_NEGLIGIBLE = 50.0  # A score this far below the best is lost in a sum of doubles.
_SINGLE_ROUNDING, _LEAST_MASS = 2.0**-24, math.exp(-ROUGH_LIMIT)
# The rows of `Ranking.table`: the components by falling peak, their peaks on a common scale, the
# most mass from each place on, and the most that any score so far magnifies an error in its terms.
# A last column of zeros ends them.
_LABEL, _PEAK, _TAIL, _GAIN = 0, 1, 2, 3


@kernel
def prepare_allocations(
    random: Random, weights: SharedWeights, ranked: Ranking, components: Components
) -> None:
    """Rank the components, bound their mass, and draw the key of the rows' uniforms."""
    order = ranked.order
    peaks = ranked.peaks
    ranking = ranked.table
    K = len(ranked.order)
    log_weights = weights.logs
    means = components.means
    roots = components.roots
    whiteners = ranked.whiteners
    for k in range(K):
        peaks[k] = prepare_component(log_weights[k], means[k], roots[k], whiteners[k])
        place = k
        while place and peaks[order[place - 1]] < peaks[k]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = k
    shift = (
        min(means.shape[1] / 2, ROUGH_LIMIT - 20) - peaks[order[0]]
    )  # A typical mass is then near 1.
    for i in range(K - 1, -1, -1):
        ranking[_LABEL, i], ranking[_PEAK, i] = order[i], peaks[order[i]] + shift
        most = math.exp(ranking[_PEAK, i]) if ranking[_PEAK, i] > -ROUGH_LIMIT else _LEAST_MASS
        ranking[_TAIL, i] = ranking[_TAIL, i + 1] + most
    slope, size = 2.1 * math.sqrt(ranking[_PEAK, 0] + ROUGH_LIMIT), 0.0  # of a square, with slack
    for i in range(K):
        squares = 0.0
        for factor in whiteners[order[i]]:
            squares += factor * factor
        size = max(size, squares)
        ranking[_GAIN, i] = slope * math.sqrt(size)
    ranked.key[0] = stream_key(random.rng)


@inlined
def _invert(target: Lanes, sums: Floats | Singles, ranking: Floats, n: int) -> tuple[Lanes, Lanes]:
    """Find where the first ``n`` running sums reach the target, and how near one comes to it."""
    label = spread_like(target, ranking[_LABEL, 0])
    room = distance(load(sums, n - 1, 0), target)
    for i in range(1, n):
        before = load(sums, i - 1, 0)
        label = where_below(before, target, spread_like(target, ranking[_LABEL, i]), label)
        room = minimum(distance(before, target), room)
    return label, room


@inlined
def _narrow_tile(rows: Floats, start: int, tile: Singles) -> Lanes:
    """Copy a tile as singles, and find the length of each row with a 1 put before it."""
    squares = narrow(spread(1.0))
    for j in range(len(rows)):
        values = narrow(load(rows, j, start))
        store(tile, j, 0, values)
        squares = squares + values * values
    return square_root(squares)


@inlined
def _log_error(lengths: Lanes, r: int, ranking: Floats, n: int) -> Lanes:
    """Bound the error in the logarithm of a rough mass, among the first ``n`` components.

    Only scores above -`ROUGH_LIMIT` count. Each is r + 3 roundings from exact, as is each whitened
    coordinate, whose terms the Cauchy-Schwarz inequality bounds.
    """
    rounding = (r + 3) * _SINGLE_ROUNDING
    adding = ROUGH_ERROR + rounding * ROUGH_LIMIT
    whitening = rounding * ranking[_GAIN, n - 1]
    return spread_like(lengths, adding) + spread_like(lengths, whitening) * lengths


@inlined
def _is_sure(chance: Lanes, room: Lanes, mass: Lanes, error: Lanes, n: int, tail: float) -> bool:
    """Tell whether every row has more room than all errors together can take up.

    A boundary's log odds move by at most twice the error. That reaches a uniform u only from
    within u (1 - u) (exp(2 error) - 1), and up to an error of 0.2 the last factor is below 2.5
    errors.
    """
    one, stretch = spread_like(mass, 1.0), error * spread_like(mass, 2.5)
    share = chance * (one - chance) * stretch + spread_like(mass, 2 * (n + 2) * _SINGLE_ROUNDING)
    unseen = spread_like(mass, tail + 2 * n * _LEAST_MASS) * (one + stretch)
    margin = where_below(
        error, spread_like(mass, 0.2), mass * share + unseen, spread_like(mass, np.inf)
    )
    return not any_below(room, margin)


@inlined
def _add_roughly(
    tile: Singles, order: Integers, ranking: Floats, whiteners: Singles, sums: Singles
) -> tuple[Lanes, int]:
    """Fill in running sums until the other components are light; give the last and their number."""
    mass, n = narrow(spread(0.0)), 0
    while n == 0 or any_below(mass, spread_like(mass, ranking[_TAIL, n] * (1 / _LIGHT))):
        first, n = n, n + 1
        while ranking[_TAIL, n] > _LIGHT:  # Heavy components go together, to overlap their work.
            n += 1
        for i in range(first, n):
            store(sums, i, 0, tile_scores(tile, whiteners, order[i], ranking[_PEAK, i]))
        for i in range(first, n):
            mass = mass + rough_exp(load(sums, i, 0))
            store(sums, i, 0, mass)
    return mass, n


@kernel
def allocate_stripe(
    partition: Partition,
    data: Rows,
    components: Components,
    ranked: Ranking,
    stripes: Stripes,
    stripe: int,
) -> None:
    """Draw the allocations of one stripe of rows, after `prepare_allocations`."""
    rows, held, allocations, key = data.values, ranked.held, partition.allocations, ranked.key[0]
    order = ranked.order
    ranking = ranked.table
    whiteners = ranked.whiteners
    K = len(ranked.order)
    r = len(rows)
    nu = nu_of(components)
    tile, sums = np.empty((r, WIDTH)), np.empty((K, WIDTH))
    rough_tile = np.empty((r, WIDTH), np.float32)
    rough_sums = np.empty((K, WIDTH), np.float32)
    rough_whiteners = np.empty(whiteners.shape, np.float32)
    copy(whiteners, rough_whiteners)
    for start in range(
        stripe * stripes.length, min((stripe + 1) * stripes.length, partition.n_rows), WIDTH
    ):
        chance = uniforms(key, start)
        if nu == np.inf:
            rough_chance = narrow(chance)
            lengths = _narrow_tile(rows, start, rough_tile)
            rough_mass, n = _add_roughly(rough_tile, order, ranking, rough_whiteners, rough_sums)
            label, room = _invert(rough_chance * rough_mass, rough_sums, ranking, n)
            error = _log_error(lengths, r, ranking, n)
            if _is_sure(rough_chance, room, rough_mass, error, n, ranking[_TAIL, n]):
                store_labels(allocations, start, label, held)
                continue
        read_tile(rows, start, tile)
        best, mass, n = spread(-np.inf), spread(0.0), 0
        while n < K and (n == 0 or any_below(best, spread(ranking[_PEAK, n] + _NEGLIGIBLE))):
            falls = with_tails(tile_scores(tile, whiteners, order[n], 0.0), nu, spread(r))
            score = spread(ranking[_PEAK, n]) + falls
            store(sums, n, 0, score)
            best, n = maximum(best, score), n + 1
        for i in range(n):
            mass = mass + exp(load(sums, i, 0) - best)
            store(sums, i, 0, mass)
        store_labels(allocations, start, _invert(chance * mass, sums, ranking, n)[0], held)
