"""Recognise rounded data, whose tied values would make clusters of zero width."""

import numpy as np
from numpy.typing import NDArray

from pymc_sparsemix.support.checks import quoted, warn
from pymc_sparsemix.table.reading import Table

# A column is coarse if it has few distinct values, or if one of them takes a share of the rows
# and several times the ties that make the posterior improper.
_FEW_VALUES, _SHARE, _TIMES = 20, 0.1, 3


def find_resolution(table: Table) -> NDArray[np.float64]:
    """Give the `rounding_steps`, and tell the user of any."""
    steps = rounding_steps(table)
    if steps.any():
        warn(
            f"The many tied values of {quoted(table.columns[steps > 0])} are treated as rounded, "
            f"to steps of {', '.join(f'{step:.3g}' for step in steps[steps > 0])}; each stands for "
            "an interval. For other steps, pass "
            "`prior=MixturePrior.from_data(data, resolution=...)`. If a column holds counts, pass "
            '`kinds={name: "count"}`. If 0 means none among amounts, split the column into a '
            "yes/no and the logarithm of the amount, with NaN for none."
        )
    return steps


def rounding_steps(table: Table) -> NDArray[np.float64]:
    """Give the rounding step of each heavily tied column, once any column is coarse.

    Finer data are left exact: a chain does not come near their singularities.
    """
    heavy = _heavy(len(table.columns))
    steps, coarse = np.zeros(len(table.columns)), False
    for j, (name, column) in enumerate(zip(table.columns, table.values.T, strict=True)):
        seen = column[~np.isnan(column)]
        distinct, ties = np.unique(seen, return_counts=True)
        if len(distinct) == 2 and len(seen) >= 8:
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


def warn_of_ties(table: Table) -> None:
    """Name the coarse columns, for a model that takes each by itself and every value as exact."""
    heavy = min(_heavy(1), max(3, len(table.index) // 4))
    ties = (
        np.unique(column[~np.isnan(column)], return_counts=True)[1] for column in table.values.T
    )
    if any(coarse := [_is_coarse(each, heavy) for each in ties]):
        warn(
            f"Many values are tied in {quoted(table.columns[coarse])}. With "
            '`covariance="diagonal"` they count as exact, so each can become a false cluster. '
            'Declare codes and ratings as "categorical" in `kinds`, and counts as "count". To '
            "rounded values add uniform noise of up to half a step, or use full covariances."
        )


def _heavy(r: int) -> int:
    """Say from how many ties on a spike beside two clusters has infinite posterior mass."""
    return 2 * r + 10


def _is_coarse(ties: NDArray[np.integer], heavy: int) -> bool:
    least = heavy if len(ties) <= _FEW_VALUES else max(_SHARE * ties.sum(), _TIMES * heavy)
    return bool(ties.max() >= least)


def _room_around(distinct: NDArray[np.float64], weights: NDArray[np.integer]) -> float:
    """Find the root mean square distance to the nearest other value. On a grid it is the step."""
    gaps = np.diff(distinct, prepend=-np.inf, append=np.inf)
    return float(np.sqrt(np.average(np.minimum(gaps[:-1], gaps[1:]) ** 2, weights=weights)))
