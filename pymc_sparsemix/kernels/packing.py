"""Exchange the parameters with ``State.values``, where they are unconstrained as in PyMC."""

import math

from pymc_sparsemix.kernels.jit import kernel, leaf
from pymc_sparsemix.kernels.linalg import Floats
from pymc_sparsemix.kernels.state import State


def value_views(values: Floats, K: int, r: int) -> dict[str, Floats]:
    """Cut the last axis of ``values`` into one view for each part of the mixture."""
    triangle = r * (r + 1) // 2
    shapes: dict[str, tuple[int, ...]] = {
        "e0": (),
        "pooling": (),
        "weights": (K,),
        "center": (r,),
        "shrinkage": (r,),
        "means": (K, r),
        "scale": (triangle,),
        "precisions": (K, triangle),
    }
    views, start = {}, 0
    for part, shape in shapes.items():
        views[part] = values[..., start : start + math.prod(shape)].reshape(
            values.shape[:-1] + shape
        )
        start += math.prod(shape)
    return views


@leaf
def _write_root(root: Floats, values: Floats, at: int) -> int:
    for i in range(len(root)):
        for j in range(i):
            values[at + j] = root[i, j]
        values[at + i] = math.log(root[i, i])
        at += i + 1
    return at


@leaf
def _read_root(root: Floats, values: Floats, at: int) -> int:
    for i in range(len(root)):
        for j in range(i):
            root[i, j] = values[at + j]
        root[i, i] = math.exp(values[at + i])
        at += i + 1
    return at


@kernel
def pack(s: State) -> int:
    """Write the parameters to ``values``; count the filled components, or give -1 after a NaN."""
    values, means, roots = s.values, s.means, s.roots
    K, r = means.shape
    values[0] = math.log(s.e0)
    values[1] = math.log(s.c0 - (r + 1) / 2) if s.adaptive else 0.0
    for j in range(r):
        values[2 + K + j] = s.center[j]
        values[2 + K + r + j] = math.log(s.shrinkage[j])
    at = _write_root(s.scale_root, values, 2 + K + 2 * r + K * r)
    n_filled = 0
    for k in range(K):
        n_filled += s.counts[k] > 0
        values[2 + k] = s.log_weights[k]
        for j in range(r):
            values[2 + K + (2 + k) * r + j] = means[k, j]
        at = _write_root(roots[k], values, at)
    for value in values:
        if math.isnan(value):
            return -1
    return n_filled


@kernel
def unpack(s: State) -> None:
    """Read the parameters from ``values``. The log weights are known only up to a constant."""
    values, means, roots = s.values, s.means, s.roots
    K, r = means.shape
    s.e0 = math.exp(values[0])
    if s.adaptive:
        s.c0 = (r + 1) / 2 + math.exp(values[1])
    for j in range(r):
        s.center[j] = values[2 + K + j]
        s.shrinkage[j] = math.exp(values[2 + K + r + j])
    at = _read_root(s.scale_root, values, 2 + K + 2 * r + K * r)
    for k in range(K):
        s.log_weights[k] = values[2 + k]
        for j in range(r):
            means[k, j] = values[2 + K + (2 + k) * r + j]
        at = _read_root(roots[k], values, at)
