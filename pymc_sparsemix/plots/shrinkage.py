"""Box plots of the shrinkage factors (the paper's Fig. 8)."""

import numpy as np

from pymc_sparsemix.plots.style import (
    MOST_LINES,
    NEUTRAL,
    PLAIN,
    Axes,
    boxes,
    most_relevant,
    new_axes,
)
from pymc_sparsemix.posterior.clustering import Clustering
from pymc_sparsemix.posterior.reading.trace import Array, MixtureTrace


def plot_shrinkage(clusters: Clustering, ax: Axes = None) -> Axes:
    """Draw each feature's shrinkage λ. Near zero, the clusters share one mean in that feature.

    The standard prior and ``covariance="selective"`` have no λ, so what λ estimates is drawn: the
    variance of the clusters' means over the squared range. For other kinds of column λ is one over
    the strength of their tie. Of many features, the 30 most relevant are drawn.
    """
    ax = new_axes(clusters, ax)
    trace, identified = clusters._trace, clusters._identified
    trace.require_features("This plot")
    shown = most_relevant(clusters, range(trace.r), MOST_LINES)
    draws = trace.profile.by_column(identified.means.var(axis=1)) / _ranges(trace) ** 2
    label = "variance of the clusters' means / range²"
    if trace.shrinkage is not None:
        shrinkage, label = trace.shrinkage[identified.draws], "shrinkage λ"
        draws = np.where(np.isnan(shrinkage), draws, shrinkage)
    draws = draws[:, shown]
    boxes(ax, draws, [NEUTRAL] * len(shown), "horizontal")
    ax.set_yticks(np.arange(len(shown)) + 1, [str(name) for name in trace.features[shown]], **PLAIN)
    ax.set(xlabel=label, ylabel="feature", ylim=(len(shown) + 0.5, 0.5))
    if (low := np.quantile(draws, 0.025, axis=0).min()) > 0:  # One cluster has no variance.
        high = np.quantile(draws, 0.975, axis=0).max()
        ax.set_xscale("log")
        ax.set_xlim(10 ** np.floor(np.log10(low) - 0.1), 10 ** np.ceil(np.log10(high) + 0.1))
        ax.tick_params(axis="x", which="minor", labelbottom=False)
    return ax


def _ranges(trace: MixtureTrace) -> Array:
    """Give each column's range: the prior's where that has one, and otherwise the rows'."""
    ranges = np.ones(trace.r)
    if trace.name in trace.observed:
        rows = trace.observed[trace.name].values
        ranges = np.fmax.reduce(rows) - np.fmin.reduce(rows)
    for density in trace.densities:
        if density.kind == "continuous" and "span" in density.about:
            ranges[density.columns] = density.about["span"]
    return np.where(ranges > 0, ranges, 1)
