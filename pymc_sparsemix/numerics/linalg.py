"""Small dense matrices, written out: at these sizes a LAPACK call costs more than the work.

A *root* of a matrix is its lower Cholesky factor. Symmetric inputs are read from their lower
triangle, and results go to ``out``.
"""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_sparsemix.numerics.jit import inlined, leaf

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Integers = NDArray[np.integer]
Flags = NDArray[np.bool_]

TINY = 1e-300  # the least probability
# A pivot that rounding has driven below this share of its diagonal entry is held there.
_SMALLEST_PIVOT = 1e-15


@inlined
def copy(source: Floats | Integers, out: Floats | Singles | Integers) -> None:
    """Copy a contiguous array. Slice assignment does the same and takes seconds to compile."""
    for i in range(source.size):
        out.flat[i] = source.flat[i]


@inlined
def are_equal(first: Floats | Integers, second: Floats | Integers) -> bool:
    """Compare two vectors, as far as the first goes."""
    differ = False
    for i in range(len(first)):
        differ |= first[i] != second[i]
    return not differ


@inlined
def sum_of(values: Floats) -> float:
    """Add up a vector."""
    result = 0.0
    for i in range(len(values)):
        result += values[i]
    return result


@inlined
def count_true(values: Integers | Flags | Floats) -> int:
    """Count the entries that are not zero."""
    count = 0
    for value in values:
        count += value != 0
    return count


@inlined
def _times(log_part: float, plain_part: float, factor: float) -> tuple[float, float]:
    """Extend a product, taking a logarithm only when its plain part gets extreme."""
    product = plain_part * factor
    return (log_part, product) if 1e-100 < product < 1e100 else (log_part + math.log(product), 1.0)


@leaf
def cholesky(matrix: Floats, out: Floats, size: int) -> None:
    """Find the root of the leading ``size`` by ``size`` block. ``out`` may be ``matrix``."""
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[i, j]
            for m in range(j):
                rest -= out[i, m] * out[j, m]
            if j < i:
                out[i, j] = rest / out[j, j]
                out[j, i] = 0.0
            else:
                out[i, i] = math.sqrt(max(rest, _SMALLEST_PIVOT * matrix[i, i]))


@leaf
def is_positive_definite(matrix: Floats, work: Floats) -> bool:
    """Eliminate on the lower triangle. A matrix that is not finite fails too."""
    copy(matrix, work)
    for a in range(len(work)):
        if not 1e-10 * abs(matrix[a, a]) < work[a, a] < np.inf:
            return False
        for b in range(a + 1, len(work)):
            for c in range(a + 1, b + 1):
                work[b, c] -= work[b, a] * work[c, a] / work[a, a]
    return True


@leaf
def reverse_cholesky(matrix: Floats, out: Floats) -> float:
    """Find the lower triangle T with T'T = matrix, and return log |matrix|.

    ``out`` may be ``matrix``.
    """
    r = len(matrix)
    for k in range(r):
        for j in range(k):
            out[j, k] = _SMALLEST_PIVOT * matrix[k, k]  # Parked in the free triangle.
        for j in range(k + 1):
            out[k, j] = matrix[k, j]
    least_first = _SMALLEST_PIVOT * matrix[0, 0]
    log_determinant, product = 0.0, 1.0
    for done in range(r):
        i = np.uint64(r - 1 - done)  # Unsigned indices spare the check for negative ones.
        pivot = max(out[i, i], out[0, i] if i else least_first)
        log_determinant, product = _times(log_determinant, product, pivot)
        reciprocal, root = 1 / pivot, math.sqrt(pivot)
        for j in range(i):  # The next pivot need not wait for the square root.
            factor = out[i, j] * reciprocal
            for m in range(j + np.uint64(1)):
                out[j, m] -= factor * out[i, m]
        out[i, i] = root
        for j in range(i):
            out[i, j] *= reciprocal * root
            out[j, i] = 0.0
    return log_determinant + math.log(product)


@leaf
def inverse_root(matrix: Floats, out: Floats) -> float:
    """Find the root of the inverse, and return log |matrix|. ``out`` may be ``matrix``."""
    log_determinant = reverse_cholesky(matrix, out)
    for i in range(len(out)):
        reciprocal = 1 / out[i, i]
        for m in range(i):
            factor = -out[i, m] * reciprocal
            for j in range(m):
                out[i, j] += factor * out[m, j]
            out[i, m] = factor * out[m, m]
        out[i, i] = reciprocal
    return log_determinant


@leaf
def solve_by_root(root: Floats, vector: Floats) -> float:
    """Replace a vector by ``inv(root) @ vector``, and give the squared length of that."""
    length = 0.0
    for i in range(len(vector)):
        for j in range(i):
            vector[i] -= root[i, j] * vector[j]
        vector[i] /= root[i, i]
        length += vector[i] ** 2
    return length


@leaf
def solve_by_transposed_root(root: Floats, vector: Floats) -> None:
    """Replace a vector by ``inv(root.T) @ vector``. Here too, the root may have spare lines."""
    for i in range(len(vector) - 1, -1, -1):
        for j in range(i + 1, len(vector)):
            vector[i] -= root[j, i] * vector[j]
        vector[i] /= root[i, i]


@inlined
def add_square(root: Floats, weight: float, out: Floats) -> None:
    """Add ``weight * root @ root.T`` to a symmetric matrix."""
    for i in range(len(root)):
        for j in range(i + 1):
            entry = 0.0
            for m in range(j + 1):
                entry += root[i, m] * root[j, m]
            out[i, j] += weight * entry
            out[j, i] = out[i, j]


@inlined
def add_outer(vector: Floats, weight: float, out: Floats) -> None:
    """Add ``weight * outer(vector, vector)`` to the lower triangle."""
    for i in range(len(vector)):
        factor = weight * vector[i]
        for j in range(i + 1):
            out[i, j] += factor * vector[j]


@inlined
def squared_length(root: Floats, vector: Floats) -> float:
    """Compute ``vector' (root root') vector``."""
    length = 0.0
    for j in range(len(vector)):
        entry = 0.0
        for i in range(j, len(vector)):
            entry += root[i, j] * vector[i]
        length += entry * entry
    return length


@leaf
def log_determinant(root: Floats) -> float:
    """Compute log |root root'|."""
    result, product = 0.0, 1.0
    for i in range(len(root)):
        result, product = _times(result, product, root[i, i])
    return 2 * (result + math.log(product))


@leaf
def trace_with_square(matrix: Floats, root: Floats) -> float:
    """Compute tr(matrix root root') for a matrix with both triangles filled."""
    result = 0.0
    for i in range(len(root)):
        for j in range(len(root)):
            for m in range(min(i, j) + 1):
                result += matrix[i, j] * root[i, m] * root[j, m]
    return result
