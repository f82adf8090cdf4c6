"""The tree in which components join."""

from typing import cast

import numpy as np

from pymc_sparsemix.numerics.variates import spaced
from pymc_sparsemix.plots.style import NEUTRAL, PLAIN, Axes, add_legend, looks, new_axes
from pymc_sparsemix.posterior.clustering import Clustering
from pymc_sparsemix.posterior.merging import Merging
from pymc_sparsemix.posterior.valleys import Tree, grow_tree

_CANDIDATES = 30


def plot_merging(clusters: Clustering, ax: Axes = None) -> Axes:
    """Draw the order in which the components of a typical draw join, and where merging stops.

    A join stands as high as the valley that it crosses is deep: 0 is no dip in the density, and 1
    a complete gap. The dashed line is where merging stopped. ``clusters`` need not be merged.
    """
    ax = new_axes(clusters, ax)
    merged = clusters if clusters._source else clusters.merged()
    source = clusters._unmerged
    threshold = cast(Merging, merged._census).threshold
    tree, names = _typical_tree(source, merged.n_clusters, threshold)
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
    for step, (pair, depth) in enumerate(zip(tree.joins, tree.depths, strict=True)):
        colour = styles[pair[0]]["color"] if step < made else NEUTRAL
        ax.plot(x[pair].repeat(2), [y[pair[0]], depth, depth, y[pair[1]]], color=colour)
        x[pair[0]], y[pair[0]] = x[pair].mean(), depth
    below, above = np.r_[0, tree.depths, 1][made : made + 2]
    stop = threshold if below < threshold <= above else (below + above) / 2
    ax.axhline(stop, color="black", linestyle="--", linewidth=1)
    ax.set_xticks(range(len(order)), [str(names[place]) for place in order], **PLAIN)
    ax.set(xlabel="component", ylabel="depth of the valley between them", ylim=(-0.1, 1.05))
    ax.set_title(f"Merging leaves {merged.n_clusters} of {len(names)} components")
    add_legend(merged, ax)
    return ax


def _typical_tree(source: Clustering, count: int, threshold: float) -> tuple[Tree, list[object]]:
    """Take a draw whose number of clusters comes nearest to this count, and name its components."""
    identified, trace = source._identified, source._trace
    some = spaced(len(identified.draws), _CANDIDATES)
    trees = [grow_tree(trace, draw) for draw in identified.draws[some]]
    nearest = int(np.argmin([abs(tree.count(threshold) - count) for tree in trees]))
    return trees[nearest], list(identified.names[identified.components[some[nearest]].argsort()])
