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
from pymc_sparsemix.posterior.own_parameters import own_parameters
from pymc_sparsemix.posterior.trace import Array

Points = Callable[[Any, Any], tuple[Array, Array]]

_MOST_DRAWS = 1000


def plot_point_process(clusters: Clustering, ax: Axes = None, *, features: Any = None) -> Axes:
    """Draw the means of all components, then of the filled ones, and then the relabelled ones.

    ``ax`` is three axes, or one for the last stage alone. ``features`` names one or two features;
    by default the most relevant. A single feature is drawn against its standard deviation. Without
    features, the user's own parameters are drawn, by default the first two.
    """
    ax = new_axes(clusters, ax, 3)
    panels, trace, identified = np.ravel(ax), clusters._trace, clusters._identified
    if len(panels) not in (1, 3):
        raise ValueError(f"`ax` must be one axes or three, not {len(panels)}.")
    points, labels = (_of_features if trace.r else _of_own_parameters)(clusters, features)
    dots = {"s": 5, "alpha": 0.4, "linewidths": 0, "rasterized": True}
    if len(panels) == 3:
        panels[0].scatter(
            *points(spaced(trace.size, _MOST_DRAWS), slice(None)), color=NEUTRAL, **dots
        )
        panels[0].set_title(f"all {trace.K} components")
        count = (clusters._source or clusters).n_clusters
        draws = np.flatnonzero(trace.n_filled == count)
        draws = draws[spaced(len(draws), _MOST_DRAWS)]
        which, filled = np.nonzero(trace.counts[draws])
        panels[1].scatter(*points(draws[which], filled), color=NEUTRAL, **dots)
        panels[1].set_title(f"filled, in draws of {count}")
    some = spaced(len(identified.draws), _MOST_DRAWS)
    for c, look in enumerate(looks(clusters)):
        which, components = np.nonzero(identified.members(some)[:, c])
        panels[-1].scatter(*points(identified.draws[some][which], components), **dots, **look)
    panels[-1].set_title("relabelled")
    for panel in panels:
        panel.set_xlabel(labels[0], **PLAIN)
    panels[0].set_ylabel(labels[1], **PLAIN)
    add_legend(clusters, panels[-1])
    return ax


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

    names = [profile.names(trace.features)[j] for j in chosen]
    return points, [
        f"mean of {names[0]}",
        f"{'mean' if len(names) == 2 else 'deviation'} of {names[-1]}",
    ]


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
