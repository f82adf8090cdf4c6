"""Read one mixture out of a trace, without the model."""

import json
from collections.abc import Iterator
from copy import copy
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_sparsemix.model.classifier import Classifier
from pymc_sparsemix.model.declaration import FORMAT_VERSION, axes_of, common_of
from pymc_sparsemix.model.density import Parameters, rebuild
from pymc_sparsemix.model.mixing import Mixing, rebuild_mixing
from pymc_sparsemix.numerics.categories import draw_categories
from pymc_sparsemix.numerics.variates import spaced
from pymc_sparsemix.posterior.reading.backends import (
    as_container,
    sampler_stats,
    without_unfilled_draws,
)
from pymc_sparsemix.posterior.reading.lines import Lines
from pymc_sparsemix.posterior.reading.profile import Profile
from pymc_sparsemix.support.checks import quoted
from pymc_sparsemix.support.compat import group
from pymc_sparsemix.support.progress import watched
from pymc_sparsemix.support.streams import stream_for
from pymc_sparsemix.table.coordinates import decode_index
from pymc_sparsemix.table.predictors import Predictors

Array = NDArray[np.float64]
Indices = NDArray[np.intp]

OF_NEW_UNITS = "sparsemix_new_units"  # an attribute of what `sample_new_units` returns
_MARK = "_format_version"
_OF_EVERY_MIXTURE = (
    *("allocations", "imputed", "counts", "n_clusters"),
    *("recorded_offset", "responsibilities", "checksum"),
)
# What a trace that lists no parts can have besides.
_UNLISTED = ("shrinkage", "center", "means", "pooling", "scale", "precisions")


def affordable(n_rows: int, most: int = 1000) -> int:
    """Say over how many draws to average something that visits every row."""
    return int(np.clip(20_000_000 // n_rows, min(50, most), most))


def _mixtures(constants: xr.Dataset) -> list[str]:
    return [str(key).removesuffix(_MARK) for key in constants if str(key).endswith(_MARK)]


def _find_name(constants: xr.Dataset, name: str | None) -> str:
    names = _mixtures(constants)
    if not names:
        raise ValueError(
            "`idata` holds no sparse mixture. Pass all that `pm.sample` returned, with its "
            "`constant_data`, for a model that uses `sparse_mixture`. From a `Clustering`, pass "
            "its `trace`; open a file with `arviz.from_netcdf` first."
        )
    if name is None and len(names) == 1:
        return names[0]
    matches = [found for found in names if found == name or found.endswith(f"::{name}")]
    if name not in names and len(matches) != 1:
        raise ValueError(
            f"`name` must be one of the trace's mixtures, {quoted(sorted(names))}, not {name!r}."
        )
    return name if name in names else matches[0]


def _read_about(constants: xr.Dataset, name: str) -> dict[str, Any]:
    mark = constants[name + _MARK]
    if (version := int(mark.values[0])) > FORMAT_VERSION:
        raise ValueError(
            f"The trace has format {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade pymc_sparsemix."
        )
    return dict(json.loads(str(mark[mark.dims[0]].values[0])))


def _read_mixing(constants: xr.Dataset, name: str, about: dict[str, Any]) -> Mixing:
    keys = [key for key in Predictors._fields if f"{name}_{key}" in constants]
    return rebuild_mixing(about, {key: constants[f"{name}_{key}"].values for key in keys})


def _variables_of(constants: xr.Dataset, name: str) -> list[str]:
    about = _read_about(constants, name)
    mixing = _read_mixing(constants, name, about)
    parts = (
        *_OF_EVERY_MIXTURE,
        *mixing.axes,
        *mixing.hyperparameters,
        *about.get("parts", _UNLISTED),
    )
    return [f"{name}_{part}" for part in parts]


class Census:
    """Draws of a partition into at most K clusters, numbered through all chains in turn."""

    K: int
    size: int
    n_chains: int
    n_draws: int
    n_subsamples = 0  # on which the counts rest, after coarsening

    @cached_property
    def n_filled(self) -> NDArray[np.integer]:
        """The number of clusters in each draw."""
        raise NotImplementedError

    @property
    def chain_probabilities(self) -> Array:
        """Each chain's probability of each number of clusters from 0 to K."""
        chains = self.n_filled.reshape(self.n_chains, -1)
        return np.array([np.bincount(c, minlength=self.K + 1) for c in chains]) / self.n_draws

    @property
    def probabilities(self) -> Array:
        """The same over all chains."""
        return np.asarray(self.chain_probabilities.mean(axis=0))

    @property
    def commonest(self) -> int:
        """The most probable number of clusters."""
        return int(np.bincount(self.n_filled).argmax())

    def partitions(self, draws: Indices, rows: Any = slice(None)) -> Iterator[NDArray[np.integer]]:
        """Yield the clusters of the chosen rows in these draws."""
        raise NotImplementedError

    def at(self, n_clusters: int) -> "Census":
        """Give all draws of the trace, with any joins that lead to this number of clusters."""
        return self

    def by_chain(self, most: int) -> Indices:
        """Pick the same, evenly spaced draws from every chain, as (chain, draw)."""
        return np.arange(self.n_chains)[:, None] * self.n_draws + spaced(self.n_draws, most)


class MixtureTrace(Census):
    """The draws of one mixture, whose clusters are its filled components."""

    def __init__(self, idata: Any, name: str | None, progressbar: bool = True) -> None:
        idata = as_container(idata)
        self.watched = partial(watched, shown=progressbar)
        if OF_NEW_UNITS in group(idata, "posterior").attrs:
            raise ValueError(
                "These are draws of new units, which say nothing of the clusters. Identify the "
                "cohort's trace; for forecasts, pass these to `pm.sample_posterior_predictive`."
            )
        self.constants = group(idata, "constant_data")
        self.observed = group(idata, "observed_data")
        self.name = name = _find_name(self.constants, name)
        self.about = _read_about(self.constants, name)
        for mixture in _mixtures(self.constants):  # `marginalize` makes data of what was observed.
            names = _read_about(self.constants, mixture).get("summed_data", [])
            self.observed = self.observed.assign({key: self.constants[key] for key in names})
        self.format_version = int(self.constants[name + _MARK].values[0])
        self.mixing, self.densities = (
            _read_mixing(self.constants, name, self.about),
            rebuild(self.about),
        )
        axes = axes_of(self.mixing, self.densities)
        self.idata = without_unfilled_draws(idata, [f"{name}_{part}" for part in axes])
        self.posterior = group(self.idata, "posterior")
        self.row_dim, self.feature_dim, self.component_dim = self.about["dims"]
        self.n_chains, self.n_draws = (
            self.posterior.sizes.get(dim, 0) for dim in ("chain", "draw")
        )
        whole = group(idata, "posterior")
        self.requested = (  # An interrupt cuts the chains short, and may drop some.
            whole.attrs.get("requested_chains", whole.sizes.get("chain")),
            whole.attrs.get("requested_draws", whole.sizes.get("draw")),
        )
        self.is_interrupted = self.requested != (self.n_chains, self.n_draws)
        self.size = self.n_chains * self.n_draws
        if not self.size:
            raise ValueError(
                "`idata` has no posterior draws. Let `pm.sample` run past its warm-up."
            )
        self.common = common_of(self.mixing, self.densities)
        self.parts = {
            part: self._required(part, (part not in self.common) + n) for part, n in axes.items()
        }
        self.weights = self.mixing.overall_weights(self.parts)
        for part in self.common:
            shape = self.weights.shape + self.parts[part].shape[1:]
            self.parts[part] = np.broadcast_to(self.parts[part][:, None], shape)
        self.K, self.r = self.weights.shape[1], sum(density.r for density in self.densities)
        self.known = self.constants[f"{name}_known"].values if self.about["classes"] else None
        if name in self.observed:  # Our step has refused a stale prior already, but NUTS cannot.
            for density in self.densities:
                density.check_rows(name, self.observed[name].values[:, density.columns])

    def for_units(self, units: Predictors | None) -> "MixtureTrace":
        """Give the same draws for new rows with these covariates and groups, if any."""
        if units is None:
            return self
        other = copy(self)
        other.mixing = self.mixing.for_units(units)
        return other

    def require_features(self, purpose: str) -> None:
        """Refuse what has no meaning for `sparse_allocations`."""
        if not self.r:
            raise ValueError(
                f"{purpose} needs features, and mixture {self.name!r} has none. Its clusters' "
                "parameters are in `summary()` and `idata`, and `plot_point_process` draws them. "
                "For new units, pass the model declared anew on them as `model=`."
            )

    def has_stat(self, stat: str) -> bool:
        """Tell whether our step recorded this statistic of the mixture."""
        return bool(sampler_stats(self.idata, f"{self.name}_{stat}"))

    @cached_property
    def has_outcome(self) -> bool:
        """Whether other variables may depend on the allocations, and so tell about them."""
        if "summed" in self.about:
            return bool(self.about["summed"])
        if self.has_stat("filled"):
            return self.has_stat("outside_logp")
        # Another step drew the allocations, or the statistics were dropped.
        allocated = any(
            f"{self.name}_{part}" in self.posterior for part in ("allocations", "counts")
        )
        others = self.other_variables or self.observed.keys() - {self.name}
        return allocated and (self.allocations is not None or bool(others))

    @cached_property
    def other_variables(self) -> list[str]:
        """The sampled variables that are no mixture's parameters, and free of others' labels."""
        mixtures = _mixtures(self.constants)
        ours = {name for mixture in mixtures for name in _variables_of(self.constants, mixture)}
        foreign = {f"{mixture}_component" for mixture in mixtures} - {self.component_dim}

        def may_be_labels(draws: xr.DataArray) -> bool:
            return draws.dtype.kind != "f" and draws.ndim > 2

        return [
            name
            for key, draws in self.posterior.items()
            if (name := str(key)) not in ours
            and not (name.endswith("__") or may_be_labels(draws))
            and foreign.isdisjoint(draws.dims)
        ]

    def draws(self, name: str, ndim: int) -> NDArray[Any] | None:
        """Return a variable of ``ndim`` dimensions as (draw, ...), also if it was fixed."""
        if name in self.posterior:
            values = self.posterior[name].transpose("chain", "draw", ...).values
            return values.reshape(self.size, *values.shape[2:])
        for fixed in (self.observed, self.constants):
            if name in fixed and fixed[name].ndim == ndim:
                return np.broadcast_to(fixed[name].values, (self.size, *fixed[name].shape))
        return None

    def _required(self, part: str, ndim: int) -> Array:
        values = self.draws(name := f"{self.name}_{part}", ndim)
        if values is None:
            raise ValueError(f"The trace lacks {name!r}. Add it to `var_names` and sample again.")
        return values

    @cached_property
    def shrinkage(self) -> Array | None:
        """How far the prior lets components differ (draw, r), or NaN where a block does not say."""
        values = np.full((self.size, self.r), np.nan)
        for density in self.densities:
            if (
                own := density.shrinkage(lambda part: self.draws(f"{self.name}_{part}", 1))
            ) is not None:
                values[:, density.columns] = own
        return None if np.isnan(values[0]).all() else values

    def dims_of(self, part: str) -> tuple[Any, ...]:
        """Name the dimensions that a parameter has within a component."""
        name, n = f"{self.name}_{part}", self.parts[part].ndim - 2
        found = next(
            data[name] for data in (self.posterior, self.observed, self.constants) if name in data
        )
        return tuple(found.dims[found.ndim - n :])

    def _labels(self, dim: str, description: dict[str, Any]) -> pd.Index | None:
        for dataset in (self.observed, self.posterior, self.constants):
            if dim in dataset.dims:
                return decode_index(dataset[dim].values, description)
        return None

    @cached_property
    def index(self) -> pd.Index:
        """The rows' labels."""
        index = self._labels(self.row_dim, self.about["row_labels"])
        # A `ZarrTrace` drops the name of a dimension that has no coordinates.
        return pd.RangeIndex(self.n_rows) if index is None else index

    @cached_property
    def lines(self) -> Lines:
        """The lines of the table that the user gave."""
        if not (about := self.about.get("lines")):
            return Lines(self.index)
        frequencies = self.constants[f"{self.name}_frequencies"]
        index = decode_index(frequencies[frequencies.dims[0]].values, about["labels"])
        return Lines(index, frequencies.values.astype(int), about)

    @cached_property
    def features(self) -> pd.Index:
        """The features' names."""
        features = self._labels(self.feature_dim, self.about["feature_labels"])
        return pd.RangeIndex(self.r) if features is None else features

    @cached_property
    def allocations(self) -> NDArray[np.integer] | None:
        """The allocations (draw, N), if they or their probabilities were recorded."""
        if "summed" not in self.about:
            return self.draws(f"{self.name}_allocations", 1)
        rng = stream_for("allocations")
        shares = (each.T.astype(float) for each in self._required("responsibilities", 2))
        return np.array([draw_categories(each / each.sum(axis=0), rng) for each in shares])

    @cached_property
    def rows(self) -> Array | None:
        """The rows (draw, N, r), observed or latent, if the trace has them."""
        return self.draws(self.name, 2)

    @cached_property
    def offsets(self) -> Array | None:
        """The offsets (draw, N or 1, r), if there are any and they were recorded."""
        return self.draws(self._offset_name, 2) if self.about["has_offset"] else None

    @property
    def _offset_name(self) -> str:
        own = f"{self.name}_recorded_offset"
        return own if own in self.posterior else f"{self.name}_offset"

    @property
    def offsets_vary(self) -> bool:
        """Whether the recorded offsets differ between draws."""
        return bool(self.about["has_offset"]) and self._offset_name in self.posterior

    @property
    def has_residuals(self) -> bool:
        """Whether the rows less their offset can be had for each draw."""
        return self.rows is not None and (self.offsets is not None or not self.about["has_offset"])

    @property
    def rows_are_fixed(self) -> bool:
        """Whether the rows less their offset are the same in every draw."""
        return self.name not in self.posterior and not self.offsets_vary

    @property
    def rows_suffice(self) -> bool:
        """Whether the allocations' conditional follows from the trace's rows and parameters."""
        fixed = any(f"{self.name}_{part}" in self.observed for part in ("allocations", "imputed"))
        return self.has_residuals and not self.has_outcome and not fixed

    def residuals(self, draw: int) -> Array:
        """Return the rows less their offset (N, r), with NaN in the gaps."""
        if self.rows is None or not self.has_residuals:
            raise ValueError(
                f"The trace lacks the latent rows or offset of {self.name!r}. Record the rows, "
                f"or the offset as a `pm.Deterministic` (N, r) named '{self.name}_offset'."
            )
        return np.asarray(self.rows[draw] - (0 if self.offsets is None else self.offsets[draw]))

    def classifiers(
        self, draws: Indices, rows: Any = slice(None)
    ) -> Iterator[tuple[int, Classifier]]:
        """Pair each of the draws with a classifier for the chosen rows."""
        classifier = None
        for draw in self.watched(draws, "Classifying rows"):
            if classifier is None or not self.rows_are_fixed:
                classifier = Classifier(self, self.residuals(draw)[rows], rows)
            yield draw, classifier

    def parameters(self, draws: Any, components: Any = slice(None)) -> Parameters:
        """Return the weights and the blocks' parameters, of these draws and components."""
        at = np.broadcast_to(np.arange(self.size)[:, None], self.weights.shape)[draws, components]
        # What the components of one draw have in common can be large, and is copied only once.
        first = at[..., :1] if at.ndim and (at == at[..., :1]).all() else at
        return {
            part: np.broadcast_to(values[first, 0], at.shape + values.shape[2:])
            if part in self.common
            else values[draws, components]
            for part, values in self.parts.items()
        }

    @cached_property
    def profile(self) -> Profile:
        """The quantities by which components are described."""
        return Profile(self.densities, self.about.get("scales", []))

    def partitions(self, draws: Indices, rows: Any = slice(None)) -> Iterator[NDArray[np.integer]]:
        """Yield the allocations of the draws: as recorded, or else drawn now, reproducibly."""
        if self.allocations is not None:
            yield from (self.allocations[draw][rows] for draw in draws)
        elif self.rows_suffice:
            rng = stream_for("allocations")
            for draw, classifier in self.classifiers(draws, rows):
                yield draw_categories(classifier(self.parameters(draw))[0], rng)
        else:
            raise ValueError(
                "In this model the clusters of the rows cannot be recovered from the parameters. "
                f"Add '{self.name}_allocations' to `var_names` and sample again."
            )

    def shares(self, draws: Indices, rows: Any = slice(None)) -> Iterator[tuple[Indices, Array]]:
        """Yield each draw's filled components, and the chosen rows' shares (filled, row) in them.

        Where possible those are the conditional probabilities, which are less noisy than the
        allocations and do not need them.
        """
        filled = (np.flatnonzero(self.counts[draw]) for draw in draws)
        if self.rows_suffice:
            for own, (draw, classify) in zip(filled, self.classifiers(draws, rows), strict=True):
                yield own, classify(self.parameters(draw, own))[0]
        else:
            for own, allocations in zip(filled, self.partitions(draws, rows), strict=True):
                yield own, (own[:, None] == allocations).astype(float)

    @cached_property
    def counts(self) -> NDArray[np.integer]:
        """The number of rows in each component (draw, K)."""
        if (recorded := self.draws(f"{self.name}_counts", 1)) is not None:
            return recorded
        partitions = self.partitions(np.arange(self.size))
        return np.array([np.bincount(partition, minlength=self.K) for partition in partitions])

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return int(self.counts[0].sum())

    @cached_property
    def n_filled(self) -> NDArray[np.integer]:
        """The paper's K0 for each draw (eq. 4)."""
        return np.asarray((self.counts > 0).sum(axis=1))
