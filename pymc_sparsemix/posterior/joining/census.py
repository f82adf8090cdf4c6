"""From the trees of several draws to one set of joined clusters.

The trees say how sure their number is. One typical tree then defines the clusters, as sets of rows.
In every draw each component goes to the cluster whose rows it shares, however that draw cuts it.
"""

from collections.abc import Callable, Iterator
from copy import copy
from functools import partial
from typing import Any

import numpy as np

from pymc_sparsemix.numerics.linalg import Flags
from pymc_sparsemix.numerics.variates import spaced
from pymc_sparsemix.posterior.joining import valleys
from pymc_sparsemix.posterior.joining.coarsening import Coarsening, Subsamples, anchors_of
from pymc_sparsemix.posterior.joining.joined import joined_by
from pymc_sparsemix.posterior.joining.tree import THRESHOLD, Tree
from pymc_sparsemix.posterior.reading.trace import Array, Census, Indices
from pymc_sparsemix.posterior.relabelling.relabelled import Relabelled, relabel
from pymc_sparsemix.support.streams import stream_for

_OPERATIONS, _FEWEST_DRAWS, _MOST_DRAWS = 1.5e8, 40, 400  # for valleys in a fraction of a second
_RESAMPLES = 20  # of the subsamples, for each chain; with fewer, the count gets no error
_CANDIDATES = 12  # for the typical tree
_FEW_ROWS = 10  # With fewer, a component that lies over several clusters can spoil none.


class Joining(Census):
    """The ``trees`` of equally many draws of each chain, which may rest on ``subsamples``.

    The ``pieces`` that they join are components, or else the clusters of the cut at the ``start``.
    """

    def __init__(
        self,
        pieces: Relabelled,
        trees: list[Tree],
        grow_tree: Callable[[int], Tree],
        subsamples: Subsamples | None = None,
        start: "Cut | None" = None,
    ) -> None:
        self.pieces, self.trees, self.grow_tree = pieces, trees, grow_tree
        self.subsamples, self.start, self.threshold = subsamples, start, THRESHOLD
        self.unjoined: Relabelled = start.unjoined if start else pieces
        self.piece = "coarsened cluster" if start else "component"
        self.n_subsamples = len(subsamples.labels) if subsamples else 0
        self.K, self.n_chains = pieces.trace.K, pieces.trace.n_chains
        self.size, self.n_draws = len(trees), len(trees) // self.n_chains
        self.n_filled = np.array([tree.count(THRESHOLD) for tree in trees])
        self._cuts: dict[int, Cut] = {}

    def up_to(self, threshold: float) -> "Joining":
        """Cut all trees at another height."""
        other = copy(self)
        other.threshold = threshold
        other.n_filled = np.array([tree.count(threshold) for tree in self.trees])
        return other

    def cut(self, n_clusters: int) -> "Cut":
        """Join the components of all draws into so many clusters."""
        if n_clusters not in self._cuts:
            self._cuts[n_clusters] = Cut(self, n_clusters)
        return self._cuts[n_clusters]

    def at(self, n_clusters: int) -> Census:
        """Give all draws of the trace, joined if they have more components than this."""
        is_joined = n_clusters < self.pieces.components.shape[1]
        return self.cut(n_clusters) if is_joined else self.start or self.pieces.trace

    def identify(self, n_clusters: int) -> Relabelled:
        """Give so many joined clusters, or else the draws that have as many components."""
        trace, n_pieces = self.pieces.trace, self.pieces.components.shape[1]
        least = max(1, len(trace.about["classes"]))
        if least <= n_clusters < n_pieces:
            return self.cut(n_clusters).joined
        if n_clusters == n_pieces:
            return self.pieces
        if self.start or n_clusters not in trace.n_filled:
            more = "merge `identify(clusters.trace, coarsen=False)`" if self.start else "raise `e0`"
            raise ValueError(
                f"Joining can give {least} to {n_pieces} clusters here, not {n_clusters}: it never "
                f"splits a {self.piece}, nor joins known classes. For more, {more}."
            )
        return relabel(trace, n_clusters, "assignment")


def across_valleys(pieces: Relabelled, census: Census) -> Joining:
    """Join as `Clustering.merged` does. The ``census`` has the pieces in all draws."""
    start = census if isinstance(census, Cut) else None
    trace = pieces.trace
    trace.require_features("Merging")
    filled, r = trace.n_filled.mean(), trace.r
    most = _OPERATIONS / (filled * (r + 5)) ** 2 / (r + 6 * filled)
    draws = trace.by_chain(-(-int(np.clip(most, _FEWEST_DRAWS, _MOST_DRAWS)) // trace.n_chains))
    grow_tree = partial(valleys.grow_tree, trace, clusters=start.groups if start else None)
    trees = [grow_tree(draw) for draw in trace.watched(draws.ravel(), "Merging components")]
    return Joining(pieces, trees, grow_tree, start=start)


def by_subsamples(pieces: Relabelled, subsamples: Subsamples) -> Joining:
    """Join as `fit` does. A bootstrap of the subsamples says how sure the count is.

    One alone may cut a skewed group, but together they keep only the cuts on which they agree.
    """
    grow_tree, n = Coarsening(pieces.trace, subsamples).grow_tree, len(subsamples.labels)
    rng = stream_for("bootstrap")
    trees = [
        grow_tree(draw, rng.integers(n, size=n))
        for chain in pieces.trace.by_chain(_RESAMPLES)
        for draw in np.resize(chain, _RESAMPLES)
    ]
    return Joining(pieces, trees, grow_tree, subsamples)


class Cut(Census):
    """All draws of the trace, with their components in ``n_clusters`` clusters.

    Attributes
    ----------
    joined : Joined
        The draws that have a component in every cluster, and none that lies over several.
    tree : Tree
        The typical one.
    pieces, homes
        For each of its leaves, the place among the joining's pieces, and the cluster.
    """

    def __init__(self, joining: Joining, n_clusters: int) -> None:
        pieces, start = joining.pieces, joining.start
        self.trace = trace = pieces.trace
        self.unjoined = joining.unjoined
        self.anchors = anchors_of(trace)
        self.K, self.size = trace.K, trace.size
        self.n_chains, self.n_draws = trace.n_chains, trace.n_draws
        candidates = spaced(len(pieces.draws), _CANDIDATES)
        draws, clusters, trees, leaves = pieces.draws[candidates], [], [], []
        for m, draw, rows in zip(candidates, draws, self._rows_of(draws), strict=True):
            trees.append(tree := joining.grow_tree(draw))
            leaves.append(pieces.members(m)[:, tree.components].argmax(axis=0))
            members = pieces.members(m)[np.ix_(leaves[-1], trace.counts[draw] > 0)]
            clusters.append(np.eye(n_clusters)[tree.cut(n_clusters)].T @ members @ rows)
        typical = most_typical(clusters, [tree.count(THRESHOLD) for tree in trees])
        self.tree, self.pieces = trees[typical], leaves[typical]
        homes, own = self.tree.cut(n_clusters), (draws[typical], self.tree.components)
        self.groups: Indices
        self.is_clean: Flags
        if start:  # Its clusters are the same in all draws. The last entry is for empty components.
            new = np.full(self.K + 1, -1)
            new[start.groups[own]] = homes
            self.groups, self.is_clean = new[start.groups], start.is_clean
        else:
            self.groups, self.is_clean = self._matched(clusters[typical])
            self.groups[own], self.is_clean[own[0]] = homes, True
        self.joined, ranks = joined_by(trace, self.groups, self.is_clean, n_clusters)
        self.homes = ranks[homes]

    def _rows_of(self, draws: Indices) -> Iterator[Array]:
        """Yield the filled components' shares (component, anchor), scaled for weighted products."""
        rows, weights = self.anchors
        return (shares * np.sqrt(weights) for _, shares in self.trace.shares(draws, rows))

    def _matched(self, clusters: Array) -> tuple[Indices, Flags]:
        """Give each component (draw, K) its cluster, or -1 if it is empty; and the clean draws.

        The clusters are regressed on the components, since a wide one shares most of its rows with
        others. One row's worth of its plain shares decides for a component that has next to none.
        In a clean draw, at least half of each component lies in its cluster.
        """
        trace, n_classes = self.trace, len(self.trace.about["classes"])
        groups, is_clean = np.full((self.size, self.K), -1), np.ones(self.size, bool)
        for draw, own in enumerate(self._rows_of(np.arange(self.size))):
            shared = own @ clusters.T
            shared += shared / (shared.sum(axis=1, keepdims=True) + 1e-300)
            slopes = np.linalg.solve(own @ own.T + np.eye(len(own)), shared)
            filled = np.flatnonzero(trace.counts[draw])
            groups[draw, filled] = slopes.argmax(axis=1)
            is_spread = 2 * slopes.max(axis=1) < slopes.sum(axis=1)
            is_clean[draw] = np.all(trace.counts[draw, filled[is_spread]] < _FEW_ROWS)
        groups[:, :n_classes] = np.arange(n_classes)
        return groups, is_clean

    def partitions(self, draws: Indices, rows: Any = slice(None)) -> Iterator[Any]:
        """Yield the clusters of the chosen rows in these draws."""
        for draw, allocations in zip(draws, self.trace.partitions(draws, rows), strict=True):
            # Allocations that are drawn anew can fall into a component that was empty.
            yield self.groups[draw, allocations] % self.K


def most_typical(candidates: list[Array], counts: list[int]) -> int:
    """Choose the one whose clusters, large or small, best resemble some cluster of each other.

    One that had a higher count was forced to join across a valley, and comes last.
    """
    units = np.array(candidates)
    units /= np.linalg.norm(units, axis=-1, keepdims=True) + 1e-300
    flat = units.reshape(-1, units.shape[-1])
    cosines = (flat @ flat.T).reshape(*units.shape[:2], *units.shape[:2])
    is_forced = np.greater(counts, units.shape[1])
    return int(np.lexsort([-cosines.max(axis=-1).sum(axis=(1, 2)), is_forced])[0])
