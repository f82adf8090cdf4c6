"""Box plots of the shrinkage factors (the paper's Fig. 8)."""

import numpy as np

from pymc_sparsemix.plots.style import (
    NEUTRAL,
    PLAIN,
    Axes,
    boxes,
    new_axes,
)
from pymc_sparsemix.posterior.clustering import Clustering


def plot_shrinkage(clusters: Clustering, ax: Axes = None) -> Axes:
    """Draw each feature's shrinkage λ. Near zero, the clusters share one mean in that feature.

    The standard prior has no λ, so what λ estimates is drawn: the variance of the clusters' means
    over the squared range.
    """
    ax = new_axes(clusters, ax)
    trace, identified = clusters._trace, clusters._identified
    trace.require_features("This plot")
    if (shrinkage := trace.per_feature("shrinkage")) is not None:
        draws, label = shrinkage[identified.draws], "shrinkage λ"
    else:
        draws = identified.means.var(axis=1) / np.square(trace.about["span"])
        label = "variance of the clusters' means / range²"
    boxes(ax, draws, [NEUTRAL] * trace.r, "horizontal")
    ax.set_yticks(np.arange(trace.r) + 1, [str(name) for name in trace.features], **PLAIN)
    ax.set(xlabel=label, ylim=(trace.r + 0.5, 0.5))
    return ax
