"""The rows of independent columns, as kernels hold them.

A row's log density is linear in D statistics: first m numbers, and then indicators, of which each
column sets one. A cell stores only the place of its indicator, its *code*. So time and memory grow
with the cells, and not with the levels. All gaps share the last place, whose coefficient is 0.
"""

import numpy as np

from pymc_sparsemix.numerics.jit import inlined, kernel
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.structs import Struct


class Cells(Struct):
    """N rows in r columns."""

    numbers: Floats  # (N, m), with 0 for a gap
    codes: Integers  # (N, r)


def new_cells(n: int, r: int, n_numbers: int) -> Cells:
    """Make room for ``n`` rows."""
    return Cells(numbers=np.zeros((n, n_numbers)), codes=np.zeros((n, r), np.uint32))


@inlined
def add_row(numbers: Floats, codes: Integers, i: int, sums: Floats, g: int) -> None:
    """Add the statistics of row i to ``sums[g]``."""
    row, group = np.uint64(i), np.uint64(g)
    for j in range(numbers.shape[1]):
        sums[group, j] += numbers[row, j]
    for j in range(codes.shape[1]):
        sums[group, codes[row, j]] += 1.0


@inlined
def score_four(
    numbers: Floats, codes: Integers, i: int, coefficients: Floats, groups: tuple[int, ...]
) -> tuple[float, float, float, float]:
    """Score row i under four groups, which share the work of reading it. Some may be the same."""
    row, a, b, c, d = np.uint64(i), 0.0, 0.0, 0.0, 0.0
    g, h = np.uint64(groups[0]), np.uint64(groups[1])
    k, m = np.uint64(groups[2]), np.uint64(groups[3])
    for j in range(numbers.shape[1]):
        x = numbers[row, j]
        a, b = a + x * coefficients[g, j], b + x * coefficients[h, j]
        c, d = c + x * coefficients[k, j], d + x * coefficients[m, j]
    for j in range(codes.shape[1]):
        code = codes[row, j]
        a, b = a + coefficients[g, code], b + coefficients[h, code]
        c, d = c + coefficients[k, code], d + coefficients[m, code]
    return a, b, c, d


@kernel
def add_row_scores(cells: Cells, coefficients: Floats, groups: Integers, table: Floats) -> None:
    """Add every row's score under each of the ``groups`` to a line of ``table``."""
    numbers, codes = cells.numbers, cells.codes
    for first in range(0, len(groups), 4):
        own, lines = groups[first : first + 4], table[first:]
        n = len(own)
        four = own[0], own[1 % n], own[2 % n], own[3 % n]
        for i in range(len(codes)):
            scores = score_four(numbers, codes, i, coefficients, four)
            for line in range(4):
                if line < n:
                    lines[line, i] += scores[line]
