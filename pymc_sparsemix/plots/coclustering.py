"""The co-clustering heat map."""

import numpy as np

from pymc_sparsemix.plots.style import PLAIN, Axes, colours, new_axes
from pymc_sparsemix.posterior.clustering import Clustering
from pymc_sparsemix.support.streams import stream_for

_MOST_ROWS = 600


def plot_coclustering(clusters: Clustering, ax: Axes = None) -> Axes:
    """Draw how probably two rows share a cluster, for up to 600 rows, sorted by cluster."""
    ax = new_axes(clusters, ax)
    membership = clusters._row_membership
    some = stream_for("plotted rows").permutation(len(membership))[:_MOST_ROWS]
    rows = some[np.lexsort([-membership[some].max(axis=1), membership[some].argmax(axis=1)])]
    n, matrix = len(rows), clusters._row_coclustering(rows)
    image = ax.imshow(
        matrix, cmap="Greys", vmin=0, vmax=1, extent=(0, n, n, 0), interpolation="nearest"
    )
    ax.figure.colorbar(image, ax=ax, label="probability of sharing a cluster")
    sizes = np.bincount(membership[rows].argmax(axis=1), minlength=clusters.n_clusters)
    starts = np.cumsum(sizes) - sizes
    edge = -0.03 * n
    palette = colours(clusters.n_clusters)
    ax.bar(starts, edge, width=sizes, align="edge", color=palette)
    ax.barh(starts, edge, height=sizes, align="edge", color=palette)
    roomy = sizes >= 0.03 * n
    names = [str(name) for name in clusters.membership.columns[roomy]]
    ax.set_yticks((starts + sizes / 2)[roomy], names, **PLAIN)
    ax.set(xlim=(edge, n), ylim=(n, edge), xticks=[], xlabel=f"{n} rows", ylabel="cluster")
    ax.grid(False)
    return ax
