"""The table in which the blocks add up their scores for step 2."""

from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.structs import Struct, room


class Scores(Struct):
    """log η_k + log p(row i | k), for the components that a row could join."""

    live: Integers = room("K")  # whose first ``n_live`` are those components
    n_live: Integers = room(1)
    table: Floats = room("K", "N padded")  # a line for each of them in turn
