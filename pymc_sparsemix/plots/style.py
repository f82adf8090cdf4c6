"""What the figures share: axes, each cluster's colour and marker, and the choice of features."""

from functools import partial
from itertools import combinations, cycle, islice
from typing import Any

import numpy as np

from pymc_sparsemix.numerics.variates import spaced
from pymc_sparsemix.posterior.clustering import Clustering
from pymc_sparsemix.support.checks import quoted

Axes = Any

NEUTRAL = "0.6"
MOST_LINES = 30  # of features, below each other
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}  # Names are never read as TeX.

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
_SAFE = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#000000"]
_MARKERS = "os^DvP*"
_MOST_ENTRIES = 12  # in a column of a legend
_MOST_PAIRED, _MARKERS_ACROSS = 20, 50


def new_axes(clusters: Clustering, ax: Axes, n: int = 1) -> Axes:
    """Return ``ax``, or the axes of a new figure of ``n`` panels."""
    import matplotlib.pyplot as plt

    if not isinstance(clusters, Clustering):
        raise TypeError(
            f"Plots take a Clustering, not a {type(clusters).__name__}. Call `identify` first."
        )
    if ax is not None:
        return ax
    width, height = plt.rcParams["figure.figsize"]
    size = (width, height) if n == 1 else (max(width, 3.6 * n), min(height, 3.8))
    return plt.subplots(1, n, figsize=size, layout="constrained")[1]


def colours(n: int) -> list[Any]:
    """Give clusters the active style's colours, or a safe palette in place of Matplotlib's own.

    When they run out, darker shades of them follow.
    """
    import matplotlib as mpl

    active = mpl.rcParams["axes.prop_cycle"]
    styled = active != mpl.rcParamsDefault["axes.prop_cycle"] and "color" in active.keys
    palette = active.by_key()["color"] if styled else _SAFE
    darker = [tuple(0.15 + 0.45 * np.array(mpl.colors.to_rgb(colour))) for colour in palette]
    return list(islice(cycle([*palette, *darker]), n))


def looks(clusters: Clustering) -> list[dict[str, Any]]:
    """Give each cluster its colour and marker, the same in every figure."""
    pairs = zip(colours(clusters.n_clusters), cycle(_MARKERS), strict=False)
    return [{"color": colour, "marker": marker} for colour, marker in pairs]


def legend_beside(ax: Axes, handles: list[Any], names: list[str], title: str | None = None) -> None:
    """Put a legend to the right of the axes, in as many columns as it takes."""
    place = {
        "loc": "upper left",
        "bbox_to_anchor": (1, 1),
        "ncols": -(-len(names) // _MOST_ENTRIES),
    }
    legend = ax.legend(handles, names, title=title, frameon=False, columnspacing=0.5, **place)
    for text in legend.get_texts():
        text.set(**PLAIN)


def add_legend(clusters: Clustering, ax: Axes, **others: Any) -> None:
    """Name the clusters beside the axes, and after them any other artists."""
    from matplotlib.lines import Line2D

    handles = [Line2D([], [], linestyle="", **look) for look in looks(clusters)]
    names = [str(name) for name in clusters._identified.names]
    legend_beside(ax, [*handles, *others.values()], [*names, *others], "cluster")


def choose_features(clusters: Clustering, features: Any, numeric: bool = False) -> list[int]:
    """Find the positions of one or two named features; by default, of telling ones."""
    trace = clusters._trace
    trace.require_features("This plot")
    allowed = np.flatnonzero([not numeric or kind != "categorical" for kind in trace.profile.kinds])
    by_default = _clearest_pair if numeric else partial(most_relevant, most=2)
    chosen = (
        by_default(clusters, allowed)
        if features is None
        else find_names(list(trace.features), features)
    )
    if not chosen or not set(chosen) <= set(allowed):
        names = trace.features[np.setdiff1d(chosen or range(trace.r), allowed)]
        raise ValueError(
            f"This plot needs numeric features, and not the categories of {quoted(names)}. "
            "Use `plot_profiles`."
        )
    return chosen


def most_relevant(clusters: Clustering, among: Any, most: int) -> list[int]:
    """Choose so many of the features at these positions, and keep them in the table's order."""
    effects = clusters.relevance()["effect"].to_numpy()[among]
    return sorted(np.asarray(among)[np.argsort(-effects, kind="stable")[:most]].tolist())


def _clearest_pair(clusters: Clustering, among: Any) -> list[int]:
    """Choose the features in whose plane the clusters overlap least, as the eye sees them.

    Overlap is Bhattacharyya's coefficient. Each cluster is blurred by the width of a marker, so
    that nothing counts which lies within a thin line, or in a corner beside far rows.
    """
    if len(features := np.array(most_relevant(clusters, among, _MOST_PAIRED))) <= 2:
        return list(features.tolist())
    identified, trace = clusters._identified, clusters._trace
    some, rows = spaced(len(identified.draws), 20), trace.residuals(0)[:, features]
    blur = (np.nanmax(rows, axis=0) - np.nanmin(rows, axis=0)) / _MARKERS_ACROSS
    blur = np.maximum(blur, trace.profile.steps[features] / 2)
    means = identified.means[some][..., trace.profile.starts[features]].mean(axis=0) / blur
    covariances = trace.profile.covariances(identified.parameters(some), features).mean(axis=0)
    covariances = covariances / np.outer(blur, blur) + np.eye(len(blur))
    weights = np.sqrt(identified.weights.mean(axis=0))

    def overlap(pair: tuple[int, int]) -> float:
        own, gaps = covariances[:, pair][..., pair], means[:, None, pair] - means[:, pair]
        pooled, volumes = (own[:, None] + own) / 2, np.linalg.det(own) ** 0.25
        distances = (gaps * np.linalg.solve(pooled, gaps[..., None])[..., 0]).sum(axis=-1)
        shared = np.exp(-distances / 8) * np.outer(volumes, volumes) / np.linalg.det(pooled) ** 0.5
        return float(weights @ shared @ weights)

    return list(features[[*min(combinations(range(len(features)), 2), key=overlap)]].tolist())


def find_names(names: list[Any], features: Any) -> list[int]:
    """Find the positions of one or two of the names."""
    wanted = [features] if features in names or np.isscalar(features) else list(features)
    if len(wanted) not in (1, 2) or any(name not in names for name in wanted):
        raise ValueError(f"`features` must be one or two of {quoted(names)}, not {features!r}.")
    return [names.index(name) for name in wanted]


def boxes(ax: Axes, draws: Any, fills: list[Any], orientation: str = "vertical") -> None:
    """Draw a box for each column of ``draws``, with whiskers at the central 95%."""
    parts = ax.boxplot(
        draws,
        whis=(2.5, 97.5),
        showfliers=False,
        patch_artist=True,
        orientation=orientation,
        medianprops={"color": "black"},
    )
    for box, fill in zip(parts["boxes"], fills, strict=True):
        box.set_facecolor(fill)
