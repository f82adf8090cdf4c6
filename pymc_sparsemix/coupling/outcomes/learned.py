"""Proposals for the summed move that warm-up has learned, and that need no gradient.

For each number of active components, warm-up fits a Student-t law to their parameters, the shared
ones and the log ratios of their weights. A proposal renews a share of a draw from that law, and the
model's density accepts it. It costs one score for each component, where a scoring step costs one
more for each parameter too.

The components' labels change all the time, so they are matched with the law's by their parameters.
A proposal that would be matched in another way is rejected, so the way back is the same.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_sparsemix.numerics.jit import helper
from pymc_sparsemix.numerics.linalg import (
    Floats,
    Integers,
    add_outer,
    add_square,
    cholesky,
    copy,
    is_positive_definite,
    solve_by_root,
)
from pymc_sparsemix.numerics.newton import usual_reach
from pymc_sparsemix.numerics.structs import Struct

_MOST_COORDINATES = 40  # of a proposal. With more, few would be accepted.
_DEGREES = 12.0  # of freedom
_FIRST_WEIGHT = 6  # visits for each coordinate that the first guess of the covariance counts for
_MOST_MISSES = 10  # visits in a row that lie far out, after which a law is learned anew
# A law that began before the chain had settled is far too wide. So one that has made no fair
# progress after some visits is learned anew too, a few times, with more patience each time.
_FAIR_PROGRESS, _PATIENCE, _MOST_RESTARTS = 0.2, 30, 3
_BEST_ACCEPTANCE, _LEAST_SHARE = 0.3, 0.01
_MOSTLY_ACTIVE = 0.07  # From this weight on, the summed move seldom leaves a component out.
_LOCAL_CHANCE = 0.1  # of a short step, which gets the chain out of a place that the law neglects
_RATE = 0.01  # at which the success of old proposals is forgotten

TUNED = "means", "covariances", "roots", "ages", "misses", "starts", "shares", "progress"


class Laws(Struct):
    """A law for each number of components from 1 to M. That number is the first index."""

    columns: Integers  # those of a component's parameters that they move
    n_shared: int
    most_active: int  # components of a summed move
    means: Floats  # (M + 1, S), of which each law uses the beginning
    covariances: Floats  # (M + 1, S²)
    roots: Floats  # (M + 1, S²)
    ages: Integers  # visits; 0 if the law is still to begin
    misses: Integers
    starts: Integers
    shares: Floats  # how much of the draw a proposal renews
    progress: Floats  # what a proposal achieves on average, where an independent draw has 1


class Moments(NamedTuple):
    """The views of one law."""

    mean: Floats
    covariance: Floats
    root: Floats


def new_laws(shape: tuple[int, int], n_shared: int, columns: Integers) -> Laws:
    """Make room for components whose parameters are a matrix of this shape."""
    most_active = (_MOST_COORDINATES - n_shared) // (shape[1] + 1)
    M = min(shape[0], most_active) if len(columns) else 0
    size = M * (len(columns) + 1) + n_shared
    return Laws(
        columns=columns,
        n_shared=n_shared,
        most_active=most_active,
        means=np.zeros((M + 1, size)),
        covariances=np.zeros((M + 1, size**2)),
        roots=np.zeros((M + 1, size**2)),
        ages=np.zeros(M + 1, np.int64),
        misses=np.zeros(M + 1, np.int64),
        starts=np.zeros(M + 1, np.int64),
        shares=np.ones(M + 1),
        progress=np.zeros(M + 1),
    )


@helper
def moments_of(laws: Laws, n: int) -> Moments:
    """Give the law for n components."""
    size = n * (len(laws.columns) + 1) + laws.n_shared - 1
    covariance, root = laws.covariances[n, : size * size], laws.roots[n, : size * size]
    return Moments(laws.means[n, :size], covariance.reshape(size, size), root.reshape(size, size))


@helper
def serve(laws: Laws, counts: Integers) -> bool:
    """Tell whether the laws renew all the filled components in most sweeps."""
    n, least, total = 0, np.inf, 0
    for size in counts:
        if size:
            n, least, total = n + 1, min(least, size), total + size
    is_fair = n < len(laws.ages) and laws.ages[n] > 0 and laws.progress[n] > _FAIR_PROGRESS
    return bool(is_fair and least > _MOSTLY_ACTIVE * total)


@helper
def match(law: Moments, point: Floats, n: int, d: int) -> Integers:
    """Give each of the law's components one of the point's, the closest pairs first."""
    distances, order = np.empty((n, n)), np.empty(n, np.int64)
    for place in range(n):
        for k in range(n):
            total = 0.0
            for j in range(d):
                at = place * d + j
                total += (point[k * d + j] - law.mean[at]) ** 2 / law.covariance[at, at]
            distances[place, k] = total if total < 1e100 else 1e100
    for _ in range(n):
        closest = 0, 0
        for place in range(n):
            for k in range(n):
                closest = (place, k) if distances[place, k] < distances[closest] else closest
        order[closest[0]] = closest[1]
        for other in range(n):
            distances[closest[0], other] = distances[other, closest[1]] = np.inf
    return order


@helper
def is_in_order(law: Moments, point: Floats, n: int, d: int) -> bool:
    """Tell whether the point's components are matched with the law's as they stand."""
    result = True
    for place, k in enumerate(match(law, point, n, d)):
        result &= place == k
    return result


@helper
def _gaps(law: Moments, point: Floats) -> Floats:
    gaps = np.empty(len(point))
    for a in range(len(point)):
        gaps[a] = point[a] - law.mean[a]
    return gaps


@helper
def draw_share(rng: Generator, laws: Laws, n: int) -> float:
    """Draw how much a proposal renews: mostly what warm-up has tuned, and sometimes less."""
    return float(laws.shares[n] * (0.01 ** rng.random() if rng.random() < _LOCAL_CHANCE else 1.0))


@helper
def propose(rng: Generator, law: Moments, point: Floats, share: float) -> tuple[Floats, float]:
    """Give a proposal that is reversible under the law, and its log odds against the point there.

    The law is a normal one with a random variance, which is drawn given the point.
    """
    (mean, _, root), moved, size = law, np.empty(len(point)), len(point)
    before = _DEGREES + solve_by_root(root, _gaps(law, point))
    chi_square = 2 * rng.standard_gamma((_DEGREES + size) / 2)
    kept, added = math.sqrt(1 - share), math.sqrt(share * before / chi_square)
    for a in range(size):
        moved[a] = mean[a] + kept * (point[a] - mean[a])
    for b in range(size):
        noise = added * rng.standard_normal()
        for a in range(b, size):
            moved[a] += root[a, b] * noise
    after = _DEGREES + solve_by_root(root, _gaps(law, moved))
    return moved, (_DEGREES + size) / 2 * math.log(before / after)


@helper
def note_proposal(laws: Laws, n: int, share: float, accepted: bool) -> None:
    """Measure the law's progress, and tune its share."""
    rate = max(_RATE, 1 / (laws.ages[n] + 10))
    laws.progress[n] += rate * (accepted * (1 - math.sqrt(1 - share)) - laws.progress[n])
    if share == laws.shares[n]:
        share *= math.exp(3 * rate * (accepted - _BEST_ACCEPTANCE))
        laws.shares[n] = min(1.0, max(_LEAST_SHARE, share))


@helper
def begin(laws: Laws, n: int, point: Floats, root: Floats) -> None:
    """Start from a local normal approximation, with this root of its covariance."""
    law = moments_of(laws, n)
    copy(point, law.mean)
    copy(root, law.root)
    law.covariance.fill(0.0)
    add_square(root, 1.0, law.covariance)
    laws.ages[n], laws.misses[n], laws.shares[n], laws.progress[n] = 1, 0, 1.0, 0.0
    laws.starts[n] += 1


@helper
def learn(laws: Laws, n: int, point: Floats) -> None:
    """Move the moments towards a visit. Later ones count for more, and far ones as if nearer."""
    law, size, age = moments_of(laws, n), len(point), laws.ages[n] + 1
    distance, reach = solve_by_root(law.root, _gaps(law, point)), usual_reach(size)
    gaps, factor = _gaps(law, point), math.sqrt(reach / max(distance, reach))
    rate, covariance = 2 / (age + _FIRST_WEIGHT * size), law.covariance
    for a in range(size):
        law.mean[a] += 2 / (age + 1) * factor * gaps[a]
        for b in range(a + 1):
            covariance[a, b] *= 1 - rate
    add_outer(gaps, rate * factor**2, covariance)
    if is_positive_definite(covariance, np.empty((size, size))):
        cholesky(covariance, law.root, size)
    laws.misses[n] = 0 if distance <= reach else laws.misses[n] + 1
    is_due = laws.starts[n] <= _MOST_RESTARTS and age == _PATIENCE * laws.starts[n]
    has_failed = laws.misses[n] == _MOST_MISSES or (is_due and laws.progress[n] < _FAIR_PROGRESS)
    laws.ages[n] = 0 if has_failed else age
