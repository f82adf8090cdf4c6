"""The constants of the selective prior, for columns of mean 0 and variance 1.

Covariances are inverse Wishart, with a multiple of the rows' own covariance as their scale matrix.
"""

from typing import Any

import numpy as np
import scipy

from pymc_sparsemix.numerics.linalg import Floats

DEGREES = 3.0  # of a single variance's prior; each further feature adds one
STRENGTH = 0.1  # the rows that the prior of a mean is worth
SHARE = 0.5  # of the rows' covariance, whose inverse is a component's expected precision

_MOST_SLOTS, _FEWEST_SLOTS, _ROWS_PER_SLOT = 20, 3, 10
_MEAN_SIZE = 4.0  # of the selection, among many features


def n_slots(n_rows: int, r: int) -> int:
    """Say how many features can be selected. Among too many for the rows, noise makes clusters."""
    return min(r, _MOST_SLOTS, max(_FEWEST_SLOTS, n_rows // _ROWS_PER_SLOT))


def covariance_of(rows: Floats) -> Floats:
    """Give the rows' covariance. A ridge that is worth one row keeps it regular."""
    filled = np.nan_to_num(rows)
    return np.asarray((filled.T @ filled + np.eye(rows.shape[1])) / len(rows))


def multiple(size: Any) -> Any:
    """Give that multiple for the components, by the size of the selection; else it is that of 1."""
    return SHARE * (DEGREES + size - 1)


def size_chances(n_rows: int, r: int) -> Floats:
    """Give the prior probabilities that 1, 2, ..., r features are selected.

    They are beta-binomial given a single cluster. That takes a correction, since the components'
    prior fits such rows better than the overall one, the more so the more features it covers.
    """
    sizes = np.arange(1, n_slots(n_rows, r) + 1)

    def log_fit(factor: Any) -> Floats:
        degrees = DEGREES + sizes - 1
        logs = degrees * np.log(factor) - (degrees + n_rows) * np.log(factor + n_rows)
        return np.asarray(sizes / 2 * logs)

    logs = scipy.stats.betabinom.logpmf(sizes, r, 1, max(1, r / _MEAN_SIZE - 1))
    chances = scipy.special.softmax(logs + log_fit(multiple(1)) - log_fit(multiple(sizes)))
    return np.r_[chances, np.zeros(r - len(sizes))]


def log_chances_of_sets(chances: Floats) -> Floats:
    """Turn those into the log probability of any one set of 0, 1, ..., r + 1 features."""
    sizes, logs = 1 + np.flatnonzero(chances), np.full(len(chances) + 2, -np.inf)
    logs[sizes] = np.log(chances[sizes - 1]) - np.log(scipy.special.comb(len(chances), sizes))
    return logs
