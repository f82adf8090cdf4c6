"""Propose how to divide a group of rows in two, and give the probability of a division.

The first two rows anchor the sides. The others follow in random order, each by its predictive
density given the rows placed before (Dahl and Newcomb 2022). That finds overlapping halves, and
makes them easy to merge again. With many features it misses clear gaps, so some proposals are
guided from the outset by a 2-means solution, like the launch state of Jain and Neal (2007).

Nothing here may depend on how the rows are divided now.
"""

import math

import numpy as np

from pymc_sparsemix.kernels.jit import helper
from pymc_sparsemix.kernels.linalg import Flags, Floats, Integers, inverse_root, squared_length
from pymc_sparsemix.kernels.state import State
from pymc_sparsemix.kernels.statistics import absorb_centroid
from pymc_sparsemix.kernels.variates import pick

_GUIDED_SHARE = 0.25
_GUIDE_ROWS = 256
_GUIDE_ROUNDS = 4


@helper
def _two_means(s: State, members: Integers) -> Flags:
    """Divide the first members by 2-means on one standardised feature, or on all."""
    rows, r, n = s.rows, len(s.rows), min(len(members), _GUIDE_ROWS)
    only = pick(s.rng, r) if s.rng.random() < 0.5 else -1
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


@helper
def _fit_predictive(
    s: State, scale: Floats, n: int, scatter: Floats, root: Floats
) -> tuple[float, float]:
    """Find the root, constant and power of a side's Student-t predictive, times its size."""
    r, widening = len(root), 1 + 1 / n
    for i in range(r):
        for j in range(i + 1):
            root[i, j] = (2 * scale[i, j] + scatter[i, j]) * widening
        root[i, i] += n * s.blur[i] * widening
    power = s.c0 + n / 2
    ratio = math.lgamma(power) - math.lgamma(power - r / 2)
    return math.log(n) + ratio - inverse_root(root, root) / 2, power


@helper
def divide(
    s: State, members: Integers, sides: Flags, scale: Floats, draw: bool, least: float
) -> float:
    """Draw ``sides`` for the members, or follow the given ones; return their log probability.

    Rows of a given class stay on the first side. The walk ends early once the log probability
    has fallen below ``least``.
    """
    rows, known, rng, r = s.rows, s.known, s.rng, len(s.rows)
    sizes, centroids, scatters = np.zeros(2, np.int64), np.zeros((2, r)), np.zeros((2, r, r))
    roots, constants, powers = np.empty((2, r, r)), np.empty(2), np.empty(2)
    due, row, residual = np.zeros(2, np.int64), np.empty(r), np.empty(r)
    sides[0], sides[1] = False, True
    guide = _two_means(s, members) if rng.random() < _GUIDED_SHARE else sides[:2]
    log_probability = 0.0
    # The guide's rows, which include the anchors, are counted first and not scored.
    for step in range(len(guide) + len(members) - 2):
        m = step if step < len(guide) else step - len(guide) + 2
        for j in range(r):
            row[j] = rows[j, members[m]]
        if step < len(guide):
            side = int(guide[m])
        elif known[members[m]] >= 0:
            side, sides[m] = 0, False
        else:
            lead = 0.0
            for g in range(2):
                if sizes[g] >= due[g]:  # Refit as a side grows by an eighth: linear time.
                    constants[g], powers[g] = _fit_predictive(
                        s, scale, sizes[g], scatters[g], roots[g]
                    )
                    due[g] = sizes[g] + 1 + sizes[g] // 8
                for j in range(r):
                    residual[j] = row[j] - centroids[g, j]
                distance = squared_length(roots[g], residual)
                lead = constants[g] - powers[g] * math.log(1 + distance) - lead
            odds_against = math.exp(-abs(lead))
            if draw:
                sides[m] = (rng.random() * (1 + odds_against) < 1) == (lead > 0)
            log_probability -= math.log(1 + odds_against)
            if sides[m] != (lead > 0):
                log_probability -= abs(lead)
            if log_probability < least:
                break
            side = int(sides[m])
        absorb_centroid(sizes[side], centroids[side], scatters[side], 1, row)
        sizes[side] += 1
    return log_probability
