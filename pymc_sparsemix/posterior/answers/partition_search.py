"""Compare a partition with many draws, through tables of counts.

Labels lie below ``size``, and ``f`` tabulates a loss's function of a count.
"""

import numpy as np

from pymc_sparsemix.numerics.jit import kernel
from pymc_sparsemix.numerics.linalg import Floats, Integers


@kernel
def cross_sums(labels: Integers, draws: Integers, size: int, f: Floats) -> Floats:
    """Sum f over the cells of the table between ``labels`` and each draw."""
    sums, table = np.zeros(len(draws)), np.empty((size, size), np.int64)
    for m in range(len(draws)):
        table.fill(0)
        for i in range(len(labels)):
            table[labels[i], draws[m, i]] += 1
        for count in table.flat:
            sums[m] += f[count]
    return sums


@kernel
def improve(labels: Integers, draws: Integers, size: int, f: Floats) -> None:
    """Move single rows to the cluster of least expected loss, until none moves."""
    n_draws, n = draws.shape
    tables, sizes = np.zeros((n_draws, size, size), np.int32), np.zeros(size, np.int64)
    for i in range(n):
        sizes[labels[i]] += 1
        for m in range(n_draws):
            tables[m, draws[m, i], labels[i]] += 1
    costs, moved = np.empty(size), True
    while moved:
        moved = False
        for i in range(n):
            home = labels[i]
            for k in range(size):
                others = sizes[k] - (k == home)
                costs[k] = n_draws * (f[others + 1] - f[others])
            for m in range(n_draws):
                for k in range(size):
                    others = tables[m, draws[m, i], k] - (k == home)
                    costs[k] -= 2 * (f[others + 1] - f[others])
            best = costs.argmin()
            if costs[best] < costs[home] - 1e-12:
                labels[i], moved = best, True
                sizes[home] -= 1
                sizes[best] += 1
                for m in range(n_draws):
                    tables[m, draws[m, i], home] -= 1
                    tables[m, draws[m, i], best] += 1
