"""The identified draws: which components of which draws make up each cluster."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sparsemix.model.density import Parameters
from pymc_sparsemix.numerics.variates import spaced
from pymc_sparsemix.posterior.reading.backends import follows_posterior
from pymc_sparsemix.posterior.reading.own_parameters import (
    OwnParameters,
    own_parameters,
    variances_near,
)
from pymc_sparsemix.posterior.reading.trace import Array, Indices, MixtureTrace
from pymc_sparsemix.posterior.relabelling.centroids import classify_draws, is_permutation
from pymc_sparsemix.support.checks import quoted
from pymc_sparsemix.support.compat import container, groups

_NOT_RELABELLED = ("allocations", "n_clusters", "responsibilities", "checksum")


@dataclass(frozen=True)
class Relabelled:
    """Cluster c of the m-th identified draw is component ``components[m, c]`` of ``draws[m]``."""

    trace: MixtureTrace
    draws: Indices
    components: Indices
    non_permutation_rate: float
    given_names: tuple[Any, ...] = field(default=(), kw_only=True)  # the user's, if any

    def take(self, values: Any) -> Any:
        """Relabel an array (draw, K, ...) to (identified draw, cluster, ...)."""
        return values[self.draws[:, None], self.components]

    def members(self, chosen: Any = slice(None)) -> Any:
        """Tell which components (identified draw, cluster, K) make up each cluster."""
        return self.components[chosen][..., None] == np.arange(self.trace.K)

    def parameters(self, chosen: Any = slice(None)) -> Parameters:
        """Return the blocks' parameters (identified draw, cluster, ...), of the chosen draws."""
        return self.trace.parameters(self.draws[chosen, None], self.components[chosen])

    @cached_property
    def sizes(self) -> Indices:
        """The clusters' numbers of rows."""
        return np.asarray((self.members() * self.trace.counts[self.draws, None]).sum(axis=-1))

    @cached_property
    def weights(self) -> Array:
        """The clusters' weights, scaled to sum to 1 without the empty components."""
        weights: Array = (self.members() * self.trace.weights[self.draws, None]).sum(axis=-1)
        return weights / weights.sum(axis=1, keepdims=True)

    @cached_property
    def means(self) -> Array:
        """The clusters' means, of each entry of the trace's profile, as they would be recorded."""
        trace, profile = self.trace, self.trace.profile
        if not profile.steps.any() or trace.rows is None or trace.about["has_offset"]:
            return profile.means(self.parameters())
        return self.average(partial(profile.recorded_means, rows=trace.rows[0]))

    def average(self, of_components: Callable[[Parameters], Array]) -> Array:
        """Compute something of the components, and average it over each cluster's members."""
        return of_components(self.parameters())

    @cached_property
    def coefficients(self) -> tuple[pd.Index, Array]:
        """The terms of the log weights, and their coefficients less the mean over the clusters."""
        terms, values = self.trace.mixing.coefficients(self.parameters())
        return terms, values - values.mean(axis=1, keepdims=True)

    def for_units(self, units: Any) -> "Relabelled":
        """Give the same draws for new rows with these covariates and groups, if any."""
        return self if units is None else replace(self, trace=self.trace.for_units(units))

    @cached_property
    def own(self) -> OwnParameters:
        """The user's variables on the component dimension, by cluster."""
        names, draws = own_parameters(self.trace)
        return OwnParameters(names, self.take(draws))

    @cached_property
    def names(self) -> pd.Index:
        """The clusters' names: the user's, their ranks by weight, or known classes and new ones."""
        if self.given_names:
            return pd.Index(self.given_names, name="cluster")
        classes, n = self.trace.about["classes"], self.components.shape[1]
        if not classes:
            return pd.RangeIndex(n, name="cluster")
        if isinstance(classes[0], str):
            fresh: Any = (name for i in range(1, 2 * n) if (name := f"new {i}") not in classes)
        else:
            fresh = iter(range(int(max(classes)) + 1, int(max(classes)) + 1 + n))
        names = [classes[k] if k < len(classes) else next(fresh) for k in self.components[0]]
        return pd.Index(names, name="cluster")

    def place_of(self, reference: Any) -> int:
        """Find a cluster by its name. Whatever they are called, 0 is the first."""
        if reference in self.names:
            return int(self.names.get_loc(reference))
        if isinstance(reference, int) and reference == 0:
            return 0
        raise ValueError(f"`reference` must be one of {quoted(self.names)}, not {reference!r}.")

    def renamed(self, names: Any) -> "Relabelled":
        """Take a name for each cluster, or a mapping from some of the present names to new ones."""
        old = self.names
        if isinstance(names, Mapping | pd.Series):
            as_text = old.astype(str)  # Renaming makes text of the names that it leaves.
            if unknown := [name for name in dict(names) if str(name) not in as_text]:
                raise ValueError(f"There is no cluster {quoted(unknown)}. They are {quoted(old)}.")
            changes = {str(name): new for name, new in names.items()}
            names = [changes.get(name, name) for name in as_text]
        if not pd.api.types.is_list_like(names, allow_sets=False) or len(names) != len(old):
            raise ValueError(
                f"`names` must list a name for each of the {len(old)} clusters, or be a dict "
                f"from their present names, {quoted(old)}, to new ones."
            )
        new = pd.Index([str(name) for name in names])
        if new.has_duplicates:
            raise ValueError(
                f"Several clusters would be called {quoted(new[new.duplicated()].unique())}. Give "
                "each its own name; to pool their rows, use `clusters.labels.map(names)`."
            )
        return replace(self, given_names=tuple(new))

    @cached_property
    def rectangle(self) -> Indices:
        """Choose as many draws as possible, equally many from each chain used, as (chain, draw).

        A chain that seldom had this number of clusters is left out, lest it cut the others short.
        Two chains stay if that is at all reasonable, since r-hat needs them.
        """
        chains = self.draws // self.trace.n_draws
        sizes = np.bincount(chains)
        ranked = np.argsort(-sizes, kind="stable")
        areas = sizes[ranked] * np.arange(1, len(sizes) + 1)
        first = int(len(sizes) > 1 and sizes[ranked[1]] >= max(4, sizes.max() / 20))
        used = np.sort(ranked[: first + areas[first:].argmax() + 1])
        return np.array(
            [np.flatnonzero(chains == c)[spaced(sizes[c], int(sizes[used].min()))] for c in used]
        )

    @property
    def chains_left_out(self) -> list[Any]:
        """The chains that have no part in the `rectangle`."""
        used = self.draws[self.rectangle[:, 0]] // self.trace.n_draws
        return list(np.delete(self.trace.posterior["chain"].values, used))

    def gather(self, dataset: xr.Dataset) -> xr.Dataset:
        """Keep the identified draws of a group, and relabel what has the component dimension."""
        trace, kept, dim = self.trace, self.rectangle, self.trace.component_dim
        chains, draws = np.divmod(self.draws[kept], trace.n_draws)
        at = {
            "chain": xr.Variable(("chain", "draw"), chains),
            "draw": xr.Variable(("chain", "draw"), draws),
        }
        variables = {}
        for key, array in dataset.items():
            found = array.variable.compute().isel(at, missing_dims="ignore")
            found = self._relabel(found, kept) if dim in found.dims else found
            variables[key] = found.transpose(*array.dims, ...)
        coords: dict[Any, Any] = {
            key: c for key, c in dataset.coords.items() if {*at, dim}.isdisjoint(c.dims)
        }
        coords["chain"] = trace.posterior["chain"].values[chains[:, 0]]
        coords["draw"] = np.arange(kept.shape[1])
        if dim in dataset.dims:
            coords[dim] = self.names.tolist()
        return xr.Dataset(variables, coords, dataset.attrs)

    def _relabel(self, variable: xr.Variable, kept: Indices) -> xr.Variable:
        dim, samples = self.trace.component_dim, ("chain", "draw")
        at = {
            key: xr.Variable(key, np.arange(n)) for key, n in zip(samples, kept.shape, strict=True)
        }
        at[dim] = xr.Variable((*samples, dim), self.components[kept])
        return variable.isel(at, missing_dims="ignore")

    def to_idata(self) -> Any:
        """Wrap the draws for ArviZ. Every variable on the component dimension is relabelled."""
        trace, kept = self.trace, self.rectangle
        name, dim = trace.name, trace.component_dim
        spent = [f"{name}_{part}" for part in _NOT_RELABELLED]
        posterior = self.gather(trace.posterior.drop_vars(spent, errors="ignore"))
        posterior = posterior.assign_coords({dim: self.names.tolist()})
        parameters = dict(self.parameters(kept)) | {"weights": self.weights[kept]}
        parts = {part: (part, parameters[part]) for part in parameters if part not in trace.common}
        for density in trace.densities:
            parts |= density.derived(parameters)
        for part, (like, values) in parts.items():  # Those that were fixed are relabelled too.
            posterior[f"{name}_{part}"] = ("chain", "draw", dim, *trace.dims_of(like)), values
        if trace.mixing.varies:
            terms, values = self.coefficients
            posterior = posterior.assign_coords({f"{name}_coefficient": terms.to_numpy(str)})
            dims = "chain", "draw", dim, f"{name}_coefficient"
            posterior[f"{name}_coefficients"] = dims, values[kept]
        if f"{name}_counts" in posterior:
            posterior[f"{name}_counts"] = ("chain", "draw", dim), self.sizes[kept]
        posterior.attrs = posterior.attrs | {"sparsemix_format_version": trace.format_version}
        result = {"posterior": posterior}
        for key, found in groups(trace.idata).items():
            if key == "posterior" or key.startswith(("warmup", "unconstrained")):
                continue
            if follows_posterior(trace.idata, key):
                result[key] = self.gather(found.drop_vars(spent, errors="ignore"))
            elif key.startswith("prior"):
                result[key] = found.copy(deep=True)
            else:  # What holds the old labels cannot be relabelled here.
                old = [*spent, f"{name}_known", f"{name}_format_version", f"{name}_about"]
                found = found.drop_vars(old, errors="ignore").drop_dims(dim, errors="ignore")
                result[key] = found.copy(deep=True)
        return container(**result)


def _overlaps(unmatched: Relabelled) -> Array:
    """Give the shares (draw, cluster, cluster) of each cluster's rows in those of one fixed draw.

    They tell apart components whose parameters are fixed, many, or not on the component dimension.
    """
    n = unmatched.components.shape[1]
    partitions = unmatched.trace.partitions

    def clusters(m: int) -> Indices:
        (allocations,) = partitions(unmatched.draws[m : m + 1])
        return np.asarray(unmatched.members(m).argmax(axis=0)[allocations])

    pivot = clusters(len(unmatched.draws) // 3)
    pairs = [
        np.bincount(n * clusters(m) + pivot, minlength=n * n) for m in range(len(unmatched.draws))
    ]
    counts = np.reshape(pairs, (-1, n, n))
    return np.asarray(counts / np.maximum(counts.sum(axis=-1, keepdims=True), 1))


def relabel(trace: MixtureTrace, n_clusters: int, method: str) -> Relabelled:
    """Put the draws that have ``n_clusters`` filled components in one order, the heaviest first."""
    draws = np.flatnonzero(trace.n_filled == n_clusters)
    filled = np.nonzero(trace.counts[draws])[1].reshape(len(draws), n_clusters)
    unmatched = Relabelled(trace, draws, filled, 0.0)
    parameters = unmatched.parameters()
    blocks = [density.points(parameters, method == "assignment") for density in trace.densities]
    own = unmatched.own.draws
    has_points = bool(blocks or own.size)
    if (
        trace.has_outcome
        and trace.allocations is not None
        and (method == "assignment" or not has_points)
    ):
        own = np.concatenate([own, _overlaps(unmatched)], axis=-1)
    elif not has_points:  # Nothing but their weights tells the components apart.
        own = unmatched.weights[..., None]
    points = np.concatenate([*blocks, own], axis=-1)

    def dispersions(m: int) -> Array:
        result, start = np.zeros((n_clusters, points.shape[-1], points.shape[-1])), 0
        for density, block in zip(trace.densities, blocks, strict=True):
            part = slice(start, start := start + block.shape[-1])
            result[:, part, part] = density.point_spread(unmatched.parameters(m), block.shape[-1])
        result /= unmatched.sizes[m, :, None, None]
        last = np.arange(start, points.shape[-1])
        result[:, last, last] = variances_near(own, m)
        return result

    classes, rate = classify_draws(points, dispersions, method, len(trace.about["classes"]))
    if not (unique := is_permutation(classes)).any():
        raise ValueError(
            f"With method={method!r}, no draw of {n_clusters} clusters could be relabelled. "
            'Use method="assignment", or a smaller `n_clusters`.'
        )
    orders = classes[unique].argsort(axis=1)
    weights = np.take_along_axis(unmatched.weights[unique], orders, axis=1).mean(axis=0)
    orders = orders[:, np.argsort(-weights, kind="stable")]
    return Relabelled(
        trace, draws[unique], np.take_along_axis(filled[unique], orders, axis=1), rate
    )
