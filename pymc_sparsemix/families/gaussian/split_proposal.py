"""Propose how to divide a group of rows in two, and give the probability of a division.

The first two rows anchor the sides. The others follow in random order, each by its predictive
density given the rows placed before (Dahl and Newcomb 2022). That finds overlapping halves, and
makes them easy to merge again. With many features it misses clear gaps, so some proposals are
guided from the outset by a 2-means solution, like the launch state of Jain and Neal (2007).

Nothing here may depend on how the rows are divided now.
"""

import math

import numpy as np
from numpy.random import Generator

from pymc_sparsemix.families.gaussian.groups import Groups
from pymc_sparsemix.families.gaussian.statistics import absorb_centroid
from pymc_sparsemix.numerics.jit import helper, inlined, leaf
from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers, inverse_root, squared_length
from pymc_sparsemix.numerics.variates import pick
from pymc_sparsemix.sampler.move import Move

Cells = tuple[Floats, Floats]  # the values and the factors of `Rows`

_GUIDED_SHARE = 0.25
_GUIDE_ROWS = 256
_GUIDE_ROUNDS = 4


@helper
def _two_means(rng: Generator, rows: Floats, members: Integers) -> Flags:
    """Divide the first members by 2-means on one standardised feature, or on all."""
    r, n = len(rows), min(len(members), _GUIDE_ROWS)
    only = pick(rng, r) if rng.random() < 0.5 else -1
    metric, centers, sides = np.zeros(r), np.empty((2, r)), np.zeros(n, np.bool_)
    for j in range(r):
        centers[0, j], centers[1, j] = rows[j, members[0]], rows[j, members[1]]
        if only < 0 or j == only:
            variance = 1e-100
            for m in range(1, n):
                variance += (rows[j, members[m]] - rows[j, members[m - 1]]) ** 2
            metric[j] = 1 / variance
    for _ in range(_GUIDE_ROUNDS):
        sums, sizes = np.zeros((2, r)), np.zeros(2)
        for m in range(n):
            lead = 0.0
            for j in range(r):
                value = rows[j, members[m]]
                lead += metric[j] * ((value - centers[0, j]) ** 2 - (value - centers[1, j]) ** 2)
            sides[m] = lead > 0 if m > 1 else m == 1
            sizes[int(sides[m])] += 1
            for j in range(r):
                sums[int(sides[m]), j] += rows[j, members[m]]
        for j in range(r):
            centers[0, j], centers[1, j] = sums[0, j] / sizes[0], sums[1, j] / sizes[1]
    return sides


@inlined
def _factor(cells: Cells, row: int) -> float:
    return float(cells[1][0, row]) if len(cells[1]) else 1.0


@inlined
def _place(cells: Cells, row: int, side: int, halves: Groups, work: Floats) -> None:
    mass = _factor(cells, row)
    for j in range(len(work)):
        work[j] = cells[0][j, row]
    absorb_centroid(halves.masses[side], halves.centroids[side], halves.scatters[side], mass, work)
    halves.counts[side] += 1
    halves.masses[side] += mass


@leaf
def tally(cells: Cells, members: Integers, sides: Flags, halves: Groups, work: Floats) -> None:
    """Start the statistics afresh from the leading members, one for each of ``sides``."""
    for side in range(2):
        halves.counts[side], halves.masses[side] = 0, 0.0
        halves.centroids[side].fill(0.0)
        halves.scatters[side].fill(0.0)
    for m in range(len(sides)):
        _place(cells, members[m], int(sides[m]), halves, work)


@leaf
def _fit_predictive(
    scale: Floats, c0: float, n: int, scatter: Floats, root: Floats
) -> tuple[float, float]:
    """Find the root, constant and power of a side's Student-t predictive."""
    r, widening = len(root), 1 + 1 / n
    for i in range(r):
        for j in range(i + 1):
            root[i, j] = (2 * scale[i, j] + scatter[i, j]) * widening
    power = c0 + n / 2
    ratio = math.lgamma(power) - math.lgamma(power - r / 2)
    return ratio - inverse_root(root, root) / 2, power


@inlined
def _fall(cells: Cells, row: int, centroid: Floats, root: Floats, work: Floats) -> float:
    """Give the logarithm that the predictive's power multiplies."""
    for j in range(len(work)):
        work[j] = cells[0][j, row] - centroid[j]
    return math.log(1 + _factor(cells, row) * squared_length(root, work))


@leaf
def _walk(
    rng: Generator,
    data: tuple[Cells, Integers, Integers, Flags],
    prior: tuple[Floats, float],
    halves: Groups,
    scratch: tuple[Floats, Floats, Floats],
    draw: bool,
    least: float,
) -> float:
    (cells, known, members, sides), (scale, c0), (roots, fits, work) = data, prior, scratch
    counts, centroids = halves.counts, halves.centroids
    log_probability, divisor = 0.0, 1.0  # The divisor saves a logarithm for each row.
    for m in range(2, len(members)):
        row = members[m]
        if known[row] >= 0:
            _place(cells, row, 0, halves, work)
            continue
        lead = 0.0  # of the second side
        for g in range(2):
            if counts[g] >= fits[g, 2]:  # Refit as a side grows by a quarter.
                fit = _fit_predictive(scale, c0, counts[g], halves.scatters[g], roots[g])
                fits[g, 0], fits[g, 1] = fit[0] + math.log(counts[g]), fit[1]
                fits[g, 2] = 1.25 * counts[g]
            lead = fits[g, 0] - fits[g, 1] * _fall(cells, row, centroids[g], roots[g], work) - lead
        total = 1 + math.exp(-abs(lead))
        if draw:
            sides[m] = (rng.random() * total < 1) == (lead > 0)
        log_probability -= abs(lead) if sides[m] != (lead > 0) else 0.0
        divisor *= total
        if divisor > 20:
            log_probability, divisor = log_probability - math.log(divisor), 1.0
        if log_probability < least:
            break
        _place(cells, row, int(sides[m]), halves, work)
    return log_probability - math.log(divisor)


@helper
def divide(
    rng: Generator,
    data: tuple[Cells, Integers, Integers, Flags],
    prior: tuple[Floats, float],
    draw: bool,
    least: float,
    halves: Groups,
) -> float:
    """Draw sides for the members, or follow the given ones; return their log probability.

    ``data`` is the rows, their given classes, the members and their sides; ``prior`` is C0
    and c0. The walk ends early once the log probability has fallen below
    ``least``. The ``halves`` are overwritten; after a draw they hold the sides' statistics.
    """
    (cells, _, members, sides), guided = data, rng.random() < _GUIDED_SHARE
    rows, r = cells[0], len(cells[0])
    work = np.empty(r)
    tally(cells, members, _two_means(rng, rows, members) if guided else sides[:2], halves, work)
    scratch = np.empty((2, r, r)), np.zeros((2, 3)), work
    log_probability = _walk(rng, data, prior, halves, scratch, draw, least)
    if draw and guided:  # The guide's rows were counted twice.
        tally(cells, members, sides, halves, work)
    return log_probability


@helper
def add_odds(move: Move, cells: Cells, prior: tuple[Floats, float], halves: Groups) -> None:
    """Take note of a joint division's last batch, and score its next."""
    (scale, c0), members, sides, batch = prior, move.members, move.sides, move.batch
    work, root = np.empty(len(scale)), np.empty(scale.shape)
    if batch[0] == 0:
        tally(cells, members, sides[:0], halves, work)
    for m in range(batch[0], batch[1]):
        _place(cells, members[m], int(sides[m]), halves, work)
    for g in range(2):
        peak, power = _fit_predictive(scale, c0, halves.counts[g], halves.scatters[g], root)
        for m in range(batch[1], batch[2]):
            fall = _fall(cells, members[m], halves.centroids[g], root, work)
            move.odds[m] += (2 * g - 1) * (peak - power * fall)
