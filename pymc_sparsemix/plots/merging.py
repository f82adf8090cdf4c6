"""The tree in which components join."""

import numpy as np

from pymc_sparsemix.numerics.variates import spaced
from pymc_sparsemix.plots.style import NEUTRAL, PLAIN, Axes, add_legend, looks, new_axes
from pymc_sparsemix.posterior.clustering import Clustering
from pymc_sparsemix.posterior.valleys import LIMITS, Tree, grow_tree

_CANDIDATES = 30


def plot_merging(clusters: Clustering, ax: Axes = None) -> Axes:
    """Draw the order in which the components of a typical draw join, and where merging stops.

    A join stands as high as the valley that it crosses is deep: 0 is no dip in the density, and 1
    a complete gap. The rule may stop anywhere in the shaded band. ``clusters`` need not be merged.
    """
    ax = new_axes(clusters, ax)
    merged = clusters if clusters._source else clusters.merged()
    source = clusters._unmerged
    tree, names = _typical_tree(source, merged.n_clusters)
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
    stop = np.clip(LIMITS, below, above).mean()
    ax.axhspan(*LIMITS, color=NEUTRAL, alpha=0.15, linewidth=0)
    ax.axhline(stop, color="black", linestyle="--", linewidth=1)
    ax.set_xticks(range(len(order)), [str(names[place]) for place in order], **PLAIN)
    ax.set(xlabel="component", ylabel="depth of the valley between them", ylim=(-0.1, 1.05))
    ax.set_title(f"Merging leaves {merged.n_clusters} of {len(names)} components")
    add_legend(merged, ax)
    return ax


def _typical_tree(source: Clustering, count: int) -> tuple[Tree, list[object]]:
    """Take the draw of middling support for this count, and name its components."""
    identified, trace = source._identified, source._trace
    some = spaced(len(identified.draws), _CANDIDATES)
    trees = [grow_tree(trace, draw) for draw in identified.draws[some]]
    middle = np.argsort([tree.chances(trace.K)[count] for tree in trees])[len(trees) // 2]
    return trees[middle], list(identified.names[identified.components[some[middle]].argsort()])
