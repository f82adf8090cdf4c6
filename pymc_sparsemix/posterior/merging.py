"""Clusters that are unions of components. Each draw is merged by itself, and then relabelled."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from pymc_sparsemix.model.classifier import draw_rows
from pymc_sparsemix.model.family import Parameters, average
from pymc_sparsemix.numerics.categories import draw_categories
from pymc_sparsemix.numerics.variates import spaced
from pymc_sparsemix.posterior.prediction import probabilities
from pymc_sparsemix.posterior.relabelled import Relabelled, match_clusters
from pymc_sparsemix.posterior.trace import Array, Census, Indices, MixtureTrace
from pymc_sparsemix.posterior.valleys import LIMITS, grow_tree
from pymc_sparsemix.support.progress import watched

_OPERATIONS, _FEWEST_DRAWS, _MOST_DRAWS = 1.5e8, 40, 400
_TRIAL_ROWS = 4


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
        self.chances = np.array([tree.chances(trace.K) for tree in self.trees])

    @cached_property
    def n_filled(self) -> Any:
        """Each draw's number of clusters, at limits that fill their range alike in every chain."""
        shares = (np.arange(self.size) % self.n_draws + 1) * (5**0.5 - 1) / 2 % 1
        pairs = zip(self.trees, np.interp(shares, (0, 1), LIMITS), strict=True)
        return np.array(
            [len(tree.components) - np.sum(tree.depths < limit) for tree, limit in pairs]
        )

    @property
    def chain_probabilities(self) -> Array:
        """Each chain's probability of each number of clusters from 0 to K, over all limits."""
        return np.asarray(self.chances.reshape(self.n_chains, self.n_draws, -1).mean(axis=1))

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

    def choose(self, unmerged: Relabelled, n_clusters: int | None = None) -> Relabelled:
        """Identify so many clusters, or else the most probable number that holds still.

        A single cluster denies any structure, so it must be more likely than not. Tails shed
        fragments here in one draw and there in the next. Those are counted, but make no cluster.
        """
        one, several = self.probabilities[1], self.probabilities[2:]
        count = n_clusters or (1 if one > 0.5 else 2 + int(several.argmax()))
        while count != unmerged.components.shape[1]:
            merged = self._identify(count)
            if count == 1 or merged.is_stable_across_draws():
                return merged
            if (larger := merged.without_fragments()).is_stable_across_draws():
                return larger
            if n_clusters or count <= len(self.trace.about["classes"]):
                return merged
            count -= 1
        return unmerged

    def _identify(self, n_clusters: int) -> "Merged":
        """Relabel the draws in which the rule can stop here, or else all with as many."""
        least = max(1, len(self.trace.about["classes"]))
        filled = self.trace.n_filled[self.draws]
        if not least <= n_clusters <= filled.max():
            raise ValueError(
                f"Merging can give {least} to {filled.max()} clusters here, not {n_clusters}: it "
                "never splits a component, nor joins known classes. For more, raise `e0`."
            )
        chances = self.chances[:, n_clusters]
        chosen = np.flatnonzero(
            chances > chances.max() / 10 if chances.mean() > 0.05 else filled >= n_clusters
        )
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

    def is_stable_across_draws(self) -> bool:
        """Tell whether most rows that a draw makes for a cluster belong to it in the others too."""
        rng, densities, rows = np.random.default_rng(0), self.trace.densities, []
        for m in spaced(len(self.draws), _FEWEST_DRAWS):
            sources = draw_categories(self._shares(m).T.repeat(_TRIAL_ROWS, axis=1), rng)
            rows.append(draw_rows(densities, sources, self.trace.parameters(self.draws[m]), rng))
        overall = replace(self, trace=self.trace.with_overall_weights())
        found = probabilities(overall, np.concatenate(rows)).argmax(axis=1)
        found = found.reshape(len(rows), -1, _TRIAL_ROWS)
        return bool((found == np.arange(found.shape[1])[:, None]).mean(axis=(0, 2)).min() > 0.5)

    def without_fragments(self) -> "Merged":
        """Drop the half of the draws in which a fragment most likely took a cluster's place."""
        smallest = self.sizes.min(axis=1)
        kept = smallest >= np.median(smallest)
        draws, components, groups = self.draws[kept], self.components[kept], self.groups[kept]
        return match_clusters(Merged(self.trace, draws, components, 0.0, groups), "assignment")

    def _shares(self, chosen: Any = slice(None)) -> Array:
        weights = self.members(chosen) * (
            self.trace.weights[self.draws[chosen]][..., None, :] + 1e-300
        )
        return np.asarray(weights / weights.sum(axis=-1, keepdims=True))

    def take(self, values: Any) -> Any:
        """Average an array (draw, K, ...) over each cluster's members, by their weights."""
        return average(values[self.draws], self._shares())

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
