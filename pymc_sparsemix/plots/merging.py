"""The tree in which components join."""

from typing import cast

import numpy as np

from pymc_sparsemix.plots.style import NEUTRAL, PLAIN, Axes, add_legend, looks, new_axes
from pymc_sparsemix.posterior.clustering import Clustering
from pymc_sparsemix.posterior.joining.census import Joining


def plot_merging(clusters: Clustering, ax: Axes = None) -> Axes:
    """Draw the order in which the components join, and with a dashed line where that stopped.

    A join's height is the depth of the valley between its two sides, from 0 (no dip in the density)
    to 1 (a complete gap). After coarsening it is how plainly the subsamples or a valley part them,
    from 0 (not at all) to 1. Of clusters that were not joined, `merged()` is drawn.
    """
    ax = new_axes(clusters, ax)
    merged = clusters if clusters._joining else clusters.merged()
    joining = cast(Joining, merged._joining)
    cut = joining.cut(min(merged.n_clusters, len(joining.pieces.names)))
    tree, names, threshold = cut.tree, joining.pieces.names[cut.pieces], joining.threshold
    lines = {place: [place] for place in range(len(names))}
    for first, second in tree.joins:
        lines[first] += lines.pop(second)
    order = [place for line in lines.values() for place in line]
    x, y = np.argsort(order).astype(float), np.full(len(order), -0.05)
    homes = {name: c for c, members in enumerate(merged.components) for name in members}
    styles = [looks(merged)[homes[name]] for name in names]
    for place, style in enumerate(styles):
        ax.plot(x[place], y[place], **style)
    made = max(len(names) - merged.n_clusters, 0)
    for step, (pair, depth) in enumerate(zip(tree.joins, tree.heights, strict=True)):
        colour = styles[pair[0]]["color"] if step < made else NEUTRAL
        ax.plot(x[pair].repeat(2), [y[pair[0]], depth, depth, y[pair[1]]], color=colour)
        x[pair[0]], y[pair[0]] = x[pair].mean(), depth
    below, above = np.r_[0, tree.heights, 1][made : made + 2]
    stop = threshold if below < threshold <= above else (below + above) / 2
    ax.axhline(stop, color="black", linestyle="--", linewidth=1)
    ax.set_xticks(range(len(order)), [str(names[place]) for place in order], **PLAIN)
    height = "how plainly they part" if joining.subsamples else "depth of the valley between them"
    ax.set(xlabel=joining.piece, ylabel=height, ylim=(-0.1, 1.05))
    ax.set_title(f"{len(names)} {joining.piece}s join into {merged.n_clusters}")
    add_legend(merged, ax)
    return ax
