"""Whether the rows contradict the normal shape of their components.

Merging cannot tell the pieces of a skewed group from real groups that overlap. So the report
mentions it only where the components misfit, as pieces do and real normal groups do not.
"""

import numpy as np
import scipy

from pymc_sparsemix.posterior.relabelled import Relabelled
from pymc_sparsemix.posterior.trace import Array

_LEVEL = 0.01
_FEWEST_ROWS, _MOST_ROWS = 20, 20_000  # of one component, and in all


def _p_values(rows: Array) -> Array:
    """Test the skewness and kurtosis of each feature given the earlier ones."""
    rows = rows[~np.isnan(rows).any(axis=1)]
    if len(rows) < _FEWEST_ROWS + rows.shape[1]:
        return np.zeros(0)
    whitened = np.linalg.qr(rows - rows.mean(axis=0))[0]
    return np.asarray(scipy.stats.normaltest(whitened).pvalue)


def components_misfit(identified: Relabelled) -> bool:
    """Test the components of one draw, if measured features alone have formed them.

    Categories, outcomes and covariates can tell apart what looks like one group.
    """
    trace = identified.trace
    is_measured = trace.name in trace.observed and set(trace.profile.kinds) == {"continuous"}
    if not (is_measured and trace.rows_suffice) or trace.mixing.varies or trace.mixing.imposed:
        return False
    draw, some = identified.draws[-1:], slice(None, None, -(-trace.n_rows // _MOST_ROWS))
    rows, (labels,) = trace.residuals(draw[0])[some], trace.partitions(draw, some)
    found = np.concatenate([_p_values(rows[labels == k]) for k in np.unique(labels)])
    return len(found) > 0 and bool(scipy.stats.combine_pvalues(found + 1e-300).pvalue < _LEVEL)
