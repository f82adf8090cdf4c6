"""Recognise rounded data, whose tied values would make clusters of zero width."""

import numpy as np
from numpy.typing import NDArray

from pymc_sparsemix.support.checks import quoted, warn
from pymc_sparsemix.table.table import Table

# A column is coarse if it has few distinct values, or if one of them takes a share of the rows
# and several times the ties that make the posterior improper.
_FEW_VALUES, _SHARE, _TIMES = 20, 0.1, 3
_MOST_NAMES = 8


def find_resolution(table: Table, independent: bool = False) -> NDArray[np.float64]:
    """Give the `rounding_steps`, and tell the user of any."""
    steps = rounding_steps(table, independent)
    if steps.any():
        some = [f"{step:.3g}" for step in steps[steps > 0][:_MOST_NAMES]]
        remedy = " For other steps, pass `prior=MixturePrior.from_data(data, resolution=...)`."
        warn(
            f"The many tied values of {quoted(table.columns[steps > 0], _MOST_NAMES)} are treated "
            f"as rounded, to steps of {', '.join(some)}; each stands for an interval."
            f"{'' if independent else remedy}"
        )
    return steps


def rounding_steps(table: Table, independent: bool = False) -> NDArray[np.float64]:
    """Give the rounding step of each heavily tied column, once any column is coarse.

    Finer data are left exact: a chain does not come near their singularities. Among
    ``independent`` columns, fewer ties make a cluster.
    """
    n, r = table.values.shape
    heavy = min(many_ties(1), max(3, n // 4)) if independent else many_ties(r)
    steps, coarse = np.zeros(len(table.columns)), False
    for j, (name, column) in enumerate(zip(table.columns, table.values.T, strict=True)):
        seen = column[~np.isnan(column)]
        distinct, ties = np.unique(seen, return_counts=True)
        if len(distinct) == 2 and len(seen) >= 8 and not independent:
            raise ValueError(
                f"Column {str(name)!r} takes only the values {distinct[0]:g} and {distinct[1]:g}, "
                "which no Gaussian describes. Leave it out of the prior, so that it is categorical."
            )
        few = 1 < len(distinct) <= min(_FEW_VALUES, len(seen) / 2)
        if ties.max() < heavy and not few:
            continue
        usual = np.median(np.diff(distinct))
        if len(distinct) <= _FEW_VALUES:
            steps[j] = usual
        else:
            # Some rows may lack a digit. More room than that is a gap between clusters.
            steps[j] = min(_room_around(distinct, ties * (ties >= heavy)), 10 * usual)
        coarse |= _is_coarse(ties, heavy)
    return steps * coarse


def many_ties(r: int) -> int:
    """Say from how many ties on a spike beside two clusters has infinite posterior mass."""
    return 2 * r + 10


def _is_coarse(ties: NDArray[np.integer], heavy: int) -> bool:
    least = heavy if len(ties) <= _FEW_VALUES else max(_SHARE * ties.sum(), _TIMES * heavy)
    return bool(ties.max() >= least)


def _room_around(distinct: NDArray[np.float64], weights: NDArray[np.integer]) -> float:
    """Find the root mean square distance to the nearest other value. On a grid it is the step."""
    gaps = np.diff(distinct, prepend=-np.inf, append=np.inf)
    return float(np.sqrt(np.average(np.minimum(gaps[:-1], gaps[1:]) ** 2, weights=weights)))
