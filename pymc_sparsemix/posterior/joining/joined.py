"""The draws of clusters that are unions of components."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_sparsemix.model.density import Parameters, average
from pymc_sparsemix.numerics.linalg import Flags
from pymc_sparsemix.posterior.reading.trace import Array, Indices, MixtureTrace
from pymc_sparsemix.posterior.relabelling.relabelled import Relabelled


@dataclass(frozen=True)
class Joined(Relabelled):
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


def joined_by(
    trace: MixtureTrace, groups: Indices, usable: Flags, n_clusters: int
) -> tuple[Joined, Indices]:
    """Keep the ``usable`` draws that have all groups (draw, K). Also rank the groups by weight."""
    members = groups[:, None] == np.arange(n_clusters)[:, None]
    draws = np.flatnonzero(members.any(axis=-1).all(axis=-1) & usable)
    joined = Joined(trace, draws, members[draws].argmax(axis=-1), 0.0, groups[draws])
    order = np.argsort(-joined.weights.mean(axis=0), kind="stable")
    return replace(joined, components=joined.components[:, order]), order.argsort()
