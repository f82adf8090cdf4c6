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


def new_scores(n: int, K: int) -> Scores:
    """Make room for ``n`` rows."""
    return Scores(
        live=np.zeros(K, np.int64),
        n_live=np.zeros(1, np.int64),
        table=np.zeros((K, padded(n))),
    )
