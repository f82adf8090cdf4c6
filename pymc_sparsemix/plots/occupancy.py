"""The components' sizes through a chain (after the paper's Figs. 6 and 9)."""

from itertools import cycle, islice

import numpy as np

from pymc_sparsemix.plots.style import Axes, add_legend, colours, new_axes
from pymc_sparsemix.posterior.clustering import Clustering
from pymc_sparsemix.support.compat import group

_GREYS = ("0.7", "0.88")


def plot_occupancy(clusters: Clustering, ax: Axes = None, *, chain: int = 0) -> Axes:
    """Draw how the rows are shared out in each draw of one chain, with any warm-up that was kept.

    The components' sizes are stacked, and the strip above counts the filled ones. Identified draws
    have their clusters' colours. The others are grey, with the largest component at the bottom.
    Of joined clusters, the components are drawn.
    """
    ax, clusters = new_axes(clusters, ax), clusters._unjoined
    trace, identified = clusters._trace, clusters._identified
    if chain not in range(trace.n_chains):
        raise ValueError(f"`chain` must lie between 0 and {trace.n_chains - 1}, not {chain}.")
    counts = trace.counts.reshape(trace.n_chains, trace.n_draws, -1)[chain]
    warmup = group(trace.idata, "warmup_posterior").get(f"{trace.name}_counts")
    if warmup is not None:
        counts = np.concatenate([warmup.values[chain], counts])
    iterations = np.arange(-len(counts), 0) + trace.n_draws
    filled = (counts > 0).sum(axis=1)

    chains, draws = np.divmod(identified.draws, trace.n_draws)
    places = draws[chains == chain] - iterations[0]
    named = np.zeros((len(counts), clusters.n_clusters))
    named[places] = identified.sizes[chains == chain]
    unnamed = -np.sort(-counts, axis=1)[:, : filled.max()]
    unnamed[places] = 0
    bands = {"step": "mid", "linewidth": 0, "rasterized": True}
    ax.stackplot(iterations, unnamed.T, colors=list(islice(cycle(_GREYS), filled.max())), **bands)
    ax.stackplot(iterations, named.T, colors=colours(clusters.n_clusters), **bands)
    ax.set(xlabel="draw" + " (warm-up below 0)" * (warmup is not None), ylabel="rows, by component")
    ax.set(xlim=(iterations[0] - 0.5, iterations[-1] + 0.5), ylim=(0, trace.n_rows / 0.76))
    ax.set_yticks([tick for tick in ax.get_yticks() if tick <= trace.n_rows])

    strip = ax.inset_axes((0, 0.8, 1, 0.2), sharex=ax)
    strip.step(iterations, filled, where="mid", color="black", linewidth=0.8)
    strip.set(ylabel="filled", ylim=(0, 1.15 * filled.max()))
    strip.locator_params(axis="y", integer=True, nbins=4)
    strip.tick_params(labelbottom=False)
    add_legend(clusters, ax)
    return ax
