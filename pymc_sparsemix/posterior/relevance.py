"""Which features separate the clusters."""

import numpy as np
import pandas as pd

from pymc_sparsemix.posterior.prediction import describe
from pymc_sparsemix.posterior.relabelled import Relabelled


def relevance(identified: Relabelled, threshold: float, prob: float) -> pd.DataFrame:
    """Tabulate the share of each feature's variance that lies between the clusters."""
    if not 0 < threshold < 1:
        raise ValueError(f"`threshold` is a share of variance, between 0 and 1, not {threshold}.")
    trace, weights, means = identified.trace, identified.weights[..., None], identified.means
    center = (weights * means).sum(axis=1, keepdims=True)
    between = trace.profile.by_column((weights * (means - center) ** 2).sum(axis=1))
    parameters = identified.parameters()
    variances = trace.profile.variances(parameters)
    within = trace.profile.by_column((weights * variances).sum(axis=1))
    effects = between / (between + within)
    table = pd.DataFrame(describe(effects, prob), index=trace.features)
    table = table.drop(columns="sd").rename(columns={"mean": "effect"})
    table["probability"] = (effects > threshold).mean(axis=0)
    if (shrinkage := trace.shrinkage) is not None:
        table["shrinkage"] = np.median(shrinkage[identified.draws], axis=0)
    table["relevant"] = table["probability"] >= prob
    for density in trace.densities:
        if (inclusion := density.inclusion(parameters)) is not None:
            inclusion = inclusion * (weights.shape[1] > 1)  # A single cluster has any selection.
            table.iloc[density.places, table.columns.get_loc("probability")] = inclusion
            table.iloc[density.places, table.columns.get_loc("relevant")] = inclusion > 0.5
    return table
