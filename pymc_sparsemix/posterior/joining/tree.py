"""The order in which the components of one draw join."""

from typing import NamedTuple

import numpy as np

from pymc_sparsemix.posterior.reading.trace import Array, Indices

THRESHOLD = 0.5  # the height up to which components join


class Tree(NamedTuple):
    """Known classes come first among the ``components``, and never join each other."""

    components: Indices
    joins: Indices  # (join, 2), places in ``components``; the first stands for the union
    heights: Array  # of the highest join so far, from 0 to 1

    def count(self, threshold: float) -> int:
        """Count the clusters that are left when no join of this height is made."""
        return len(self.components) - int(np.sum(self.heights < threshold))

    def cut(self, n_clusters: int) -> Indices:
        """Give each component its cluster. They are numbered by their first members."""
        groups = np.arange(len(self.components))
        for first, second in self.joins[: len(groups) - n_clusters]:
            groups[groups == second] = first
        return np.unique(groups, return_inverse=True)[1]


def lowest_pair(heights: Array, groups: Indices, n_classes: int) -> tuple[int, int]:
    """Find the two groups to join next. Each is known by its first member."""
    places = np.arange(len(groups))
    is_open = np.triu(np.outer(groups == places, groups == places), 1) & (places >= n_classes)
    first, second = np.divmod(np.where(is_open, heights, np.inf).argmin(), len(groups))
    return int(first), int(second)
