"""The point process representation of the draws (the paper's Figs. 3 and 4)."""

from typing import Any

import numpy as np

from pymc_sparsemix.plots.style import (
    NEUTRAL,
    PLAIN,
    Axes,
    add_legend,
    choose_features,
    looks,
    new_axes,
)
from pymc_sparsemix.posterior.clustering import Clustering
from pymc_sparsemix.posterior.trace import Array, spaced

_MOST_DRAWS = 1000


def plot_point_process(clusters: Clustering, ax: Axes = None, *, features: Any = None) -> Axes:
    """Draw the means of all components, then of the filled ones, and then the relabelled ones.

    ``ax`` is three axes, or one for the last stage alone. ``features`` names one or two features;
    by default the most relevant. A single feature is drawn against its standard deviation.
    """
    ax = new_axes(clusters, ax, 3)
    panels, trace, identified = np.ravel(ax), clusters._trace, clusters._identified
    if len(panels) not in (1, 3):
        raise ValueError(f"`ax` must be one axes or three, not {len(panels)}.")
    chosen = choose_features(clusters, features)

    def points(draws: Any, components: Any) -> tuple[Array, Array]:
        parameters = trace.parameters(draws, components)
        means = trace.means(parameters)
        if len(chosen) == 2:
            return means[..., chosen[0]], means[..., chosen[1]]
        variances = trace.covariances(parameters)[..., chosen[0], chosen[0]]
        return means[..., chosen[0]], np.sqrt(variances)

    dots = {"s": 5, "alpha": 0.4, "linewidths": 0, "rasterized": True}
    if len(panels) == 3:
        panels[0].scatter(
            *points(spaced(trace.size, _MOST_DRAWS), slice(None)), color=NEUTRAL, **dots
        )
        panels[0].set_title(f"all {trace.K} components")
        draws = np.flatnonzero(trace.n_filled == clusters.n_clusters)
        draws = draws[spaced(len(draws), _MOST_DRAWS)]
        which, filled = np.nonzero(trace.counts[draws])
        panels[1].scatter(*points(draws[which], filled), color=NEUTRAL, **dots)
        panels[1].set_title(f"filled, in draws of {clusters.n_clusters}")
    some = spaced(len(identified.draws), _MOST_DRAWS)
    for components, look in zip(identified.components[some].T, looks(clusters), strict=True):
        panels[-1].scatter(*points(identified.draws[some], components), **dots, **look)
    panels[-1].set_title("relabelled")
    names = [trace.features[j] for j in chosen]
    for panel in panels:
        panel.set_xlabel(f"mean of {names[0]}", **PLAIN)
    panels[0].set_ylabel(f"{'mean' if len(names) == 2 else 'deviation'} of {names[-1]}", **PLAIN)
    add_legend(clusters, panels[-1])
    return ax
