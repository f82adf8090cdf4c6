"""The table in which the blocks add up their scores for step 2."""

import numpy as np

from pymc_sparsemix.numerics.lanes import padded
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.structs import Struct


class Scores(Struct):
    """log η_k + log p(row i | k), for the components that a row could join."""

    live: Integers  # (K,), whose first ``n_live`` are those components
    n_live: Integers  # (1,)
    table: Floats  # (K, N padded), a line for each of them in turn
    log_weights: Floats  # (K, 1), or (K, N) if they differ by row


def new_scores(n: int, log_weights: Floats) -> Scores:
    """Make room for ``n`` rows. The ``log_weights`` are not copied."""
    K = len(log_weights)
    return Scores(
        live=np.zeros(K, np.int64),
        n_live=np.zeros(1, np.int64),
        table=np.zeros((K, padded(n))),
        log_weights=log_weights,
    )
