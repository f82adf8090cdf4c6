"""The point process representation of the draws (the paper's Figs. 3 and 4)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_sparsemix.numerics.variates import spaced
from pymc_sparsemix.plots.style import (
    NEUTRAL,
    PLAIN,
    Axes,
    add_legend,
    choose_features,
    find_names,
    looks,
    new_axes,
)
from pymc_sparsemix.posterior.clustering import Clustering
from pymc_sparsemix.posterior.reading.own_parameters import own_parameters
from pymc_sparsemix.posterior.reading.trace import Array

Points = Callable[[Any, Any], tuple[Array, Array]]

_MOST_DRAWS, _MOST_EMPTY = 1000, 5000
_MARGIN = 0.2
_DOTS = {"s": 5, "alpha": 0.4, "linewidths": 0, "snap": False, "rasterized": True}


def plot_point_process(clusters: Clustering, ax: Axes = None, *, features: Any = None) -> Axes:
    """Draw the means of all components, then of the filled ones, and then the relabelled ones.

    ``ax`` is three axes, or one for the last stage alone. ``features`` names one or two features;
    by default the most relevant. A single feature is drawn against its standard deviation. Without
    features, the user's own parameters are drawn, by default the first two. Filled components set
    the scale, so most empty ones may lie outside the first panel.
    """
    ax = new_axes(clusters, ax, 3)
    panels, trace, identified = np.ravel(ax), clusters._trace, clusters._identified
    if len(panels) not in (1, 3):
        raise ValueError(f"`ax` must be one axes or three, not {len(panels)}.")
    points, labels = (_of_features if trace.r else _of_own_parameters)(clusters, features)
    some, clouds = spaced(len(identified.draws), _MOST_DRAWS), []
    for c, look in enumerate(looks(clusters)):
        which, components = np.nonzero(identified.members(some)[:, c])
        clouds.append(points(identified.draws[some][which], components))
        panels[-1].scatter(*clouds[-1], **_DOTS, **look)
    panels[-1].set_title("Relabelled")
    if len(panels) == 3:
        _before_relabelling(clusters._unjoined, points, *panels[:2])
    ends = np.array([np.quantile(cloud, [0.01, 0.99], axis=1) for cloud in clouds])
    low, high = ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)
    margins = np.where(high > low, _MARGIN * (high - low), 1)
    for panel in panels:
        panel.set_xlabel(labels[0], **PLAIN)
        panel.set_ylabel(labels[1], **PLAIN)
        panel.set_xlim(low[0] - margins[0], high[0] + margins[0])
        panel.set_ylim(low[1] - margins[1], high[1] + margins[1])
    add_legend(clusters, panels[-1])
    return ax


def _before_relabelling(clusters: Clustering, points: Points, first: Axes, second: Axes) -> None:
    trace, count = clusters._trace, clusters.n_clusters

    def scatter(ax: Axes, draws: Any, filled: bool) -> None:
        draws = draws[spaced(len(draws), _MOST_DRAWS if filled else _MOST_EMPTY // trace.K)]
        which, components = np.nonzero((trace.counts[draws] > 0) == filled)
        ax.scatter(*points(draws[which], components), color="0.15" if filled else NEUTRAL, **_DOTS)

    scatter(first, np.arange(trace.size), filled=False)
    scatter(first, np.arange(trace.size), filled=True)
    scatter(second, np.flatnonzero(trace.n_filled == count), filled=True)
    first.set_title("All components (grey: empty)")
    second.set_title(f"Draws with {count} filled component{'s' * (count != 1)}")


def _of_features(clusters: Clustering, features: Any) -> tuple[Points, list[str]]:
    trace, chosen = clusters._trace, choose_features(clusters, features)

    profile, means = trace.profile, clusters._identified.means.mean(axis=0)
    # Of a categorical feature, take the level in which the clusters differ most.
    chosen = [int(np.where(profile.owners == j, means.var(axis=0), -1).argmax()) for j in chosen]

    def points(draws: Any, components: Any) -> tuple[Array, Array]:
        parameters = trace.parameters(draws, components)
        means = profile.means(parameters)
        if len(chosen) == 2:
            return means[..., chosen[0]], means[..., chosen[1]]
        return means[..., chosen[0]], np.sqrt(profile.variances(parameters)[..., chosen[0]])

    names = [profile.shown(means, trace.features, [])[0][j] for j in chosen]
    what = ["mean" if profile.levels[j] is None else "probability" for j in chosen]
    return points, [f"{what[0]} of {names[0]}", f"{[*what, 'deviation'][1]} of {names[-1]}"]


def _of_own_parameters(clusters: Clustering, features: Any) -> tuple[Points, list[str]]:
    """Take two of the parameters, or one and the weight."""
    names, draws = own_parameters(trace := clusters._trace)
    if not names:
        raise ValueError(
            "This plot needs features or parameters of the components. Declare those with "
            "`dims=mix.component_dim`."
        )
    chosen = [*find_names(names, names[:2] if features is None else features), -1][:2]
    names, draws = [*names, "weight"], np.concatenate([draws, trace.weights[..., None]], axis=-1)

    def points(some: Any, components: Any) -> tuple[Array, Array]:
        return draws[some, components][..., chosen[0]], draws[some, components][..., chosen[1]]

    return points, [names[j] for j in chosen]
