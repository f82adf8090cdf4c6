"""The data by cluster."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_sparsemix.numerics.lanes import padded
from pymc_sparsemix.numerics.variates import spaced
from pymc_sparsemix.plots.style import (
    NEUTRAL,
    PLAIN,
    Axes,
    add_legend,
    choose_features,
    colours,
    looks,
    new_axes,
)
from pymc_sparsemix.posterior.clustering import Clustering
from pymc_sparsemix.posterior.reading.trace import Array
from pymc_sparsemix.support.streams import stream_for

_MOST_ROWS, _FEWEST_EACH = 5000, 100
_SURE, _MARGIN, _MOST_WIDENING = 0.9, 0.05, 0.5
_JITTER = 0.35  # of a step
_RADIUS = np.sqrt(-2 * np.log(0.05))  # holds 95% of a bivariate normal


def plot_clusters(clusters: Clustering, ax: Axes = None, *, features: Any = None) -> Axes:
    """Draw the rows by cluster, with 95% ellipses, or for one feature with densities and their sum.

    Hollow markers are rows whose cluster has a probability under 90%; faint curves are posterior
    draws. ``features`` names one or two features, by default the two that part the clusters best.
    Latent rows stand at their posterior mean, any offset is subtracted, and counts and rounded
    values are jittered. Of a large table, 5,000 random rows are drawn, and more where a cluster
    would show fewer than 100.
    """
    ax = new_axes(clusters, ax)
    trace, chosen = clusters._trace, choose_features(clusters, features, numeric=True)
    some = _choose_rows(clusters)
    draws = spaced(trace.size, 1 if trace.rows_are_fixed else 200)
    rows = np.mean([trace.residuals(draw)[np.ix_(some, chosen)] for draw in draws], axis=0)
    membership = clusters._row_membership[some]
    curves = {}
    if len(chosen) == 1:
        curves["total"] = _densities(clusters, ax, chosen[0], rows[:_MOST_ROWS, 0])
        rows = np.column_stack([rows, np.full(len(rows), -0.03 * ax.get_ylim()[1])])
    else:
        steps = np.where(np.equal(trace.profile.kinds, "count"), 1, trace.profile.steps)[chosen]
        rows += steps * stream_for("plotted ties").uniform(-_JITTER, _JITTER, rows.shape)
        outlines = _ellipses(clusters, ax, chosen)
        # A tiny cluster's ellipse can be vast, so ellipses widen the rows' range only so far.
        low, high = np.nanmin(rows, axis=0), np.nanmax(rows, axis=0)
        room = _MOST_WIDENING * (high - low)
        low = np.clip(outlines.min(axis=0), low - room, low)
        high = np.clip(outlines.max(axis=0), high, high + room)
        ax.axis(np.ravel([low - _MARGIN * (high - low), high + _MARGIN * (high - low)], "F"))
    # A small cross that snaps to the pixels can lose all its width.
    dots = {"s": 18 if len(rows) < 1000 else 6, "linewidths": 0.8, "snap": False}
    for c, look in enumerate(looks(clusters)):
        sure = membership[:, c] >= _SURE
        ax.scatter(*rows[sure].T, **look, **(dots | {"linewidths": 0}))
        unsure = rows[(membership.argmax(axis=1) == c) & ~sure]
        ax.scatter(
            *unsure.T, marker=look["marker"], facecolor="none", edgecolor=look["color"], **dots
        )
    ax.set_xlabel(str(trace.features[chosen[0]]), **PLAIN)
    ax.set_ylabel(str(trace.features[chosen[1]]) if len(chosen) == 2 else "density", **PLAIN)
    add_legend(clusters, ax, **curves)
    return ax


def _choose_rows(clusters: Clustering) -> NDArray[np.int64]:
    """List a random sample of the rows, and after it the further rows of small clusters."""
    order = stream_for("order of points").permutation(len(clusters._row_membership))
    labels = clusters._row_membership.argmax(axis=1)[order]
    shown = np.arange(len(order)) < _MOST_ROWS
    for c in range(clusters.n_clusters):
        shown[np.flatnonzero(labels == c)[:_FEWEST_EACH]] = True
    return order[shown]


def _ellipses(clusters: Clustering, ax: Axes, chosen: list[int]) -> Array:
    """Draw the ellipses, and return the points (n, 2) of the mean ones."""
    identified, angles, outlines = clusters._identified, np.linspace(0, 2 * np.pi, 100), []
    circle = _RADIUS * np.array([np.cos(angles), np.sin(angles)])
    profile = identified.trace.profile
    means = identified.means[..., profile.starts[chosen]]
    covariances = profile.covariances(identified.parameters(), np.array(chosen))
    for c, colour in enumerate(colours(clusters.n_clusters)):
        for m in spaced(len(means), 15):
            curve = means[m, c, :, None] + np.linalg.cholesky(covariances[m, c]) @ circle
            ax.plot(*curve, color=colour, alpha=0.15, linewidth=0.7)
        root = np.linalg.cholesky(covariances[:, c].mean(axis=0))
        outlines.append(means[:, c].mean(axis=0)[:, None] + root @ circle)
        ax.plot(*outlines[-1], color=colour, linewidth=1.4)
    return np.hstack(outlines).T


def _densities(clusters: Clustering, ax: Axes, j: int, values: Array) -> Any:
    """Draw the rows' histogram and the clusters' weighted densities. Return the total's line."""
    identified, seen = clusters._identified, values[~np.isnan(values)]
    edges = np.histogram_bin_edges(seen, int(np.clip(2 * len(seen) ** 0.5, 10, 80)))
    grid = edges[0] + np.ptp(edges) * np.linspace(-0.05, 1.05, 400)
    if identified.trace.profile.kinds[j] == "count":
        width = np.ceil(edges[1] - edges[0])
        edges = np.arange(-0.5, seen.max() + width, width)
        grid = np.unique(grid.round().clip(0))
    ax.hist(seen, edges, density=True, color=NEUTRAL, alpha=0.3)
    some = spaced(len(identified.draws), 200)
    trace, members = identified.trace, identified.members(some)
    weights = members * trace.weights[identified.draws[some], None]
    owner = next(d for d in trace.densities if j in d.places)
    rows = np.full((len(grid), owner.r), np.nan)
    table = np.zeros((len(some), trace.K, padded(len(grid))))
    rows[:, owner.places == j] = grid[:, None]
    add_scores = owner.scorer(rows, as_recorded=False)
    for draw, scores in zip(identified.draws[some], table, strict=True):
        add_scores(trace.parameters(draw), scores)
    curves = weights / weights.sum(axis=(1, 2), keepdims=True) @ np.exp(table[..., : len(grid)])
    for c, colour in enumerate(colours(clusters.n_clusters)):
        band = np.quantile(curves[:, c], [0.025, 0.975], axis=0)
        ax.fill_between(grid, *band, color=colour, alpha=0.25, linewidth=0)
        ax.plot(grid, curves[:, c].mean(axis=0), color=colour)
    return ax.plot(grid, curves.sum(axis=1).mean(axis=0), "--", color="black", linewidth=1.2)[0]
