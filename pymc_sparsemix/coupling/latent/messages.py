"""Integrate latent rows out against Gaussian messages.

Row i's message is m_i(y) = exp(h_i'y - y'H_i y / 2), whose H_i may be singular. Under a component
(μ, Q) the row is then normal with precision P = Q + H_i and mean inv(P) (Qμ + h_i). If the row has
a factor u_i on its precision, Q stands for u_i Q, and integrals lack their constant in u_i. Rows
run along the last axis of every array, so that the innermost loops over them get vectorised.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_sparsemix.families.gaussian.means import solve_normal
from pymc_sparsemix.numerics.jit import helper, kernel, leaf
from pymc_sparsemix.numerics.linalg import Floats, Integers, cholesky, copy, log_determinant


class Messages(NamedTuple):
    """What is known of N rows, apart from their components."""

    H: Floats  # (r, r, N)
    h: Floats  # (r, N)
    factors: Floats  # (N,)


@kernel
def make_messages(anchors: Floats, gradients: Floats, step: float, H: Floats, h: Floats) -> None:
    """Expand about ``anchors`` (r, N), from the gradients (r + 1, N, r) there and a step away.

    Where a likelihood is not concave, only the negative curvatures along the axes are kept.
    """
    r, n = anchors.shape
    work = np.empty((r, r))
    for i in range(n):
        size = 0.0
        for a in range(r):
            for b in range(r):
                before = gradients[0, i, a] + gradients[0, i, b]
                after = gradients[1 + a, i, b] + gradients[1 + b, i, a]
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
            h[a, i] = gradients[0, i, a] if finite else 0.0
            for b in range(r):
                if not (finite and (concave or (a == b and H[a, a, i] > 0))):
                    H[a, b, i] = 0.0
                h[a, i] += H[a, b, i] * anchors[b, i]


@leaf
def _add_product(a: Floats, b: Floats, factor: float, out: Floats) -> None:
    for i in range(len(out)):
        out[i] += factor * a[i] * b[i]


@leaf
def _multiply(factors: Floats, out: Floats) -> None:
    for i in range(len(out)):
        out[i] *= factors[i]


@leaf
def _look_up(values: Floats, labels: Integers, out: Floats) -> None:
    """Give each row its component's entries of ``values`` (K, d), as (d, N)."""
    for j in range(len(out)):
        for i in range(len(labels)):
            out[j, i] = values[np.uint16(labels[i]), j]


@helper
def _factor(given: Messages, labels: Integers, precisions: Floats) -> Floats:
    """Find the roots (r, r, N) of the rows' P, with their diagonals inverted."""
    H, factors = given.H, given.factors
    r, n, root = len(H), len(labels), np.empty(H.shape)
    _look_up(precisions.reshape(-1, r * r), labels, root.reshape(r * r, n))
    for a in range(r):
        for b in range(a + 1):
            entry, message = root[a, b], H[a, b]
            for i in range(n):
                entry[i] = factors[i] * entry[i] + message[i]
            for c in range(b):
                _add_product(root[a, c], root[b, c], -1.0, entry)
            if b < a:
                _multiply(root[b, b], entry)
            else:
                for i in range(n):
                    entry[i] = 1 / math.sqrt(max(entry[i], 1e-15 * message[i]))
    return root


@leaf
def _forward(root: Floats, vectors: Floats) -> None:
    """Solve by those roots in place."""
    for a in range(len(root)):
        for b in range(a):
            _add_product(root[a, b], vectors[b], -1.0, vectors[a])
        _multiply(root[a, a], vectors[a])


@leaf
def _backward(root: Floats, vectors: Floats) -> None:
    """Solve by their transposes in place."""
    for a in range(len(root) - 1, -1, -1):
        for b in range(a + 1, len(root)):
            _add_product(root[b, a], vectors[b], -1.0, vectors[a])
        _multiply(root[a, a], vectors[a])


@helper
def _add_integrals(root: Floats, whitened: Floats, out: Floats) -> None:
    """Add (v'inv(P) v - log |P|) / 2, for vectors v that `_forward` has whitened."""
    r, product = len(root), np.ones(len(out))
    for a in range(r):
        _add_product(whitened[a], whitened[a], 0.5, out)
        _multiply(root[a, a], product)
        if a % 8 == 7 or a == r - 1:  # Few logarithms, and yet no underflow.
            for i in range(len(out)):
                out[i] += math.log(product[i])
                product[i] = 1.0


@helper
def _slopes(H: Floats, h: Floats, points: Floats) -> Floats:
    """Compute the gradients of the log messages."""
    slopes = h.copy()
    for a in range(len(h)):
        for b in range(len(h)):
            _add_product(H[a, b], points[b], -1.0, slopes[a])
    return slopes


@helper
def _log_messages(h: Floats, points: Floats, slopes: Floats) -> Floats:
    logs = np.zeros(h.shape[1])
    for a in range(len(h)):
        _add_product(h[a], points[a], 0.5, logs)
        _add_product(slopes[a], points[a], 0.5, logs)
    return logs


@helper
def _log_size(precision: Floats) -> float:
    root = np.empty(precision.shape)
    cholesky(precision, root, len(root))
    return log_determinant(root) / 2


@kernel
def score(given: Messages, means: Floats, precisions: Floats, chosen: Integers) -> Floats:
    """Compute log ∫ N(y; μ_k, inv(Q_k)) m_i(y) dy, as (chosen component, row)."""
    H, h, n = given.H, given.h, len(given.factors)
    table = np.empty((len(chosen), n))
    labels = np.empty(n, np.int16)
    points = np.empty(h.shape)
    for place, k in enumerate(chosen):
        labels.fill(k)
        _look_up(means, labels, points)
        root, slopes = _factor(given, labels, precisions), _slopes(H, h, points)
        logs, height = _log_messages(h, points, slopes), _log_size(precisions[k])
        _forward(root, slopes)
        _add_integrals(root, slopes, logs)
        for i in range(n):
            table[place, i] = height + logs[i]
    return table


@leaf
def _add_by_label(values: Floats, labels: Integers, out: Floats) -> None:
    """Add (d, N) by label to (K, d)."""
    for i in range(len(labels)):
        for j in range(len(values)):
            out[np.uint16(labels[i]), j] += values[j, i]


@kernel
def absorb(
    given: Messages, labels: Integers, precisions: Floats, center: Floats, spread: Floats
) -> tuple[Floats, Floats, Floats]:
    """Integrate out the rows and then each mean, whose prior is N(center, spread²).

    Returns each component's log evidence, the conditional mean of μ, and a root of its covariance.
    """
    H, h = given.H, given.h
    K, (r, n), root = len(precisions), h.shape, _factor(given, labels, precisions)
    # For each row: u inv(P) H by columns, u inv(P) h, its log integral, and 1.
    each, sums = np.zeros((r * r + r + 2, n)), np.zeros((K, r * r + r + 2))
    for j in range(r + 1):
        vectors, source = each[j * r : j * r + r], H[j] if j < r else h
        copy(source, vectors)
        _forward(root, vectors)
        if j == r:
            _add_integrals(root, vectors, each[-2])
        _backward(root, vectors)
        for a in range(r):
            _multiply(given.factors, vectors[a])
    each[-1].fill(1.0)
    _add_by_label(each, labels, sums)
    evidence, means, roots = np.zeros(K), np.zeros((K, r)), np.zeros((K, r, r))
    pull, work = np.empty(r), np.empty((r, r))
    for k in range(K):
        evidence[k] = sums[k, -2] + (sums[k, -1] * _log_size(precisions[k]) if sums[k, -1] else 0.0)
        for a in range(r):
            pull[a] = center[a] / spread[a] ** 2
            evidence[k] -= center[a] * pull[a] / 2 + math.log(spread[a])
            for b in range(r):
                pull[a] += precisions[k, a, b] * sums[k, r * r + b]
                work[a, b] = (a == b) / spread[a] ** 2
                for c in range(r):
                    work[a, b] += precisions[k, a, c] * sums[k, b * r + c]
        copy(pull, means[k])
        evidence[k] -= solve_normal(work, means[k], roots[k]) / 2
        for a in range(r):
            evidence[k] += pull[a] * means[k, a] / 2
    return evidence, means, roots


@kernel
def transport(
    given: Messages,
    labels: Integers,
    means: Floats,
    precisions: Floats,
    values: Floats,
    to_rows: bool,
) -> Floats:
    """Turn standard normal noise (r, N) into rows, or rows back into their noise."""
    H, h = given.H, given.h
    (r, n), root, centers = h.shape, _factor(given, labels, precisions), np.empty(h.shape)
    _look_up(means, labels, centers)
    result = _slopes(H, h, centers)
    _forward(root, result)
    for a in range(r):
        for i in range(n):
            if to_rows:
                result[a, i] += values[a, i]
            else:
                result[a, i] = (values[a, i] - centers[a, i]) / root[a, a, i] - result[a, i]
                for b in range(a + 1, r):
                    result[a, i] += root[b, a, i] * (values[b, i] - centers[b, i])
    if to_rows:
        _backward(root, result)
        for a in range(r):
            for i in range(n):
                result[a, i] += centers[a, i]
    return result


@kernel
def log_messages(H: Floats, h: Floats, rows: Floats) -> Floats:
    """Compute log m_i(y_i), for rows (r, N)."""
    return _log_messages(h, rows, _slopes(H, h, rows))
