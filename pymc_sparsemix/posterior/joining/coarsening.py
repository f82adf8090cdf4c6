"""Join the components that small subsamples of the rows do not tell apart.

Real groups are never quite of the components' shape, so their count grows with the rows. Like
Miller and Dunson's (2019) coarsened posterior, subsamples ask what a moderate number of rows
supports. Components then join, two groups at a time, if their rows mostly share a cluster there.
Among many columns a subsample can miss even plain groups, so no join crosses a valley.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy
import xarray as xr

from pymc_sparsemix.model.classifier import Classifier
from pymc_sparsemix.numerics.linalg import Integers
from pymc_sparsemix.posterior.joining.outline import Outline
from pymc_sparsemix.posterior.joining.tree import THRESHOLD, Tree, lowest_pair
from pymc_sparsemix.posterior.reading.trace import Array, Indices, MixtureTrace
from pymc_sparsemix.support.streams import stream_for

_ANCHORS = 4500  # at most, in equal parts for the components
SIZE, ROWS_A_COLUMN = 250, 10  # of a subsample by default, whichever is more

_FAR = 2.0  # deviations of a distance, for half its lift
_FEW_ROWS = 10  # With fewer, a subsample cannot show a group, and the table has none to keep.
_FENCE = 4  # times as far below the top as a component's median row: about 99% of a normal
_CROWDED = 0.15  # rows of another component within that fence, for each of its own


class Anchors(NamedTuple):
    """The ``rows`` by which draws and subsamples are compared, and how many each stands for."""

    rows: Indices
    weights: Array


def anchors_of(trace: MixtureTrace) -> Anchors:
    """Take some rows of each component of the last draw, so that a small one has all of its own."""
    if subsamples := subsamples_of(trace):
        return subsamples.anchors
    (allocations,) = trace.partitions(np.array([trace.size - 1]))
    counts = np.bincount(allocations)
    weights = np.maximum(counts * np.count_nonzero(counts) / _ANCHORS, 1)[allocations]
    rows = np.flatnonzero(stream_for("anchors").random(len(weights)) * weights < 1)
    return Anchors(rows, weights[rows])


class Subsamples(NamedTuple):
    """The ``labels`` (subsample, draw, anchor) that fits to ``size`` rows give the anchors."""

    size: int
    anchors: Anchors
    labels: Integers

    @property
    def are_blind(self) -> bool:
        """Whether they find fewer than two components on average."""
        return bool(np.mean([len(np.unique(each)) for each in np.concatenate(self.labels)]) < 2)

    def as_constants(self, name: str) -> dict[str, Any]:
        """Give the variables that a trace's ``constant_data`` holds."""
        dims = [f"{name}_{dim}" for dim in ("subsample", "subsample_draw", "anchor")]
        return {
            f"{name}_subsample_size": xr.Variable((), self.size),
            f"{name}_anchor_rows": xr.Variable(dims[2:], self.anchors.rows),
            f"{name}_anchor_weights": xr.Variable(dims[2:], self.anchors.weights),
            f"{name}_anchor_labels": xr.Variable(dims, self.labels),
        }


def subsamples_of(trace: MixtureTrace) -> Subsamples | None:
    """Undo `Subsamples.as_constants`."""
    parts = "subsample_size", "anchor_rows", "anchor_weights", "anchor_labels"
    if f"{trace.name}_{parts[0]}" not in trace.constants:
        return None
    size, rows, weights, labels = (trace.constants[f"{trace.name}_{p}"].values for p in parts)
    return Subsamples(int(size.item()), Anchors(rows, weights), labels)


class Coarsening:
    """Grows the tree of a draw, from all subsamples or from some."""

    def __init__(self, trace: MixtureTrace, subsamples: Subsamples) -> None:
        self.trace, self.subsamples, rows = trace, subsamples, subsamples.anchors.rows
        self.classifier = Classifier(trace, trace.residuals(0)[rows], rows)
        (allocations,), rng = trace.partitions(np.zeros(1, int), rows), stream_for("outline")
        cells = self.classifier.impute(allocations, trace.parameters(0), rng)
        self.counts = _as_counts(cells, trace.profile.kinds)
        cells += trace.profile.steps * rng.random(cells.shape)  # Rounding makes no valleys.
        cells = cells[:, np.equal(trace.profile.kinds, "continuous")]
        self.cells = (cells - cells.mean(axis=0)) / (cells.std(axis=0) + 1e-300)
        one_hot = scipy.sparse.eye_array(trace.K, format="csr")
        partitions = subsamples.labels.reshape(-1, len(rows))
        self.indicators = scipy.sparse.hstack([one_hot[labels] for labels in partitions])

    def grow_tree(self, draw: int, chosen: Any = slice(None)) -> Tree:
        """Join the filled components, at heights that say how unlike their rows' clusters are."""
        trace, (size, (rows, weights), labels) = self.trace, self.subsamples
        filled = np.flatnonzero(trace.counts[draw])
        scores = self.classifier.scores(trace.parameters(draw, filled))[:, : len(rows)]
        shares = scipy.special.softmax(scores, axis=0) + 1e-100
        tables = ((shares * weights) @ self.indicators).reshape(len(filled), len(labels), -1)
        tables = tables[:, chosen].reshape(len(filled), -1)
        islands = rare_islands(scores, weights, _FEW_ROWS * trace.n_rows / size)
        link = partial(_linked, filled, tables, islands, len(trace.about["classes"]))
        alone = link()
        clusters = alone.cut(alone.count(THRESHOLD))
        return link(Outline(self.cells, shares, weights, clusters, self.counts))


def _as_counts(cells: Array, kinds: Sequence[str]) -> Array:
    """Give the counts and the categories' indicators that stand beside continuous columns."""
    columns = [
        column[:, None] if kind == "count" else column[:, None] == np.unique(column)
        for column, kind in zip(cells.T, kinds, strict=True)
        if kind != "continuous" and "continuous" in kinds
    ]
    return np.hstack([cells[:, :0], *columns])


def rare_islands(scores: Array, weights: Array, most: float) -> Indices:
    """Find the groups of under ``most`` rows that stand apart; other components get -1.

    A piece of a group has many of its neighbours' rows among its own. A far group has hardly any,
    and neither has a tight one inside a wide one.
    """
    labels, n = scores.argmax(axis=0), len(scores)
    sizes, is_near = np.bincount(labels, weights, n), np.ones((n, n), bool)
    for k in np.flatnonzero(sizes):
        own = scores[k, labels == k]
        is_within = scores[k] >= np.median(own) - _FENCE * (own.max() - np.median(own))
        is_near[k] = np.bincount(labels, weights * is_within, n) > _CROWDED * sizes[k]
    reaches = np.isfinite(scipy.sparse.csgraph.shortest_path(is_near))
    apart = np.flatnonzero(reaches @ sizes < most)
    found = scipy.sparse.csgraph.connected_components(is_near[np.ix_(apart, apart)], False)[1]
    totals, islands = np.bincount(found, sizes[apart])[found], np.full(n, -1)
    islands[apart] = np.where((totals >= _FEW_ROWS) & (totals < most), found, -1)
    return islands


def _heights(tables: Array, islands: Indices) -> Array:
    """Compare groups by their ``tables`` (group, cluster of a subsample) of rows.

    The smaller group's rows meet the larger's less often than those meet each other, and the height
    is that loss. So a wide component with the tails of several clusters joins none of them.
    """
    sizes = tables.sum(axis=1, keepdims=True)
    meetings = tables @ tables.T / (sizes * sizes.T)
    within = np.where(sizes > sizes.T, meetings.diagonal()[:, None], meetings.diagonal())
    is_apart = (islands[:, None] >= 0) | (islands >= 0)
    return np.where(is_apart, islands[:, None] != islands, np.maximum(1 - meetings / within, 0))


def _lift(ratio: Any) -> Any:
    """Turn a multiple of what counts as plain into a height, which is ½ for 1."""
    return ratio**2 / (ratio**2 + 1)


def _linked(
    filled: Indices, tables: Array, islands: Indices, n_classes: int, outline: Outline | None = None
) -> Tree:
    """Join the lowest pair, again and again: by the subsamples alone, or with an ``outline`` too.

    Its distance lifts a pair towards ½, so that near pieces unite first, and a valley between two
    groups has all their rows to show it. A valley beyond chance lifts it over ½. That is sought
    only once the pair is next in turn. One between two components holds for all that they join.
    """
    n, tables = len(filled), tables.copy()
    groups, is_new = np.arange(n), np.ones((n, n), bool)
    floors = _lift(outline.valleys_in_clusters()) if outline else np.zeros((n, n))
    lifts, is_sought = floors.copy(), np.zeros((n, n), bool)
    joins, found = np.zeros((n - max(n_classes, 1), 2), np.intp), np.zeros(n - max(n_classes, 1))
    for step in range(len(joins)):
        if outline:
            pairs = np.argwhere(new := np.triu(is_new, 1))
            distances = outline.distances(pairs[..., None] == groups)
            lifts[new], is_sought[new] = np.maximum(floors[new], _lift(distances / _FAR) / 2), False
        heights = _heights(tables, islands)
        pair = lowest_pair(np.maximum(heights, lifts), groups, n_classes)
        while outline and not is_sought[pair]:
            valley = outline.valley(groups == pair[0], groups == pair[1])
            lifts[pair], is_sought[pair] = max(lifts[pair], _lift(valley)), True
            pair = lowest_pair(np.maximum(heights, lifts), groups, n_classes)
        first, second = joins[step] = pair
        found[step], groups[groups == second] = max(heights[pair], lifts[pair]), first
        tables[first] += tables[second]
        floors[first] = floors[:, first] = np.maximum(floors[first], floors[second])
        is_new[:] = False
        is_new[first, groups] = is_new[groups, first] = True
    return Tree(filled, joins, np.maximum.accumulate(found))
