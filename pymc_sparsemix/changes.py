"""Refuse changes between building a model and sampling it that the mixture cannot follow.

The prior's scale, the gaps and the known classes are settled when the mixture is declared, while
`pm.set_data`, `pm.observe` and `pm.do` can replace the data afterwards.
"""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pytensor.raise_op import CheckAndRaise

from pymc_sparsemix.checks import quoted
from pymc_sparsemix.data import Table
from pymc_sparsemix.rounding import rounding_steps
from pymc_sparsemix.screening import screen

Array = NDArray[np.float64]

# Two samples of one population seldom differ in range by this factor, and the prior is vague
# enough to bear less.
_RANGE_FACTOR = 3


def guarded(tensor: Any, condition: Any, message: str) -> Any:
    """Return ``tensor``, such that any sampler that uses it fails unless ``condition`` holds."""
    return CheckAndRaise(ValueError, message)(tensor, condition)


def extremes_of(rows: Array) -> Array:
    """Find each feature's least and greatest value (2, r)."""
    return np.array([[pick.reduce(column) for column in rows.T] for pick in (np.fmin, np.fmax)])


def check_cells(name: str, rows: Array, r: int, missing: Any, known: Any) -> None:
    """Refuse rows that do not have the declared features, gaps or labels."""
    if rows.shape[-1] != r:
        raise ValueError(
            f"Mixture {name!r} was built for {r} features, and now has {rows.shape[-1]}. "
            "Build the model anew with these rows."
        )
    if known is not None and len(known) != len(rows):
        raise ValueError(
            f"The rows of {name!r} no longer match its `labels`. Build the model anew."
        )
    if (np.isnan(rows) != (False if missing is None else missing)).any():
        raise ValueError(
            f"The gaps in the rows of {name!r} are not those that the model was built with, as "
            "after `pm.observe` or `pm.set_data`. Build the model anew with these rows."
        )


def check_prior_fits(name: str, rows: Array, extremes: Any, resolution: Any) -> None:
    """Refuse rows unlike those, of these ``extremes``, that the prior was taken from."""
    now = extremes_of(rows)
    if not np.isfinite(now).all() or np.array_equal(now, extremes):
        return
    n, r = rows.shape
    table = Table(rows, pd.RangeIndex(n), pd.RangeIndex(r), named=False, indexed=False)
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
