"""Exchange the parameters with their unconstrained form in PyMC, and reorder them."""

import math

from pymc_sparsemix.families.gaussian.state import Components, Hyperparameters, Packed
from pymc_sparsemix.numerics.jit import kernel, leaf
from pymc_sparsemix.numerics.linalg import Floats


@leaf
def write_root(root: Floats, values: Floats) -> float:
    """Write a root row by row, with the logarithm of its diagonal, and give the sum of that."""
    at, checksum = 0, 0.0
    for i in range(len(root)):
        for j in range(i + 1):
            values[at] = root[i, j] if j < i else math.log(root[i, i])
            at, checksum = at + 1, checksum + values[at]
    return checksum


@leaf
def read_root(root: Floats, values: Floats) -> None:
    """Undo `write_root`."""
    at = 0
    for i in range(len(root)):
        for j in range(i + 1):
            root[i, j] = values[at] if j < i else math.exp(values[at])
            at += 1


@kernel
def pack(packed: Packed, components: Components, hyper: Hyperparameters) -> None:
    """Write the parameters as PyMC holds them, and refuse any NaN."""
    means, roots, precisions = components.means, components.roots, packed.precisions
    (K, r), checksum = means.shape, write_root(hyper.scale_root, packed.scale)
    if len(packed.pooling):
        packed.pooling[0] = math.log(hyper.c0[0] - (r + 1) / 2)
    for j in range(r):
        packed.shrinkage[j] = math.log(hyper.shrinkage[j])
        checksum += packed.shrinkage[j] + hyper.center[j]
    for k in range(len(precisions)):
        checksum += write_root(roots[k], precisions[k])
    for k in range(K):
        for j in range(r):
            checksum += means[k, j]
    if math.isnan(checksum + hyper.c0[0]):
        raise FloatingPointError


@kernel
def unpack(packed: Packed, components: Components, hyper: Hyperparameters) -> None:
    """Undo `pack`."""
    roots, precisions, r = components.roots, packed.precisions, len(hyper.center)
    if len(packed.pooling):
        hyper.c0[0] = (r + 1) / 2 + math.exp(packed.pooling[0])
    for j in range(r):
        hyper.shrinkage[j] = math.exp(packed.shrinkage[j])
    read_root(hyper.scale_root, packed.scale)
    for k in range(len(roots)):
        read_root(roots[k], precisions[k % len(precisions)])
