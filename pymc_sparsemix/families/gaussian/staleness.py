"""Notice that the rows were replaced by others, which the prior was not scaled for."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_sparsemix.support.checks import quoted
from pymc_sparsemix.table.rounding import rounding_steps
from pymc_sparsemix.table.screening import screen
from pymc_sparsemix.table.table import Table

Array = NDArray[np.float64]

# Two samples of one population seldom differ in range by this factor, and the prior is vague
# enough to bear less.
_RANGE_FACTOR = 3


def extremes_of(rows: Array) -> Array:
    """Find each feature's least and greatest value (2, r)."""
    return np.array([[pick.reduce(column) for column in rows.T] for pick in (np.fmin, np.fmax)])


def check_prior_fits(name: str, rows: Array, extremes: Any, resolution: Any) -> None:
    """Refuse rows unlike those, of these ``extremes``, that the prior was taken from."""
    now = extremes_of(rows)
    if not np.isfinite(now).all() or np.array_equal(now, extremes):
        return
    n, r = rows.shape
    table = Table(rows, pd.RangeIndex(n), pd.RangeIndex(r), indexed=False)
    span, old_span = np.ptp(now, axis=0), np.ptp(extremes, axis=0)
    stale = np.maximum(span, old_span) > _RANGE_FACTOR * np.minimum(span, old_span)
    stale |= np.abs(np.mean(now - extremes, axis=0)) > old_span
    if not stale.any():
        screen(table)
        stale = (rounding_steps(table) > 0) != (np.asarray(resolution) > 0)
    if stale.any():
        raise ValueError(
            f"The prior of {name!r} is stale: it was taken from the rows that the model was built "
            f"with, and the present ones differ in range or rounding in column "
            f"{quoted(np.flatnonzero(stale))}. Build the model with the real rows, or pass "
            "`prior=MixturePrior.from_data(rows)` for them."
        )
