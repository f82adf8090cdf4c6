"""Shift and stretch whole clusters of latent rows, by the gradients of their true likelihood.

A row has one message, which fits its likelihood in one place only. Where that misleads the other
moves, these do not: they are the non-centred counterpart of the Gibbs draws given the rows (Yu and
Meng 2011). Each row keeps its standardised distance from its component's mean.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_sparsemix.coupling.latent.rows import (
    LatentRows,
    adopt_all,
    likelihoods,
    rows_of,
    with_residuals,
)
from pymc_sparsemix.families.gaussian.precisions import log_scale_prior, square
from pymc_sparsemix.families.gaussian.state import SPAN, Components, Hyperparameters, Prior
from pymc_sparsemix.numerics import newton
from pymc_sparsemix.numerics.jit import helper, kernel, leaf
from pymc_sparsemix.numerics.linalg import (
    Floats,
    Integers,
    copy,
    log_determinant,
    trace_with_square,
)
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.sampler.partition import Partition


class _Start(NamedTuple):
    """The state before a move."""

    latent: LatentRows
    components: Components
    hyper: Hyperparameters
    prior: Prior
    labels: Integers
    gaps: Floats  # (r, N), of the rows from their means


@helper
def _start(
    latent: LatentRows,
    partition: Partition,
    components: Components,
    hyper: Hyperparameters,
    prior: Prior,
) -> _Start:
    labels = partition.allocations[: partition.n_rows]
    gaps, means = rows_of(latent), components.means
    for a in range(len(gaps)):
        for i, k in enumerate(labels):
            gaps[a, i] -= means[k, a]
    return _Start(latent, components, hyper, prior, labels, gaps)


@leaf
def _log_width(root: Floats) -> float:
    """Give the mean log diagonal of a root. A stretch of the root adds to it."""
    return log_determinant(root) / (2 * len(root))


@leaf
def _stretch(root: Floats, factor: float) -> None:
    for a in range(len(root)):
        for b in range(a + 1):
            root[a, b] *= factor


@helper
def _rows_at(start: _Start, means: Floats, factors: Floats) -> Floats:
    rows, labels = start.gaps.copy(), start.labels
    for a in range(len(rows)):
        for i, k in enumerate(labels):
            rows[a, i] = means[k, a] + factors[k] * rows[a, i]
    return rows


@helper
def _likelihood(start: _Start, means: Floats, factors: Floats) -> tuple[Floats, Floats]:
    """Give each component's log likelihood, and its gradient by the mean and the log factor."""
    each, slopes = likelihoods(start.latent, _rows_at(start, means, factors))
    gaps, (K, r) = start.gaps, (len(factors), len(start.gaps))
    values, gradients = np.zeros(K), np.zeros((K, r + 1))
    for i, k in enumerate(start.labels):
        values[k] += each[i]
        for a in range(r):
            gradients[k, a] += slopes[a, i]
            gradients[k, r] += slopes[a, i] * factors[k] * gaps[a, i]
    return values, gradients


@helper
def _factors(start: _Start, points: Floats) -> Floats:
    factors = np.ones(len(points))
    if not start.prior.are_equal:
        for k in range(len(points)):
            factors[k] = math.exp(points[k, -1] + _log_width(start.components.roots[k]))
    return factors


@helper
def _target_of_each(start: _Start, points: Floats) -> tuple[Floats, Floats]:
    """Take each component's mean as its point, and its log width if that is its own."""
    hyper, factors, r = start.hyper, _factors(start, points), len(start.gaps)
    values, gradients = _likelihood(start, points, factors)
    scale, power = square(hyper.scale_root), 2 * r * hyper.c0[0]
    for k in range(len(points)):
        pull = trace_with_square(scale, start.components.roots[k]) / factors[k] ** 2
        values[k] -= power * math.log(factors[k]) + pull
        gradients[k, r] += 2 * pull - power
        for a in range(r):
            away, variance = points[k, a] - hyper.center[a], SPAN**2 * hyper.shrinkage[a]
            values[k] -= away**2 / variance / 2
            gradients[k, a] -= away / variance
        values[k] = values[k] if values[k] < np.inf else -np.inf
    return values, gradients[:, : points.shape[1]].copy()


@helper
def _target_of_all(start: _Start, points: Floats) -> tuple[Floats, Floats]:
    """Take the log width of C0 as the point."""
    root, c0, prior = start.hyper.scale_root.copy(), start.hyper.c0[0], start.prior
    factors = np.empty(len(start.components.means))
    factors.fill(math.exp(points[0, 0] - _log_width(root)))
    _stretch(root, factors[0])
    each, slopes = _likelihood(start, start.components.means, factors)
    values, gradients = np.empty(1), np.empty((1, 1))
    values[0] = log_scale_prior(prior, c0, root)
    gradients[0, 0] = 2 * (len(root) * prior.g0 - trace_with_square(prior.G0_times_c0, root) / c0)
    for k in range(len(each)):
        values[0] += each[k]
        gradients[0, 0] += slopes[k, -1]
    values[0] = values[0] if values[0] < np.inf else -np.inf
    return values, gradients


_metropolis_of_each = newton.methods_for(_target_of_each)[1]
_metropolis_of_all = newton.methods_for(_target_of_all)[1]


@helper
def _adopt(start: _Start, factors: Floats) -> None:
    """Stretch the components, whose means are set already, and let the rows follow."""
    for k in range(len(factors)):
        _stretch(start.components.roots[k], 1 / factors[k])
    rows = _rows_at(start, start.components.means, factors)
    adopt_all(start.latent, with_residuals(start.latent, rows))


@kernel
def move_each(
    random: Random,
    latent: LatentRows,
    partition: Partition,
    components: Components,
    hyper: Hyperparameters,
    prior: Prior,
) -> None:
    """Update each component's mean, and its log width unless the precisions are equal."""
    start, (K, r) = _start(latent, partition, components, hyper, prior), components.means.shape
    points = np.empty((K, r if prior.are_equal else r + 1))
    for k in range(K):
        copy(components.means[k], points[k])
        if not prior.are_equal:
            points[k, r] = -_log_width(components.roots[k])
    points = _metropolis_of_each(random.rng, start, points)
    for k in range(K):
        copy(points[k, :r], components.means[k])
    _adopt(start, _factors(start, points))


@kernel
def stretch_all(
    random: Random,
    latent: LatentRows,
    partition: Partition,
    components: Components,
    hyper: Hyperparameters,
    prior: Prior,
    percent: int,
) -> None:
    """In so many ``percent`` of the sweeps, update the log width of all components and of C0."""
    if 100 * random.rng.random() >= percent:
        return
    start, points = _start(latent, partition, components, hyper, prior), np.empty((1, 1))
    points[0, 0], factors = _log_width(hyper.scale_root), np.empty(len(components.means))
    factors.fill(math.exp(_metropolis_of_all(random.rng, start, points)[0, 0] - points[0, 0]))
    _stretch(hyper.scale_root, factors[0])
    _adopt(start, factors)
