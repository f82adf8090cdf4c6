"""The posterior of the number of clusters."""

from pymc_sparsemix.plots.style import NEUTRAL, Axes, new_axes
from pymc_sparsemix.posterior.clustering import Clustering


def plot_n_clusters(clusters: Clustering, ax: Axes = None) -> Axes:
    """Draw Pr(K0 = h) as bars, the identified number in a darker shade."""
    ax = new_axes(clusters, ax)
    posterior = clusters.n_clusters_posterior
    shown = posterior.loc[: posterior.index[posterior > 0].max() + 1]
    fills = ["0.25" if h == clusters.n_clusters else NEUTRAL for h in shown.index]
    bars = ax.bar(shown.index, shown, color=fills)
    ax.bar_label(bars, [f"{p:.0%}" if p >= 0.005 else "<1%" * (p > 0) for p in shown], padding=2)
    ax.set(xticks=shown.index, xlabel="number of clusters", ylabel="posterior probability")
    ax.set_ylim(0, 1.08)
    return ax
