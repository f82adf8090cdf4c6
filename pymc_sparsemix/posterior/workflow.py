"""The log likelihood and predictive draws, in the form that ArviZ takes."""

import logging
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.random import Generator

from pymc_sparsemix.model.classifier import Classifier, draw_allocations, draw_rows
from pymc_sparsemix.numerics.categories import draw_categories
from pymc_sparsemix.posterior.backends import choose_draws
from pymc_sparsemix.posterior.dependents import Dependents, find_model
from pymc_sparsemix.posterior.offsets import offsets_of
from pymc_sparsemix.posterior.trace import Indices, MixtureTrace
from pymc_sparsemix.sampler.partition import allocation_dtype
from pymc_sparsemix.support.checks import quoted, whole_number
from pymc_sparsemix.support.compat import container
from pymc_sparsemix.support.limits import require_memory
from pymc_sparsemix.support.progress import watched
from pymc_sparsemix.table.alignment import align_offset
from pymc_sparsemix.table.coordinates import encode_index
from pymc_sparsemix.table.reading import Table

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
    return chosen, choose_draws(trace.idata, draw=slice(None) if everything else chosen[0])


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
    """Return the trace with each row's log likelihood, the allocations summed out."""
    name, model = trace.name, find_model(trace, model)
    latent = name not in trace.observed
    cells = sum(seen.size for seen in trace.observed.values()) if latent else trace.n_rows
    chosen, groups = _thin(trace, draws, 8 * max(cells, 1), _FEWEST_VALUES)
    if latent:
        if model is None:
            raise _needs_model(f"Mixture {name!r} has no rows among the observed data")
        inputs = container(posterior=groups["posterior"])
        options = {"extend_inferencedata": False, "progressbar": False}
        found = pm.compute_log_likelihood(inputs, model=model, **options)
        return container(**groups | {"log_likelihood": found})
    values, classifier = np.empty((chosen.size, trace.n_rows)), None
    offsets, rows = offsets_of(trace, model), trace.observed[name].values
    for m, draw in enumerate(watched(chosen.ravel(), "Computing the log likelihood")):
        if classifier is None or offsets.vary:
            classifier = Classifier(trace, rows - offsets(draw), slice(None))
        values[m] = classifier(trace.parameters(draw))[1]
    dims = trace.observed[name].dims[:1]
    return container(
        **groups | {"log_likelihood": _dataset({name: (dims, values)}, chosen, groups)}
    )


def _needs_model(reason: str) -> ValueError:
    return ValueError(
        f"{reason}, so this needs the model. Pass it as `model=`, or call inside `with model:`."
    )


def replicates(
    trace: MixtureTrace, model: pm.Model | None, draws: int | None, rng: Generator
) -> Any:
    """Return the trace with replicates of the data.

    Observed rows get new allocations, which the outcomes follow. Latent rows stay as sampled.
    """
    name, model = trace.name, find_model(trace, model)
    latent = name not in trace.observed
    if latent and model is None:
        raise _needs_model(f"Mixture {name!r} has no rows among the observed data")
    others = None if model is None else Dependents.of_data(trace, model, not latent, rng)
    cells = sum(seen.size for seen in trace.observed.values())
    chosen, groups = _thin(trace, draws, 8 * max(cells, 1), _FEWEST_REPLICATES)
    offsets, results = None if latent else offsets_of(trace, model), _Results(chosen.size)
    for draw in watched(chosen.ravel(), "Replicating the data"):
        values, given = {}, {}
        if offsets is not None:
            parameters = trace.parameters(draw)
            allocations = draw_allocations(trace, parameters, trace.n_rows, rng)
            if f"{name}_allocations" in trace.observed:
                allocations = trace.observed[f"{name}_allocations"].values
            values[name] = draw_rows(trace.densities, allocations, parameters, rng) + offsets(draw)
            given = {name: values[name], f"{name}_allocations": allocations}
        results.add(values | (others(draw, given) if others else {}))
    variables = {key: (trace.observed[key].dims, array) for key, array in results.arrays.items()}
    return container(**groups | {"posterior_predictive": _dataset(variables, chosen, groups)})


def predictions(
    trace: MixtureTrace,
    table: Table,
    offset: Any,
    model: pm.Model | None,
    draws: int | None,
    rng: Generator,
) -> Any:
    """Return the trace with the allocations of new rows, and the outcomes that follow from them."""
    name, model, n = trace.name, find_model(trace, model), len(table.index)
    if model is None and trace.has_outcome and (outcomes := trace.observed.keys() - {name}):
        raise _needs_model(f"The trace does not say how {quoted(sorted(outcomes))} come about")
    others = None if model is None else Dependents.of_new_rows(trace, model, n, rng)
    offset = align_offset(offset, table.index, trace.features, table.indexed)
    offsets = offsets_of(trace, model, table.values, offset)
    cells = n + sum(
        8 * n * max(1, trace.observed[key].size // trace.n_rows)
        for key in (others.names if others else ())
    )
    chosen, groups = _thin(trace, draws, cells, _FEWEST_REPLICATES)
    results, classifier, key = _Results(chosen.size), None, f"{name}_allocations"
    for draw in watched(chosen.ravel(), "Predicting"):
        shift, parameters = offsets(draw), trace.parameters(draw)
        if classifier is None or offsets.vary:
            classifier = Classifier(trace, table.values - shift)
        allocations = draw_categories(classifier(parameters)[0], rng)
        values = {key: allocations.astype(allocation_dtype(trace.K))}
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
