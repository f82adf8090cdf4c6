"""The trace of the components' sizes (the paper's Figs. 6 and 9)."""

import numpy as np

from pymc_sparsemix.plots.style import NEUTRAL, Axes, add_legend, looks, new_axes
from pymc_sparsemix.posterior.clustering import Clustering
from pymc_sparsemix.support.compat import group


def plot_occupancy(clusters: Clustering, ax: Axes = None, *, chain: int = 0) -> Axes:
    """Draw the number of rows in each component through one chain, with any warm-up that was kept.

    Grey lines follow the sizes in sorted order, so permuted labels do no harm. Identified draws
    are marked in their clusters' colours.
    """
    ax = new_axes(clusters, ax)
    trace, identified = clusters._trace, clusters._identified
    if chain not in range(trace.n_chains):
        raise ValueError(f"`chain` must lie between 0 and {trace.n_chains - 1}, not {chain}.")
    counts = trace.counts.reshape(trace.n_chains, trace.n_draws, -1)[chain]
    warmup = group(trace.idata, "warmup_posterior").get(f"{trace.name}_counts")
    if warmup is not None:
        counts = np.concatenate([warmup.values[chain], counts])
        ax.axvspan(trace.n_draws - len(counts), 0, color=NEUTRAL, alpha=0.15, linewidth=0)
    iterations = np.arange(trace.n_draws - len(counts), trace.n_draws)
    ax.plot(iterations, np.sort(counts, axis=1), color=NEUTRAL, linewidth=0.6)
    chains, draws = np.divmod(identified.draws, trace.n_draws)
    sizes = identified.sizes[chains == chain]
    for size, look in zip(sizes.T, looks(clusters), strict=True):
        ax.plot(draws[chains == chain], size, linestyle="", markersize=2, **look)
    ax.set(xlabel="draw" + " (warm-up shaded)" * (warmup is not None), ylabel="rows in component")
    add_legend(clusters, ax)
    return ax
