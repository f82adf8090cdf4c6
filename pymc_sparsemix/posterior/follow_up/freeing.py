"""What latent classes gain if two categorical columns may depend on each other within them.

Classes bend towards two questions that repeat each other, until those look independent and the
other questions do not. Only a refit shows which pair is to blame.
"""

import numpy as np
import scipy

from pymc_sparsemix.posterior.reading.trace import Array, Indices

_ROUNDS = 40


def gains_of_freeing(codes: Array, shares: Array, others: Array, pairs: Indices) -> Array:
    """Give each pair's gain in log likelihood, less half the parameters that it adds.

    ``codes`` (N, r) count levels from 0, and have NaN in their gaps. EM starts from the rows'
    ``shares`` (K, N) in the classes, and holds the log densities of any ``others`` (K, N) fixed.
    """
    plain, sizes, gains = _likeliest(codes, shares, others), np.fmax.reduce(codes) + 1, []
    for pair in pairs:
        joint, rest = codes[:, pair] @ [sizes[pair[1]], 1], codes.copy()
        rest[np.ix_(~np.isnan(joint), pair)] = np.nan
        added = len(shares) * np.prod(sizes[pair] - 1)
        gains.append(_likeliest(np.c_[rest, joint], shares, others) - plain - added / 2)
    return np.array(gains)


def _likeliest(codes: Array, shares: Array, others: Array) -> float:
    sizes = np.nan_to_num(np.fmax.reduce(codes)).astype(int) + 1
    starts, (rows, columns) = sizes.cumsum() - sizes, np.nonzero(~np.isnan(codes))
    places = rows, starts[columns] + codes[rows, columns].astype(int)
    ones = scipy.sparse.csr_array((np.ones(len(rows)), places), (len(codes), sizes.sum()))
    for _ in range(_ROUNDS):
        counts = shares @ ones + 1e-9
        logs = np.log(counts / np.add.reduceat(counts, starts, axis=1).repeat(sizes, axis=1))
        scores = others + (ones @ logs.T).T + np.log(shares.mean(axis=1, keepdims=True) + 1e-300)
        shares = np.exp(scores - (peaks := scores.max(axis=0)))
        shares /= (totals := shares.sum(axis=0))
    return float(np.sum(peaks + np.log(totals)))
