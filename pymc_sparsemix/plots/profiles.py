"""Each cluster's probability of each level, and its mean of each numeric feature."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_sparsemix.plots.style import (
    MOST_LINES,
    NEUTRAL,
    PLAIN,
    Axes,
    add_legend,
    legend_beside,
    looks,
    most_relevant,
    new_axes,
)
from pymc_sparsemix.posterior.answers.prediction import describe
from pymc_sparsemix.posterior.clustering import Clustering

_BAR, _LINE = 0.16, 0.25  # inches, for one cluster's bar and for a feature's means
_MOST_STACKED = 100  # features
_WIDTH_IN_LETTERS = 64  # of the bars' panel, roughly


class _Panel(NamedTuple):
    draw: Callable[[Clustering, Axes, Any], None]
    places: Any  # of its features in the table
    most: int
    inches: float  # for each feature


def plot_profiles(clusters: Clustering, ax: Axes = None, *, scores: bool | None = None) -> Axes:
    """Draw the clusters' probabilities of each level, and their means of the numeric features.

    A categorical feature has a bar for each cluster, which stacks all levels in their own order,
    from light to dark. Means have 95% intervals, in standard deviations from the mean of all rows
    unless all are scores.
    Of more than 100 categorical or 30 numeric features, those that separate the clusters most are
    drawn, and the axis says so.

    Parameters
    ----------
    clusters : Clustering
    ax : Axes or pair of Axes, optional
        A table with both sorts of feature needs two panels. One axes is divided for them.
    scores : bool, optional
        Draw a categorical feature whose levels are numbers as its expected score, with a line
        through each cluster's. The default is that of `Clustering.summary`.

    Returns
    -------
    Axes
        The first panel. Any second is the last of its ``figure.axes``.
    """
    own_figure, axes = ax is None, list(np.ravel(new_axes(clusters, ax)))
    clusters._trace.require_features("This plot")
    profile = clusters._trace.profile
    scored = profile.scored(scores)
    is_stacked = np.array(profile.kinds) == "categorical"
    is_stacked[scored] = False
    categorical, numeric = np.flatnonzero(is_stacked), np.flatnonzero(~is_stacked)
    n = clusters.n_clusters
    panels = [
        _Panel(_draw_levels, categorical, _MOST_STACKED, _BAR * (n + 1.5)),
        _Panel(
            partial(_draw_means, scored), numeric, MOST_LINES, np.clip(0.07 * n, _LINE, 2 * _LINE)
        ),
    ]
    panels = [panel for panel in panels if len(panel.places)]
    heights = [0.7 + min(len(panel.places), panel.most) * panel.inches for panel in panels]
    if len(axes) < len(panels):
        axes.append(_second_panel(axes[0], heights))
    for own, (draw, places, most, _) in zip(axes, panels, strict=False):
        if len(places) > most:
            own.set_ylabel(f"the {most} most relevant of {len(places):,} features")
            draw(clusters, own, np.array(most_relevant(clusters, places, most)))
        else:
            own.set_ylabel("feature")
            draw(clusters, own, places)
    if own_figure:
        axes[0].figure.set_figheight(max(2.5, 0.5 + sum(heights)))
    return axes[0]


def _second_panel(ax: Axes, heights: list[float]) -> Axes:
    """Give up the lower part of an axes to a new one."""
    if (place := ax.get_subplotspec()) is None:
        left, bottom, width, height = ax.get_position().bounds
        lower = height * heights[1] / sum(heights)
        ax.set_position((left, bottom + lower, width, height - lower))
        return ax.figure.add_axes((left, bottom, width, 0.7 * lower))
    grid = place.subgridspec(2, 1, height_ratios=heights)
    ax.set_subplotspec(grid[0])
    return ax.figure.add_subplot(grid[1])


def _draw_levels(clusters: Clustering, ax: Axes, places: Any) -> None:
    """Stack the levels in each cluster's colour, and list them above a feature's bars."""
    from matplotlib.colors import to_rgb
    from matplotlib.patches import Patch

    trace, means, n = clusters._trace, clusters._identified.means.mean(axis=0), clusters.n_clusters
    colours = np.array([to_rgb(look["color"]) for look in looks(clusters)])
    levels, tops = trace.profile.levels_by_column(), np.arange(len(places)) * (n + 1.5)
    for place, top in zip(places.tolist(), tops, strict=True):
        names, shares = levels[place], means[:, trace.profile.owners == place]
        lefts, depths = shares.cumsum(axis=1) - shares, np.linspace(0.2, 1, len(names))
        fills = 1 - depths[:, None] * (1 - colours[:, None])
        lines = np.repeat(top + np.arange(n), len(names))
        style = {"color": fills.reshape(-1, 3), "edgecolor": "white", "linewidth": 0.4}
        ax.barh(lines, shares.ravel(), 0.95, lefts.ravel(), **style)
        for (c, level), share in np.ndenumerate(shares):
            if share * _WIDTH_IN_LETTERS > len(names[level]) + 1:
                ink = "black" if fills[c, level] @ [0.3, 0.59, 0.11] > 0.5 else "white"
                text = {"ha": "center", "va": "center_baseline", "size": "x-small", "color": ink}
                ax.text(lefts[c, level] + share / 2, top + c, names[level], **text, **PLAIN)
        order = {"va": "bottom", "size": "x-small", "color": "0.3", "clip_on": True}
        ax.text(0.005, top - 0.5, " | ".join(names), **order, **PLAIN)
    ax.set_yticks(tops + (n - 1) / 2, [str(name) for name in trace.features[places]], **PLAIN)
    ax.set(xlim=(0, 1), ylim=(tops[-1] + n - 0.3, -1.7), xlabel="probability of a level")
    handles = [Patch(color=colour) for colour in colours]
    legend_beside(ax, handles, [str(name) for name in clusters._identified.names], "cluster")


def _means_and_variances(clusters: Clustering, scored: list[int]) -> tuple[Any, Any]:
    """Give those of each column in each cluster."""
    profile, identified = clusters._trace.profile, clusters._identified
    sizes, variances = profile.sizes(scored), profile.variances(identified.parameters())
    means, variances = profile.by_column(identified.means * sizes), variances[..., profile.starts]
    variances[..., scored] = (profile.by_column(identified.means * sizes**2) - means**2)[
        ..., scored
    ]
    return means, variances


def _draw_means(scored: list[int], clusters: Clustering, ax: Axes, places: Any) -> None:
    """Scores alone keep their unit. Other features need a common one."""
    trace, weights = clusters._trace, clusters._identified.weights[..., None]
    means, variances = (each[..., places] for each in _means_and_variances(clusters, scored))
    if not (are_scores := np.isin(places, scored).all()):
        center = (weights * means).sum(axis=1).mean(axis=0)
        total = (weights * ((means - center) ** 2 + variances)).sum(axis=1).mean(axis=0)
        means = (means - center) / np.sqrt(total)
    found, lines = describe(means, 0.95), np.arange(len(places))
    for c, look in enumerate(looks(clusters)):
        heights = lines + 0.7 * ((c + 0.5) / clusters.n_clusters - 0.5)
        ax.hlines(heights, found["lower"][c], found["upper"][c], color=look["color"], linewidth=1)
        ax.plot(
            found["mean"][c], heights, linestyle="-" * are_scores.item(), lw=1, markersize=4, **look
        )
    for line in lines[1::2]:
        ax.axhspan(line - 0.5, line + 0.5, color=NEUTRAL, alpha=0.12, linewidth=0)
    ax.set_yticks(lines, [str(name) for name in trace.features[places]], **PLAIN)
    standardised = "mean, in standard deviations from that of all rows"
    ax.set_xlabel("expected score" if are_scores else standardised)
    ax.set_ylim(len(places) - 0.5, -0.5)
    add_legend(clusters, ax)
