"""Linear algebra for one small matrix or vector of each of N units.

The units run along the last axis of every array, so that the innermost loops over them get
vectorised. *Roots* (r, r, N) are lower Cholesky factors, with their diagonals inverted.
"""

import math

import numpy as np

from pymc_sparsemix.numerics.jit import helper, leaf
from pymc_sparsemix.numerics.lanes import padded
from pymc_sparsemix.numerics.linalg import Flags, Floats, copy
from pymc_sparsemix.numerics.special import take_logs


@leaf
def add_product(a: Floats, b: Floats, factor: float, out: Floats) -> None:
    """Add ``factor * a * b``."""
    for i in range(len(out)):
        out[i] += factor * a[i] * b[i]


@leaf
def add(vectors: Floats, factor: float, out: Floats) -> None:
    """Add ``factor * vectors``."""
    for a in range(len(out)):
        for i in range(out.shape[1]):
            out[a, i] += factor * vectors[a, i]


@leaf
def multiply(factors: Floats, out: Floats) -> None:
    """Multiply in place."""
    for i in range(len(out)):
        out[i] *= factors[i]


@helper
def find_roots(matrices: Floats, roots: Floats) -> Flags:
    """Factor the lower triangles, and flag the matrices that are clearly positive definite."""
    r, _, n = matrices.shape
    is_positive = np.empty(n, np.bool_)
    is_positive.fill(True)
    for a in range(r):
        for b in range(a + 1):
            entry, whole = roots[a, b], matrices[a, b]
            copy(whole, entry)
            for c in range(b):
                add_product(roots[a, c], roots[b, c], -1.0, entry)
            if b < a:
                multiply(roots[b, b], entry)
            else:
                for i in range(n):
                    is_positive[i] &= (1e-10 * abs(whole[i]) < entry[i]) & (entry[i] < np.inf)
                for i in range(n):
                    entry[i] = 1 / math.sqrt(max(entry[i], 1e-15 * whole[i]))
    return is_positive


@leaf
def forward(roots: Floats, vectors: Floats) -> None:
    """Solve by the roots in place."""
    for a in range(len(roots)):
        for b in range(a):
            add_product(roots[a, b], vectors[b], -1.0, vectors[a])
        multiply(roots[a, a], vectors[a])


@leaf
def backward(roots: Floats, vectors: Floats) -> None:
    """Solve by their transposes in place."""
    for a in range(len(roots) - 1, -1, -1):
        for b in range(a + 1, len(roots)):
            add_product(roots[b, a], vectors[b], -1.0, vectors[a])
        multiply(roots[a, a], vectors[a])


@leaf
def undo_backward(roots: Floats, vectors: Floats) -> None:
    """Multiply by their transposes in place."""
    for a in range(len(roots)):
        vector, diagonal = vectors[a], roots[a, a]
        for i in range(len(vector)):
            vector[i] /= diagonal[i]
        for b in range(a + 1, len(roots)):
            add_product(roots[b, a], vectors[b], 1.0, vector)


@helper
def add_integrals(roots: Floats, whitened: Floats, out: Floats) -> None:
    """Add (v'inv(P) v - log |P|) / 2, for the roots of P and vectors v that went `forward`."""
    r, n = len(roots), len(out)
    bench = np.empty((2, padded(n)))
    bench.fill(1.0)
    product = bench[0, :n]
    for a in range(r):
        add_product(whitened[a], whitened[a], 0.5, out)
        multiply(roots[a, a], product)
        if a % 8 == 7 or a == r - 1:  # Few logarithms, and yet no underflow.
            take_logs(bench, n)
            for i in range(n):
                out[i] += bench[1, i] if 0 < product[i] < np.inf else np.nan
                product[i] = 1.0


@leaf
def transpose(matrix: Floats, out: Floats) -> None:
    """Copy a matrix with its axes swapped."""
    for a in range(matrix.shape[0]):
        for b in range(matrix.shape[1]):
            out[b, a] = matrix[a, b]
