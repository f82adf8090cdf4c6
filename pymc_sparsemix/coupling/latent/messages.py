"""Gaussian messages, which stand in for the terms on latent rows.

Row i's message is m_i(y) = exp(h_i'y - y'H_i y / 2), whose H_i may be singular. Under a component
(μ, Q) the row is then normal with precision P = Q + H_i and mean inv(P) (Qμ + h_i). If the row has
a factor u_i on its precision, Q stands for u_i Q. Rows run along the last axis, as in `batches`.
"""

from typing import NamedTuple

import numpy as np

from pymc_sparsemix.numerics.batches import (
    add,
    add_product,
    backward,
    find_roots,
    forward,
)
from pymc_sparsemix.numerics.jit import helper, kernel, leaf
from pymc_sparsemix.numerics.linalg import Floats, Integers


class Messages(NamedTuple):
    """What is known of N rows, apart from their components."""

    H: Floats  # (r, r, N)
    h: Floats  # (r, N)
    factors: Floats  # (N,)


@kernel
def make_messages(anchors: Floats, gradients: Floats, step: float, H: Floats, h: Floats) -> None:
    """Expand about ``anchors`` (r, N), from the gradients (r + 1, r, N) there and a step away.

    Where a likelihood is not concave, only the negative curvatures along the axes are kept.
    """
    r, n = anchors.shape
    work = np.empty((r, r))
    for i in range(n):
        size = 0.0
        for a in range(r):
            for b in range(r):
                before = gradients[0, a, i] + gradients[0, b, i]
                after = gradients[1 + a, b, i] + gradients[1 + b, a, i]
                H[a, b, i] = work[a, b] = (before - after) / (2 * step)
                size += abs(work[a, b])
        concave, finite = True, size < np.inf
        for a in range(r):  # Gaussian elimination, with room for rounding.
            pivot = work[a, a] + 1e-7 * size + 1e-300
            concave &= pivot > 0
            for b in range(a + 1, r):
                for c in range(a + 1, r):
                    work[b, c] -= work[b, a] * work[a, c] / pivot
        for a in range(r):
            h[a, i] = gradients[0, a, i] if finite else 0.0
            for b in range(r):
                if not (finite and (concave or (a == b and H[a, a, i] > 0))):
                    H[a, b, i] = 0.0
                h[a, i] += H[a, b, i] * anchors[b, i]


@leaf
def _look_up(values: Floats, labels: Integers, out: Floats) -> None:
    """Give each row its component's entries of ``values`` (K, d), as (d, N)."""
    for j in range(len(out)):
        for i in range(len(labels)):
            out[j, i] = values[np.uint16(labels[i]), j]


@helper
def _factor(given: Messages, labels: Integers, precisions: Floats) -> Floats:
    """Find the roots of the rows' P."""
    H, factors = given.H, given.factors
    r, n, matrices, roots = len(H), len(labels), np.empty(H.shape), np.empty(H.shape)
    _look_up(precisions.reshape(-1, r * r), labels, matrices.reshape(r * r, n))
    for a in range(r):
        for b in range(a + 1):
            entry, message = matrices[a, b], H[a, b]
            for i in range(n):
                entry[i] = factors[i] * entry[i] + message[i]
    find_roots(matrices, roots)
    return roots


@helper
def _slopes(H: Floats, h: Floats, points: Floats) -> Floats:
    """Compute the gradients of the log messages."""
    slopes = h.copy()
    for a in range(len(h)):
        for b in range(len(h)):
            add_product(H[a, b], points[b], -1.0, slopes[a])
    return slopes


@kernel
def conditionals(
    given: Messages, labels: Integers, means: Floats, precisions: Floats
) -> tuple[Floats, Floats]:
    """Give each row's conditional mean (r, N) and the roots of its P."""
    roots, centers = _factor(given, labels, precisions), np.empty(given.h.shape)
    _look_up(means, labels, centers)
    steps = _slopes(given.H, given.h, centers)
    forward(roots, steps)
    backward(roots, steps)
    add(steps, 1.0, centers)
    return centers, roots


@helper
def log_messages(H: Floats, h: Floats, rows: Floats) -> Floats:
    """Compute log m_i(y_i), for rows (r, N)."""
    logs, slopes = np.zeros(h.shape[1]), _slopes(H, h, rows)
    for a in range(len(h)):
        add_product(h[a], rows[a], 0.5, logs)
        add_product(slopes[a], rows[a], 0.5, logs)
    return logs
