"""The clusters' shares along a covariate, or by group."""

from typing import Any

import numpy as np

from pymc_sparsemix.plots.style import PLAIN, Axes, add_legend, looks, new_axes
from pymc_sparsemix.posterior.answers import shares
from pymc_sparsemix.posterior.answers.prediction import describe
from pymc_sparsemix.posterior.clustering import Clustering
from pymc_sparsemix.posterior.reading.trace import Array
from pymc_sparsemix.support.checks import quoted

_POINTS, _MOST_NAMES = 30, 30


def plot_shares(clusters: Clustering, by: Any, ax: Axes = None) -> Axes:
    """Draw each cluster's share along one covariate, or by group, with central 95% intervals.

    ``by`` names a covariate or the column of groups, or is ``"groups"``. Along a covariate, the
    shares are averaged over the fitted units, which keep their other covariates and their groups.
    Groups are ordered by their share of the first cluster.
    """
    ax = new_axes(clusters, ax)
    identified, mixing = clusters._identified, clusters._trace.mixing
    coding = mixing.coding
    name = f"x{by}" if isinstance(by, int) and str(by) not in coding.names else str(by)
    of_groups = list(filter(None, [coding.group_name, "groups"])) if coding.group_labels else []
    if name in coding.names:
        j = coding.names.index(name)
        values = np.unique(mixing.units.covariates[:, j])
        if name in coding.levels or len(values) == 2:
            levels = coding.levels.get(name) or [f"{value:g}" for value in values]
            _side_by_side(clusters, ax, shares.draws_along(identified, j, values), levels)
        else:
            grid = np.linspace(values[0], values[-1], _POINTS)
            _curves(clusters, ax, shares.draws_along(identified, j, grid), grid)
    elif name in of_groups or (of_groups and name == "group"):
        draws = shares.draws_by_group(identified, np.arange(len(coding.group_labels)))
        order = np.argsort(-draws[:, 0].mean(axis=0), kind="stable")
        _side_by_side(clusters, ax, draws[..., order], [str(coding.group_labels[g]) for g in order])
    else:
        choices = [*coding.names, *of_groups]
        remedy = (
            f"Choose from {quoted(choices)}." if choices else "Fit with `covariates` or `groups`."
        )
        raise ValueError(f"The shares do not depend on {by!r}. {remedy}")
    ax.set_xlabel(name, **PLAIN)
    ax.set(ylabel="share", ylim=(0, 1))
    add_legend(clusters, ax)
    return ax


def _curves(clusters: Clustering, ax: Axes, draws: Array, grid: Array) -> None:
    found = describe(draws, 0.95)
    for c, look in enumerate(looks(clusters)):
        band = found["lower"][c], found["upper"][c]
        ax.fill_between(grid, *band, color=look["color"], alpha=0.2, linewidth=0)
        ax.plot(grid, found["mean"][c], **look, markevery=_POINTS - 1)


def _side_by_side(clusters: Clustering, ax: Axes, draws: Array, names: list[str]) -> None:
    found, places, n = describe(draws, 0.95), np.arange(len(names)), clusters.n_clusters
    is_crowded = len(names) > _MOST_NAMES
    for c, look in enumerate(looks(clusters)):
        at = places + 0.5 * ((c + 0.5) / n - 0.5)
        band = found["lower"][c], found["upper"][c]
        ax.vlines(at, *band, color=look["color"], alpha=0.3 if is_crowded else 0.7, linewidth=1.2)
        ax.plot(at, found["mean"][c], **look, linestyle="", markersize=3 if is_crowded else 6)
    shown = places[:: -(-len(names) // _MOST_NAMES)]
    rotation = 90 if sum(len(names[place]) + 2 for place in shown) > 60 else 0
    ax.set_xticks(shown, [names[place] for place in shown], rotation=rotation, **PLAIN)
    ax.set_xlim(-0.5, len(names) - 0.5)
