"""Clusters that are unions of components. Each draw is merged by itself, and then relabelled."""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pymc_sparsemix.model.family import Parameters, average
from pymc_sparsemix.posterior.relabelled import Relabelled, match_clusters
from pymc_sparsemix.posterior.trace import Array, Census, Indices, MixtureTrace
from pymc_sparsemix.posterior.valleys import grow_tree
from pymc_sparsemix.support.progress import watched

THRESHOLD = 0.5  # the valley between two like normals whose means are 3.3 deviations apart

_OPERATIONS, _FEWEST_DRAWS, _MOST_DRAWS = 1.5e8, 40, 400
_ENOUGH = 0.05  # the share of the draws that suffices to describe a number of clusters


class Merging(Census):
    """The trees of evenly spaced ``draws``: as many as take a fraction of a second."""

    def __init__(self, trace: MixtureTrace) -> None:
        trace.require_features("Merging")
        filled, r = trace.n_filled.mean(), trace.r
        most = np.clip(
            _OPERATIONS / (filled * (r + 5)) ** 2 / (r + 6 * filled), _FEWEST_DRAWS, _MOST_DRAWS
        )
        draws = trace.by_chain(-(-int(most) // trace.n_chains))
        self.trace, self.draws, self.K = trace, draws.ravel(), trace.K
        self.size, (self.n_chains, self.n_draws) = draws.size, draws.shape
        self.trees = [grow_tree(trace, draw) for draw in watched(self.draws, "Merging components")]
        self.threshold = THRESHOLD
        self.n_filled = np.array([tree.count(THRESHOLD) for tree in self.trees])

    def up_to(self, threshold: float) -> "Merging":
        """Cut all trees at another depth."""
        other = copy(self)
        other.threshold = threshold
        other.n_filled = np.array([tree.count(threshold) for tree in self.trees])
        return other

    def partitions(self, draws: Indices, rows: Any = slice(None)) -> Iterator[Any]:
        """Yield the merged allocations of the draws, which are places among the examined ones."""
        for m, allocations in zip(
            draws, self.trace.partitions(self.draws[draws], rows), strict=True
        ):
            # Allocations that are drawn anew can fall into a component that was empty.
            yield self.trees[m].cut(self.n_filled[m], self.K)[allocations] % self.K

    def at(self, n_clusters: int) -> "Merging":
        """Cut all trees at one number of clusters, as far as they have so many components."""
        fixed = copy(self)
        fixed.n_filled = np.minimum(self.trace.n_filled[self.draws], n_clusters)
        return fixed

    def identify(self, n_clusters: int) -> "Merged":
        """Relabel the draws that have so many clusters, or else all that can be cut to as many."""
        least = max(1, len(self.trace.about["classes"]))
        filled = self.trace.n_filled[self.draws]
        if not least <= n_clusters <= filled.max():
            raise ValueError(
                f"Merging can give {least} to {filled.max()} clusters here, not {n_clusters}: it "
                "never splits a component, nor joins known classes. For more, raise `e0`."
            )
        fitting = self.n_filled == n_clusters
        chosen = np.flatnonzero(fitting if fitting.mean() > _ENOUGH else filled >= n_clusters)
        groups = np.array([self.trees[m].cut(n_clusters, self.K) for m in chosen])
        firsts = (groups[:, None] == np.arange(n_clusters)[:, None]).argmax(axis=-1)
        return match_clusters(
            Merged(self.trace, self.draws[chosen], firsts, 0.0, groups), "assignment"
        )


@dataclass(frozen=True)
class Merged(Relabelled):
    """``components`` holds each cluster's first member, and the others share its ``groups``."""

    groups: Indices  # (identified draw, K)

    def members(self, chosen: Any = slice(None)) -> Any:
        """Tell which components (identified draw, cluster, K) make up each cluster."""
        groups = self.groups[chosen]
        return (
            groups[..., None, :]
            == np.take_along_axis(groups, self.components[chosen], -1)[..., None]
        )

    def _shares(self, chosen: Any = slice(None)) -> Array:
        weights = self.members(chosen) * (
            self.trace.weights[self.draws[chosen]][..., None, :] + 1e-300
        )
        return np.asarray(weights / weights.sum(axis=-1, keepdims=True))

    def take(self, values: Any) -> Any:
        """Average an array (draw, K, ...) over each cluster's members, by their weights."""
        return average(values[self.draws], self._shares())

    def average(self, of_components: Callable[[Parameters], Array]) -> Array:
        """Compute something of the components, and average it over each cluster's members."""
        return average(of_components(self.trace.parameters(self.draws)), self._shares())

    def parameters(self, chosen: Any = slice(None)) -> Parameters:
        """Return the parameters of one component that resembles each cluster."""
        each, shares = self.trace.parameters(self.draws[chosen]), self._shares(chosen)
        pooled = {"weights": (self.members(chosen) * each["weights"][..., None, :]).sum(axis=-1)}
        for part in self.trace.mixing.axes.keys() - pooled.keys():
            pooled[part] = average(each[part], shares)
        for density in self.trace.densities:
            pooled |= density.pooled(each, shares)
        return pooled

    def _relabel(self, variable: xr.Variable, kept: Indices) -> xr.Variable:
        dim, dims = self.trace.component_dim, ("chain", "draw", "merged", self.trace.component_dim)
        pooled = (variable * xr.Variable(dims, self._shares(kept))).sum(dim)
        return xr.DataArray(pooled).rename(merged=dim).variable
