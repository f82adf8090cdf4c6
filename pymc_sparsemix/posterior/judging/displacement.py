"""Whether a cluster's mean lies among its own rows.

The normal-gamma prior learns how far the means spread. For a few rows far from all others, it can
then prefer a very wide component in the middle of the table to one that is centred on them.
"""

import numpy as np
import pandas as pd

from pymc_sparsemix.numerics.linalg import Flags
from pymc_sparsemix.numerics.variates import spaced
from pymc_sparsemix.posterior.joining.coarsening import anchors_of
from pymc_sparsemix.posterior.reading.trace import Array
from pymc_sparsemix.posterior.relabelling.relabelled import Relabelled

_DRAWS, _ERRORS = 20, 3
_QUANTILE = 0.9  # over the draws, since a chain may visit both descriptions
DISPLACED = "The normal-gamma prior drew the mean of a far cluster away from its own rows."


def is_displaced(diagnostics: pd.Series) -> bool:
    """Judge the `means_gap` among a result's diagnostics."""
    return bool(diagnostics["means_gap"] > 1)


def means_gap(identified: Relabelled) -> float:
    """Give the largest gap between a cluster's mean and its rows' average, or NaN without λ.

    A gap of 1 exceeds, by three standard errors, the deviation of those rows and that of the table.
    """
    trace, profile = identified.trace, identified.trace.profile
    places = np.flatnonzero([kind == "continuous" for kind in profile.kinds])
    if not (len(places) and trace.rows_suffice and f"{trace.name}_shrinkage" in trace.posterior):
        return np.nan
    (rows, weights), chosen = anchors_of(trace), spaced(len(identified.draws), _DRAWS)
    draws = identified.draws[chosen]
    means = identified.means[chosen][..., profile.starts[places]]
    each = zip(draws, identified.members(chosen), trace.partitions(draws, rows), means, strict=True)
    gaps = [
        _gaps(trace.residuals(draw)[np.ix_(rows, places)], weights, members[:, allocations], own)
        for draw, members, allocations, own in each
    ]
    return float(np.quantile(gaps, _QUANTILE, axis=0).max())


def _gaps(cells: Array, weights: Array, members: Flags, means: Array) -> Array:
    """Compare the ``means`` (cluster, feature) with those of their ``members`` (cluster, row)."""
    is_seen, center = ~np.isnan(cells), means.mean(axis=0)
    cells = np.where(is_seen, cells - center, 0)
    masses = np.vstack([members * weights, weights])  # The last line is the whole table.
    totals = masses @ is_seen + 1e-100
    averages = masses @ cells / totals
    variances = masses @ cells**2 / totals - averages**2
    deviations = np.sqrt(np.maximum(np.maximum(variances[:-1], variances[-1]), 1e-300))
    limits = deviations * (1 + _ERRORS / np.sqrt(members @ (1.0 * is_seen) + 1e-100))
    return np.asarray(np.abs(means - center - averages[:-1]) / limits)
