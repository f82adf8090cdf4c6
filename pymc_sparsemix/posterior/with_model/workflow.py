"""The log likelihood and predictive draws, in the form that ArviZ takes."""

import logging
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.random import Generator

from pymc_sparsemix.model.classifier import Classifier, draw_allocations, draw_rows
from pymc_sparsemix.model.variables import part_op
from pymc_sparsemix.numerics.categories import draw_categories
from pymc_sparsemix.posterior.reading import new_rows
from pymc_sparsemix.posterior.reading.backends import choose_draws
from pymc_sparsemix.posterior.reading.trace import OF_NEW_UNITS, Indices, MixtureTrace
from pymc_sparsemix.posterior.with_model import models
from pymc_sparsemix.posterior.with_model.dependents import Dependents, is_shared
from pymc_sparsemix.posterior.with_model.offsets import offsets_of
from pymc_sparsemix.posterior.with_model.units.drawing import UnitDraws
from pymc_sparsemix.posterior.with_model.units.likelihood import log_likelihoods
from pymc_sparsemix.posterior.with_model.units.newcomers import Newcomers
from pymc_sparsemix.support.checks import quoted, whole_number
from pymc_sparsemix.support.compat import container, groups
from pymc_sparsemix.support.limits import require_memory
from pymc_sparsemix.table.alignment import align_offset
from pymc_sparsemix.table.coordinates import encode_index
from pymc_sparsemix.table.table import Table

_log = logging.getLogger("pymc.sparsemix")

_BUDGET = 4e8  # bytes, beyond which the draws are thinned
_FEWEST_VALUES, _FEWEST_REPLICATES = 100, 10  # draws in all; `az.loo` needs more than a plot
_SAMPLE_DIMS = ("chain", "draw")


def _thin(
    trace: MixtureTrace, draws: int | None, per_draw: int, fewest: int
) -> tuple[Indices, dict[str, xr.Dataset]]:
    """Choose draws (chain, draw) at ``per_draw`` bytes each, and cut the trace's groups to them."""
    if draws is None:
        draws = -(-max(int(_BUDGET // per_draw), fewest) // trace.n_chains)
        if draws < trace.n_draws:
            _log.warning(
                f"To save memory, {draws} of each chain's {trace.n_draws} draws are used. "
                "Pass `draws=` for another number."
            )
    chosen = trace.by_chain(whole_number("draws", draws))
    require_memory(
        2 * per_draw * chosen.size, f"A result of {chosen.size:,} draws", "Lower `draws`."
    )
    everything = chosen.shape[1] == trace.n_draws
    groups = choose_draws(trace.idata, draw=slice(None) if everything else chosen[0])
    return chosen, groups | {"observed_data": trace.observed.copy()}


def _dataset(
    variables: dict[str, Any], chosen: Indices, groups: dict[str, xr.Dataset]
) -> xr.Dataset:
    """Label (dims, values by draw) with the coordinates that the other groups have."""
    dataset = xr.Dataset(
        {
            name: ((*_SAMPLE_DIMS, *dims), values.reshape(*chosen.shape, *values.shape[1:]))
            for name, (dims, values) in variables.items()
        },
        attrs={"sample_dims": list(_SAMPLE_DIMS)},
    )
    coords = {dim: np.arange(size) for dim, size in dataset.sizes.items()}
    for name in ("constant_data", "observed_data", "posterior"):
        found = groups.get(name, xr.Dataset())
        coords |= {
            dim: found[dim].values for dim in coords if found.sizes.get(dim) == dataset.sizes[dim]
        }
    return dataset.assign_coords(coords)


def log_likelihood(trace: MixtureTrace, model: pm.Model | None, draws: int | None) -> Any:
    """Return the trace with each unit's log likelihood, its own unknowns integrated out."""
    name, model = trace.name, models.find_model(trace, model)
    if model is None and name not in trace.observed:
        raise models.needs_model(trace, f"Mixture {name!r} has no rows among the observed data")
    if model is None and _may_have_effects(trace):
        raise models.needs_model(trace, f"The offset of {name!r} may have random effects")
    if model is None and trace.has_outcome:
        _log.warning(
            f"Without the model, this is the density of the rows of {name!r} alone. Pass `model=` "
            "for the other observed variables."
        )
    per_draw = 8 * trace.n_rows * (1 if model is None else len(trace.observed) or 1)
    chosen, groups = _thin(trace, draws, per_draw, _FEWEST_VALUES)
    found = _dataset(log_likelihoods(trace, model, chosen.ravel()), chosen, groups)
    return container(**groups | {"log_likelihood": found})


def _may_have_effects(trace: MixtureTrace) -> bool:
    shapes = [trace.posterior[name].shape[2:] for name in trace.other_variables]
    return trace.offsets_vary and any(trace.n_rows in shape for shape in shapes)


def replicates(
    trace: MixtureTrace, model: pm.Model | None, new_units: bool, draws: int | None, rng: Generator
) -> Any:
    """Return the trace with replicates of the data, under the model's data as they are now.

    Observed rows get new allocations, which the outcomes follow. Other units stay as sampled,
    unless they are new.
    """
    name, model = trace.name, models.find_model(trace, model)
    has_rows, key = name in trace.observed, f"{name}_allocations"
    if model is None and not has_rows:
        raise models.needs_model(trace, f"Mixture {name!r} has no rows among the observed data")
    if model is None and new_units and _may_have_effects(trace):
        raise models.needs_model(trace, f"The offset of {name!r} may have random effects")
    n = trace.n_rows if model is None else models.count_units(trace, model)
    if model is not None and not new_units:
        _refuse_other_units(trace, model, n)
    others = None if model is None else Dependents.of_data(trace, model, new_units, rng)
    offsets = offsets_of(trace, None) if model is None else None
    cells = sum(seen.size for seen in trace.observed.values()) * n // trace.n_rows
    chosen, groups = _thin(trace, draws, 8 * max(cells, 1), _FEWEST_REPLICATES)
    results = _Results(chosen.size)
    units = trace if model is None else trace.for_units(new_rows.of_model(trace, model))
    for draw in trace.watched(chosen.ravel(), "Replicating the data"):
        given = _draw_units(units, draw, n, new_units, rng) if has_rows or new_units else {}
        if others is not None:
            values = others(draw, given)
        elif offsets is not None:
            values = {name: given[name] + offsets.of_draw(draw)}
        results.add(values | ({key: given[key]} if new_units else {}))
    variables = {
        each: ((trace.row_dim,) if each == key else _dims_of(trace, each, array.ndim - 1), array)
        for each, array in results.arrays.items()
    }
    dataset = _dataset(variables, chosen, groups)
    if model is not None and not _has_the_same_data(trace, model, dataset):
        groups = {key: groups[key] for key in ("posterior", "sample_stats") if key in groups}
        dataset = _with_labels_of(model, dataset)
    if new_units:  # ArviZ expects something observed for each variable among the replicates.
        groups["predictions"], dataset = dataset[[key]], dataset.drop_vars(key)
    return container(**groups | {"posterior_predictive": dataset})


def _dims_of(trace: MixtureTrace, name: str, ndim: int) -> tuple[Any, ...]:
    """Name an outcome's dimensions. With gaps in one model only, the trace has another for it."""
    if name in trace.observed:
        return trace.observed[name].dims
    return tuple(f"{name}_dim_{axis}" for axis in range(ndim))


def _refuse_other_units(trace: MixtureTrace, model: pm.Model, n: int) -> None:
    if n != trace.n_rows or trace.name in models.changed_observations(trace, model):
        also = ", or pass their features as `rows`" if trace.name in trace.observed else ""
        raise ValueError(
            f"The model has other units than the {trace.n_rows} that were sampled. To simulate "
            f"them, pass `new_units=True`{also}."
        )


def _draw_units(
    trace: MixtureTrace, draw: int, n: int, new_units: bool, rng: Generator
) -> dict[str, Any]:
    """Draw allocations, and rows without their offset. Only fitted units have known classes."""
    parameters, key = trace.parameters(draw), f"{trace.name}_allocations"
    allocations = draw_allocations(trace, parameters, n, rng, fitted=not new_units)
    if key in trace.observed and not new_units:
        allocations = trace.observed[key].values
    rows = draw_rows(trace.densities, allocations, parameters, rng)
    return {trace.name: rows, key: allocations.astype(np.int64)}


def _has_the_same_data(trace: MixtureTrace, model: pm.Model, replicates: xr.Dataset) -> bool:
    """Tell whether the trace's data go with these replicates."""
    names = [name for name in replicates if name in trace.observed]
    return (
        all(replicates[name].shape[2:] == trace.observed[name].shape for name in names)
        and all(model[name] in model.observed_RVs for name in names)
        and not (models.changed_data(trace, model) or models.changed_observations(trace, model))
    )


def _with_labels_of(model: pm.Model, dataset: xr.Dataset) -> xr.Dataset:
    coords = {}
    for dim, size in dataset.sizes.items():
        labels = model.coords.get(dim)
        if dim not in _SAMPLE_DIMS:
            coords[dim] = np.array(labels if labels and len(labels) == size else range(size))
    return dataset.assign_coords(coords)


def predictions(
    trace: MixtureTrace,
    table: Table,
    offset: Any,
    model: pm.Model | None,
    draws: int | None,
    rng: Generator,
) -> Any:
    """Return the trace with the allocations of new rows, and the outcomes that follow from them."""
    name, model, n = trace.name, models.find_model(trace, model), len(table.index)
    if model is None and trace.has_outcome and (outcomes := trace.observed.keys() - {name}):
        raise models.needs_model(
            trace, f"The trace does not say how {quoted(sorted(outcomes))} come about"
        )
    others = None if model is None else Dependents.of_new_rows(trace, model, n, rng)
    offset = align_offset(offset, table.index, trace.features, table.indexed)
    offsets = offsets_of(trace, model, table.values, offset)
    cells = 8 * n + sum(
        8 * n * max(1, trace.observed[key].size // trace.n_rows)
        for key in (others.names if others else ())
    )
    chosen, groups = _thin(trace, draws, cells, _FEWEST_REPLICATES)
    results, classifier, key = _Results(chosen.size), None, f"{name}_allocations"
    for draw in trace.watched(chosen.ravel(), "Predicting"):
        shift, parameters = offsets.of_draw(draw), trace.parameters(draw)
        if classifier is None or offsets.vary:
            classifier = Classifier(trace, table.values - shift)
        allocations = draw_categories(classifier(parameters)[0], rng)
        values = {key: allocations.astype(np.int64)}
        if others and others.names:
            rows = classifier.impute(allocations, parameters, rng)
            values |= others(draw, values | {name: rows + shift})
        results.add(values)

    # What was observed belongs to other rows.
    groups = {key: groups[key] for key in ("posterior", "sample_stats") if key in groups}
    variables = {
        key: (_new_dims(trace, key, array.shape[1:], n), array)
        for key, array in results.arrays.items()
    }
    dataset = _dataset(variables, chosen, groups | {"observed_data": trace.observed})
    dataset = dataset.assign_coords({trace.row_dim: encode_index(table.index)[0]})
    return container(**groups, posterior_predictive=dataset)


def _new_dims(trace: MixtureTrace, name: str, shape: tuple[int, ...], n: int) -> list[Any]:
    """Keep a variable's dimensions, but for the one that runs over the new rows."""
    if name not in trace.observed:
        return [trace.row_dim]
    seen, dims = trace.observed[name], list(trace.observed[name].dims)
    rows = [
        axis
        for axis, sizes in enumerate(zip(seen.shape, shape, strict=True))
        if sizes == (trace.n_rows, n)
    ]
    if rows and trace.row_dim not in dims:
        dims[rows[0]] = trace.row_dim
    return dims


def drawn_units(trace: MixtureTrace, model: pm.Model, draws: int | None, rng: Generator) -> Any:
    """Return draws of the model's units given their data, beside those of the parameters."""
    units = Newcomers(trace.for_units(new_rows.of_model(trace, model)), model)
    model, start = units.anatomy.model, units.anatomy.start
    per_draw = 8 * sum(values.size for values in start.values())
    chosen, sampled = _thin(trace, draws, per_draw, _FEWEST_VALUES)
    draw_units = UnitDraws(units, chosen.ravel(), rng)
    complete = Dependents.of_drawn_units(trace, model, draw_units.names, rng)
    results = _Results(chosen.size)
    for draw in trace.watched(chosen.ravel(), "Drawing the new units"):
        given = draw_units(draw)
        results.add(given | complete(draw, given))

    own = {
        name: each.reshape(*chosen.shape, *each.shape[1:]) for name, each in results.arrays.items()
    }
    shared = [rv for rv in model.free_RVs if is_shared(trace, rv) and rv.name not in own]
    for rv in shared:
        models.shared_draws(trace, model, rv.name, None if part_op(rv) else start[rv.name].shape)
    # PyMC labels the units, and records the model's data, by which it knows what changes later.
    found = groups(pm.to_inference_data(posterior_predictive=own, model=model))
    parameters = sampled["posterior"][[rv.name for rv in shared]]
    # PyMC needs these in the model's shape. The newcomers' own groups are integrated out.
    of_weights = {f"{trace.name}_{dim}" for dim in ("group", "term")} & {*parameters.dims}
    parameters = parameters.reindex({dim: list(model.coords[dim]) for dim in of_weights})
    posterior = found.pop("posterior_predictive").assign_coords(
        {dim: parameters[dim] for dim in _SAMPLE_DIMS}
    )
    posterior = posterior.assign(parameters.copy(deep=True)).assign_attrs(
        {OF_NEW_UNITS: trace.name}
    )
    return container(posterior=posterior, **found)


class _Results:
    """Room for so many draws of variables whose shapes show with the first."""

    def __init__(self, size: int) -> None:
        self.size, self.filled = size, 0
        self.arrays: dict[str, Any] = {}

    def add(self, values: dict[str, Any]) -> None:
        for name, value in values.items():
            if not self.filled:
                self.arrays[name] = np.empty((self.size, *value.shape), value.dtype)
            self.arrays[name][self.filled] = value
        self.filled += 1
