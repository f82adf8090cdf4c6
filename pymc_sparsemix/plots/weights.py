"""Box plots of the sorted weights (the paper's Fig. 7)."""

import numpy as np

from pymc_sparsemix.plots.style import Axes, boxes, new_axes
from pymc_sparsemix.posterior.clustering import Clustering


def plot_weights(clusters: Clustering, ax: Axes = None) -> Axes:
    """Draw the weights of all components, sorted by size within each draw.

    A rank is not a cluster where weights overlap, so the leading ranks are dark and not coloured.
    """
    ax = new_axes(clusters, ax)
    trace, count = clusters._trace, len(clusters._pieces.names)
    fills = ["0.45" if rank < count else "0.9" for rank in range(trace.K)]
    boxes(ax, -np.sort(-trace.weights, axis=1), fills)
    ranks = np.arange(0, trace.K, -(-trace.K // 15)) + 1
    ax.set_xticks(ranks, [str(rank) for rank in ranks])
    ax.set(xlabel="component, by size", ylabel="weight")
    return ax
