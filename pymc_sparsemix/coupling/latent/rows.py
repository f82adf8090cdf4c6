"""The latent rows of one chain, in coordinates in which they follow their components.

Write a row as its conditional mean under the message, plus scaled noise. In terms of that noise,
the posterior is: the mixture with the rows integrated out against the messages, times a standard
normal, times each row's *residual* factor, its true likelihood over its message. For a linear
Gaussian likelihood the residual is constant. Otherwise it enters a Metropolis-Hastings ratio.

Messages expand the likelihood about anchors, which follow the rows during warm-up and then stay. So
a message depends on the rest of the model, and on nothing that these moves change.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_sparsemix.coupling.latent import messages
from pymc_sparsemix.coupling.latent.messages import Messages
from pymc_sparsemix.coupling.passes import Passes, evaluate
from pymc_sparsemix.families.gaussian.precisions import squares
from pymc_sparsemix.families.gaussian.state import Components
from pymc_sparsemix.numerics.batches import add, backward, undo_backward
from pymc_sparsemix.numerics.jit import helper, kernel
from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers, copy, sum_of
from pymc_sparsemix.numerics.structs import Struct
from pymc_sparsemix.sampler.partition import Partition

_STEP = 1e-2  # for differences of gradients, in tenths of the span
_FIRST_ROUNDS, _LEAST_RATE = 20, 0.05


class LatentRows(Struct):
    """The rows of a Gaussian block, and the terms on them."""

    passes: Passes  # whose parameters are the shared ones
    held: Floats  # (N, r), the rows as PyMC holds them: ``origin + unit * values.T``
    origin: Floats  # (N, r)
    unit: Floats  # (r,)
    values: Floats  # (r, N padded), the Gaussian block's own array
    residuals: Floats  # (N,), their logarithms
    anchors: Floats  # (r, N)
    age: Integers  # (1,), the iterations of warm-up so far, or 0 if the anchors are not set
    H: Floats  # These three are the `Messages`.
    h: Floats
    factors: Floats
    are_exact: Flags  # (1,), whether the messages are, and so the residuals constant
    candidates: Floats  # (K, r + 1, N), a row in each component and its residual, unless they are
    tuning: Flags  # (1,)
    searching: Flags  # (1,)


class Clusters(NamedTuple):
    """The means and precisions of the components, and which of them each row is in."""

    labels: Integers
    means: Floats
    precisions: Floats


class Placed(NamedTuple):
    """Rows (r, N) with their log residuals."""

    rows: Floats
    residuals: Floats


@helper
def messages_of(latent: LatentRows) -> Messages:
    """Give the rows' messages."""
    return Messages(latent.H, latent.h, latent.factors)


@helper
def clusters_of(partition: Partition, components: Components) -> Clusters:
    """Copy the present components and allocations."""
    labels = partition.allocations[: partition.n_rows].copy()
    return Clusters(labels, components.means.copy(), squares(components.roots))


@helper
def rows_of(latent: LatentRows) -> Floats:
    """Copy the present rows (r, N)."""
    rows = np.empty(latent.h.shape)
    for a in range(len(rows)):
        copy(latent.values[a, : rows.shape[1]], rows[a])
    return rows


@helper
def likelihoods(latent: LatentRows, rows: Floats) -> tuple[Floats, Floats]:
    """Compute each row's true log likelihood, and its gradient (r, N).

    The terms on no row are left at the end of the totals of the passes.
    """
    passes, origin, unit, (r, n) = latent.passes, latent.origin, latent.unit, rows.shape
    effects, effect_slopes, slopes = passes.effects, passes.effect_slopes, np.empty((r, n))
    for a in range(r):
        for i in range(n):
            effects[i, a] = origin[i, a] + unit[a] * rows[a, i]
    evaluate(passes, False)
    for a in range(r):
        for i in range(n):
            slopes[a, i] = unit[a] * effect_slopes[i, a]
    return passes.totals[:n].copy(), slopes


@helper
def with_residuals(latent: LatentRows, rows: Floats) -> Placed:
    """Find the residuals of these rows."""
    residuals = likelihoods(latent, rows)[0]
    for i, log_message in enumerate(messages.log_messages(latent.H, latent.h, rows)):
        residuals[i] -= log_message
    return Placed(rows, residuals)


@helper
def _conditionals(latent: LatentRows, clusters: Clusters) -> tuple[Floats, Floats]:
    labels, means, precisions = clusters
    return messages.conditionals(messages_of(latent), labels, means, precisions)


@helper
def noise_of(latent: LatentRows, clusters: Clusters) -> Floats:
    """Give the present rows' noise."""
    (centers, roots), noise = _conditionals(latent, clusters), rows_of(latent)
    add(centers, -1.0, noise)
    undo_backward(roots, noise)
    return noise


@helper
def place(latent: LatentRows, clusters: Clusters, noise: Floats) -> Placed:
    """Find the rows that have this noise."""
    (centers, roots), rows = _conditionals(latent, clusters), noise.copy()
    backward(roots, rows)
    add(centers, 1.0, rows)
    return with_residuals(latent, rows)


@helper
def adopt(latent: LatentRows, placed: Placed, chosen: Flags) -> None:
    """Take over the chosen rows."""
    values, residuals = latent.values, latent.residuals
    for i in range(len(chosen)):
        if chosen[i]:
            residuals[i] = placed.residuals[i]
            for a in range(len(values)):
                values[a, i] = placed.rows[a, i]


@helper
def adopt_all(latent: LatentRows, placed: Placed) -> None:
    """Take over all rows."""
    copy(placed.residuals, latent.residuals)
    for a in range(len(placed.rows)):
        copy(placed.rows[a], latent.values[a])


@helper
def make_messages(latent: LatentRows) -> None:
    """Expand the terms about the anchors. The residuals must be renewed."""
    anchors, (r, n) = latent.anchors, latent.anchors.shape
    gradients = np.empty((r + 1, r, n))
    for a in range(r + 1):
        rows = anchors.copy()
        for i in range(n if a else 0):
            rows[a - 1, i] += _STEP
        copy(likelihoods(latent, rows)[1], gradients[a])
    messages.make_messages(anchors, gradients, _STEP, latent.H, latent.h)


@helper
def _move_anchors(latent: LatentRows, clusters: Clusters, rate: float) -> None:
    """Take a share of a Newton step towards the rows' modes."""
    modes, anchors = _conditionals(latent, clusters)[0], latent.anchors
    for a in range(len(anchors)):
        for i in range(anchors.shape[1]):
            step = modes[a, i] - anchors[a, i]
            anchors[a, i] += 0.0 if math.isnan(step) else rate * min(max(step, -1.0), 1.0)


@kernel
def load(latent: LatentRows, partition: Partition, components: Components) -> None:
    """Take over the rows as PyMC holds them, and make their messages."""
    held, origin, unit, values = latent.held, latent.origin, latent.unit, latent.values
    for a in range(len(unit)):
        for i in range(len(held)):
            values[a, i] = (held[i, a] - origin[i, a]) / unit[a]
    copy(partition.allocations[: len(held)], latent.passes.labels)
    if not latent.age[0]:
        copy(rows_of(latent), latent.anchors)
        for _ in range(_FIRST_ROUNDS):
            make_messages(latent)
            _move_anchors(latent, clusters_of(partition, components), 1.0)
        latent.age[0] = 1
    make_messages(latent)
    adopt_all(latent, with_residuals(latent, rows_of(latent)))


@kernel
def store(latent: LatentRows) -> None:
    """Give the rows as PyMC holds them."""
    held, origin, unit, values = latent.held, latent.origin, latent.unit, latent.values
    for a in range(len(unit)):
        for i in range(len(held)):
            held[i, a] = origin[i, a] + unit[a] * values[a, i]


@kernel
def follow(latent: LatentRows, partition: Partition, components: Components) -> None:
    """Count an iteration of warm-up, and let the anchors follow. The rows must be loaded again."""
    if not latent.are_exact[0]:
        rate = max(_LEAST_RATE, min(1.0, 20 / latent.age[0]))
        _move_anchors(latent, clusters_of(partition, components), rate)
    latent.age[0] += 1


@kernel
def log_likelihood(latent: LatentRows) -> float:
    """Add up the terms at the present rows."""
    return sum_of(likelihoods(latent, rows_of(latent))[0]) + float(latent.passes.totals[-1])
