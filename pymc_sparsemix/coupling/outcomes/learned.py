"""Proposals for the summed move that warm-up has learned, and that need no gradient.

For each number of active components, warm-up fits a Student-t law to their parameters, the shared
ones and the log ratios of their weights. A proposal renews a share of a draw from that law, and the
model's density accepts it. It costs one score for each component, where a scoring step costs one
more for each parameter too.

The components' labels change all the time, so they are matched with the law's by their parameters.
A proposal that would be matched in another way is rejected, so the way back is the same.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy
from numpy.random import Generator

from pymc_sparsemix.numerics import newton
from pymc_sparsemix.numerics.jit import compiled, helper, kernel
from pymc_sparsemix.numerics.linalg import (
    Floats,
    Integers,
    cholesky,
    is_positive_definite,
)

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


class Law:
    """The fit for ``n`` active components with ``d`` parameters each, and ``size`` coordinates.

    Attributes
    ----------
    share : (1,) array
        How much of the draw a proposal renews.
    progress : (1,) array
        What a proposal achieves on average, where an independent draw has 1.
    """

    def __init__(self, n: int, d: int, size: int) -> None:
        self.n, self.d, self.size = n, d, size
        self.mean, self.covariance, self.root = np.zeros(size), np.eye(size), np.eye(size)
        self.age, self.misses, self.starts = np.zeros((3, 1), int)
        self.share, self.progress = np.ones(1), np.zeros(1)

    def compile(self) -> None:
        """Compile the kernels now, and not in every worker."""
        compiled(_distances, self.mean, self.covariance, self.root)
        compiled(_propose, self.mean, self.root, self.mean, self.mean, 1.0, 1.0)
        compiled(_include, self.mean, self.covariance, self.root, self.mean, 1.0, 1.0, 1.0)

    def order(self, own: Floats) -> Integers:
        """Match components, given their parameters (n, d), with those of the law."""
        distances = _distances(self.mean, self.covariance, own)
        return np.asarray(scipy.optimize.linear_sum_assignment(distances)[1])

    def begin(self, guess: newton.Quadratic) -> None:
        """Start from a local normal approximation."""
        self.mean[...], self.covariance[...] = guess.points[0], guess.spread[0] @ guess.spread[0].T
        self.age[0], self.misses[0], self.share[0], self.progress[0] = 0, 0, 1, 0
        self.starts += 1
        self.learn(self.mean.copy())

    def learn(self, point: Floats) -> None:
        """Take note of a visit. Later ones count for more."""
        self.age += 1
        rates = 2 / (self.age[0] + 1), 2 / (self.age[0] + _FIRST_WEIGHT * self.size)
        reach = newton.usual_reach(self.size)
        is_usual = _include(self.mean, self.covariance, self.root, point, *rates, reach)
        self.misses[0] = 0 if is_usual else self.misses[0] + 1
        is_due = self.starts[0] <= _MOST_RESTARTS and self.age[0] == _PATIENCE * self.starts[0]
        if self.misses[0] == _MOST_MISSES or (is_due and self.progress[0] < _FAIR_PROGRESS):
            self.age[0] = 0

    def walk(
        self,
        density: Callable[[Floats], float],
        point: Floats,
        n_steps: int,
        rng: Generator,
        tuning: bool,
    ) -> Floats:
        """Make Metropolis-Hastings steps from a point whose components are in the law's `order`."""
        noises = rng.standard_normal((n_steps, self.size))
        chi_squares = rng.chisquare(_DEGREES + self.size, n_steps)
        height, in_order = density(point), list(range(self.n))
        for noise, chi_square in zip(noises, chi_squares, strict=True):
            is_local = rng.random() < _LOCAL_CHANCE
            share = self.share[0] * (0.01 ** rng.random() if is_local else 1)
            moved, log_odds = _propose(self.mean, self.root, point, noise, chi_square, share)
            new_height = density(moved)
            accepted = (
                -rng.exponential() < new_height - height - log_odds
                and self.order(moved[: self.n * self.d].reshape(self.n, -1)).tolist() == in_order
            )
            if accepted:
                point, height = moved, new_height
            if tuning:
                self._adapt(accepted, share, is_local)
        return point

    def _adapt(self, accepted: bool, share: float, is_local: bool) -> None:
        rate = max(_RATE, 1 / (self.age[0] + 10))
        self.progress[0] += rate * (accepted * (1 - math.sqrt(1 - share)) - self.progress[0])
        if not is_local:
            share *= math.exp(3 * rate * (accepted - _BEST_ACCEPTANCE))
            self.share[0] = min(1, max(_LEAST_SHARE, share))


class LearnedProposals(dict[int, Law]):
    """A `Law` for each number of components, of a ``matrix`` of this shape and ``s`` shared ones.

    They move only some of its ``columns``.
    """

    def __init__(self, shape: tuple[int, int], s: int, columns: Integers) -> None:
        self.columns, (K, d) = columns, (shape[0], len(columns))
        self.most_active = (_MOST_COORDINATES - s) // (shape[1] + 1)
        counts = range(1, min(K, self.most_active) + 1) if d else ()
        super().__init__({n: Law(n, d, n * (d + 1) + s - 1) for n in counts})
        if counts:
            self[1].compile()

    def serve(self, counts: Integers) -> bool:
        """Tell whether they renew all the filled components in most sweeps."""
        sizes = [size for size in counts.tolist() if size]
        law = self.get(len(sizes))
        is_fair = law is not None and law.age[0] > 0 and law.progress[0] > _FAIR_PROGRESS
        return bool(is_fair and min(sizes) > _MOSTLY_ACTIVE * sum(sizes))

    @property
    def tuned(self) -> dict[str, Floats]:
        """What warm-up adapts."""
        names = "mean", "covariance", "root", "age", "misses", "starts", "share", "progress"
        return {f"{name} {n}": getattr(law, name) for n, law in self.items() for name in names}


@kernel
def _distances(mean: Floats, covariance: Floats, own: Floats) -> Floats:
    """Give the squared distance of each of the law's components from each of these."""
    n, d = own.shape
    result = np.empty((n, n))
    for place in range(n):
        for k in range(n):
            total = 0.0
            for j in range(d):
                at = place * d + j
                total += (own[k, j] - mean[at]) ** 2 / covariance[at, at]
            result[place, k] = total if total < 1e100 else 1e100
    return result


@helper
def _squared_distance(mean: Floats, root: Floats, point: Floats) -> float:
    white, result = np.empty(len(mean)), 0.0
    for a in range(len(mean)):
        rest = point[a] - mean[a]
        for b in range(a):
            rest -= root[a, b] * white[b]
        white[a] = rest / root[a, a]
        result += white[a] ** 2
    return result


@kernel
def _propose(
    mean: Floats, root: Floats, point: Floats, noise: Floats, chi_square: float, share: float
) -> tuple[Floats, float]:
    """Give a proposal that is reversible under the law, and its log odds against the point there.

    The law is a normal one with a random variance, which is drawn given the point.
    """
    size, moved = len(mean), np.empty(len(mean))
    before = _DEGREES + _squared_distance(mean, root, point)
    kept, added = math.sqrt(1 - share), math.sqrt(share * before / chi_square)
    for a in range(size):
        moved[a] = mean[a] + kept * (point[a] - mean[a])
        for b in range(a + 1):
            moved[a] += added * root[a, b] * noise[b]
    after = _DEGREES + _squared_distance(mean, root, moved)
    return moved, (_DEGREES + size) / 2 * math.log(before / after)


@kernel
def _include(
    mean: Floats,
    covariance: Floats,
    root: Floats,
    point: Floats,
    mean_rate: float,
    rate: float,
    reach: float,
) -> bool:
    """Move the moments towards a point, and tell whether it is within reach.

    One that is not counts as if it lay at that squared distance.
    """
    size, distance = len(mean), _squared_distance(mean, root, point)
    factor = math.sqrt(reach / distance) if distance > reach else 1.0
    gaps, work = np.empty(size), np.empty((size, size))
    for a in range(size):
        gaps[a] = factor * (point[a] - mean[a])
        mean[a] += mean_rate * gaps[a]
        for b in range(a + 1):
            covariance[a, b] += rate * (gaps[a] * gaps[b] - covariance[a, b])
    if is_positive_definite(covariance, work):
        cholesky(covariance, root, size)
    return distance <= reach
