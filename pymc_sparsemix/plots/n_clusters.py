"""The posterior of the number of clusters."""

import numpy as np
import pandas as pd

from pymc_sparsemix.plots.style import Axes, colours, legend_beside, new_axes
from pymc_sparsemix.posterior.clustering import Clustering

_VISIBLE = 0.005  # a probability


def plot_n_clusters(clusters: Clustering, ax: Axes = None) -> Axes:
    """Draw the posterior of the number of clusters as bars, with each chain's and the prior.

    The identified number has a darker bar, and chains that agree have their dots side by side.
    Where the prior is not known, the legend says why.
    """
    ax, census = new_axes(clusters, ax), clusters._census
    (prior, label), posterior = _prior(clusters), clusters.n_clusters_posterior
    visible = posterior.index[(posterior > 0) | (prior >= _VISIBLE)]
    first = 1 if visible.max() <= 20 else max(visible.min() - 1, 1)
    shown = posterior.loc[first : visible.max() + 1]
    fills = ["0.5" if h == clusters.n_clusters else "0.8" for h in shown.index]
    bars = ax.bar(shown.index, shown, color=fills)
    shares, (of_chains, of_prior) = census.chain_probabilities[:, shown.index], colours(2)
    places = (
        shown.index.to_numpy()
        + 0.8 * ((np.arange(len(shares)) + 1) / (len(shares) + 1) - 0.5)[:, None]
    )
    dots = ax.plot(places[shares > 0], shares[shares > 0], "o", color=of_chains, markersize=4)
    known = (
        {"color": of_prior, "marker": "D", "markersize": 4} if prior.any() else {"linestyle": ""}
    )
    line = ax.plot(shown.index, prior[shown.index], **known)
    for h, top in zip(shown.index, shares.max(axis=0), strict=True):
        if shown[h] >= _VISIBLE:
            ax.text(h, top + 0.02, f"{shown[h]:.0%}", ha="center", va="bottom", size="small")
    source = "subsamples" if clusters._census.n_subsamples else "posterior"
    legend_beside(ax, [bars[int(shown.argmax())], *dots, *line], [source, "each chain", label])
    ax.set(xlabel="number of clusters", ylabel="probability", ylim=(0, 1.1))
    ax.set_xticks(shown.index[:: -(-len(shown) // 20)])
    return ax


def _prior(clusters: Clustering) -> tuple[pd.Series, str]:
    """Give the prior of the number and its name, or else NaN and the reason."""
    trace, unknown = clusters._trace, clusters.n_clusters_posterior * np.nan
    if clusters._joining:
        return unknown, "no prior for\njoined clusters"
    if trace.about["classes"] or f"{trace.name}_weights" not in trace.posterior:
        return unknown, "no prior with given\nclasses or weights"
    if trace.mixing.varies:
        return unknown, "no prior with\ncovariates or groups"
    prior = trace.mixing.count_prior(
        trace.n_rows, trace.K, lambda part: trace.draws(f"{trace.name}_{part}", 0)
    )
    return (unknown, "the trace lacks\nthe prior of e0") if prior is None else (prior, "prior")
