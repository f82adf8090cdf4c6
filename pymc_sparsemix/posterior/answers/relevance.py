"""Which features separate the clusters."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_sparsemix.posterior.answers.prediction import describe
from pymc_sparsemix.posterior.reading.trace import Array
from pymc_sparsemix.posterior.relabelling.relabelled import Relabelled

THRESHOLD = 0.05


def effects_of(identified: Relabelled, chosen: Any = slice(None)) -> Array:
    """Give the share (draw, feature) of each feature's variance that lies between the clusters."""
    profile, parameters = identified.trace.profile, identified.parameters(chosen)
    weights, means = identified.weights[chosen][..., None], identified.means[chosen]
    center = (weights * means).sum(axis=1, keepdims=True)
    between = profile.by_column((weights * (means - center) ** 2).sum(axis=1))
    within = profile.by_column((weights * profile.variances(parameters)).sum(axis=1))
    return np.asarray(between / (between + within))


def relevance(identified: Relabelled, threshold: float, prob: float) -> pd.DataFrame:
    """Tabulate those effects, and judge them."""
    if not 0 < threshold < 1:
        raise ValueError(f"`threshold` is a share of variance, between 0 and 1, not {threshold}.")
    trace, effects = identified.trace, effects_of(identified)
    table = pd.DataFrame(describe(effects, prob), index=trace.features)
    table = table.drop(columns="sd").rename(columns={"mean": "effect"})
    table["probability"] = (effects > threshold).mean(axis=0)
    if (shrinkage := trace.shrinkage) is not None:
        table["shrinkage"] = np.median(shrinkage[identified.draws], axis=0)
    table["relevant"] = table["probability"] >= prob
    parameters, has_several = identified.parameters(), identified.components.shape[1] > 1
    for density in trace.densities:
        if (inclusion := density.inclusion(parameters)) is not None:
            inclusion = inclusion * has_several  # A single cluster has any selection.
            table.iloc[density.places, table.columns.get_loc("probability")] = inclusion
            table.iloc[density.places, table.columns.get_loc("relevant")] = inclusion > 0.5
    return table
