"""Which components share a precision: here none, as in the paper, and in `equal` all."""

from typing import Any, NamedTuple

from pymc_sparsemix.families.gaussian import precisions, split_merge
from pymc_sparsemix.numerics.linalg import Floats, Integers


class Clusters(NamedTuple):
    """The statistics of the filled components."""

    counts: Integers
    masses: Floats
    centroids: Floats
    scatters: Floats


class Covariances:
    """All that depends on this choice, apart from the shape of the precisions."""

    draw_precisions: Any = staticmethod(precisions.draw_precisions)  # step 1b
    draw_scale: Any = staticmethod(precisions.draw_scale)  # step 3a
    weigh: Any = staticmethod(split_merge.weigh)  # a split or merge
    common = False  # whether the precisions lack the axis of the components
    # The default e0 falls with the features, up to so many. In simulations, more lost groups whose
    # BIC was better by 30, since each feature of a mean already costs about what BIC charges.
    most_charged = 7

    def sharing(self, clusters: Clusters) -> Clusters:
        """Give the groups of rows that have one precision each."""
        return clusters

    def merging(self, a: Integers, b: Integers) -> list[Integers]:
        """Say which of those groups become one, if clusters a and b merge."""
        return [a, b]
