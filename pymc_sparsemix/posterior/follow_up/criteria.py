"""BIC, for a mixture all of whose components are clusters."""

import numpy as np

from pymc_sparsemix.model.classifier import Classifier
from pymc_sparsemix.posterior.reading.trace import affordable
from pymc_sparsemix.posterior.relabelling.relabelled import Relabelled

_TOLERANCE = 1e-4  # of the log likelihood


def bic(identified: Relabelled) -> float:
    """Climb from the posterior mean by EM, in the parameters that have a closed form.

    Give NaN for a model without a plain number of parameters.
    """
    trace, K = identified.trace, len(identified.names)
    parameters = {part: draws.mean(axis=0) for part, draws in identified.parameters().items()}
    n_terms = np.nan if trace.mixing.coding.group_labels else len(identified.coefficients[0])
    size = (K - 1) * n_terms + sum(density.n_parameters(K) for density in trace.densities)
    if np.isnan(size):
        return np.nan
    rows, best = trace.residuals(0), -np.inf
    classify = Classifier(trace, rows, slice(None))
    for _ in range(affordable(trace.n_rows, 2000)):
        shares, logs = classify(parameters)
        if logs.sum() < best + _TOLERANCE:
            break
        best = logs.sum()
        if not trace.mixing.varies:
            parameters["weights"] = shares.mean(axis=1)
        for density in trace.densities:
            parameters |= density.likeliest(rows[:, density.columns], shares)
    return float(size * np.log(trace.n_rows) - 2 * best)
