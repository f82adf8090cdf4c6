"""Choose the components that the conditionals see. The others are integrated out."""

from pymc_sparsemix.families.gaussian.state import Components, Statistics
from pymc_sparsemix.numerics.jit import kernel

FILLED, EMPTY, ALL = 1, 2, 3


@kernel
def select(components: Components, stats: Statistics, which: int) -> None:
    """Select the `FILLED` components, the `EMPTY` ones, or `ALL` as in the paper."""
    for k, n in enumerate(stats.counts):
        components.selected[k] = (which & (FILLED if n else EMPTY)) > 0
