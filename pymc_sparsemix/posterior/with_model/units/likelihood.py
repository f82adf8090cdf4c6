"""The log likelihood that leaves out one unit at a time."""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_sparsemix.coupling.reader import Reader
from pymc_sparsemix.model.density import Tensor
from pymc_sparsemix.model.layout import by_position
from pymc_sparsemix.model.variables import part_op
from pymc_sparsemix.posterior.reading.trace import Array, Indices, MixtureTrace
from pymc_sparsemix.posterior.with_model.models import as_sampled, changed_observations, count_units
from pymc_sparsemix.posterior.with_model.offsets import offsets_of
from pymc_sparsemix.posterior.with_model.units.anatomy import Anatomy, Points
from pymc_sparsemix.posterior.with_model.units.integrals import Integrals
from pymc_sparsemix.posterior.with_model.units.weights import FirstScores
from pymc_sparsemix.support.checks import quoted
from pymc_sparsemix.support.streams import stream_for

_LAST_DIGITS = 1e-10


def log_likelihoods(
    trace: MixtureTrace, model: pm.Model | None, draws: Indices
) -> dict[str, tuple[Any, Array]]:
    """Give each observed variable's dimensions and values (draw, ...), given those before it."""
    model = None if model is None else _fitted_model(trace, model)
    anatomy = Anatomy(trace, model) if model and _has_more_than_rows(trace, model) else None
    integrals = anatomy and Integrals(anatomy, fitted=True)
    names = integrals.names if integrals else []
    rows, offsets = None, None
    if trace.name in trace.observed and trace.name not in names:
        rows, offsets = trace.observed[trace.name].values, offsets_of(trace, model)
    first = FirstScores(trace, trace.n_rows, rows, offsets, trace.known, fitted=True)
    if integrals and names:
        integrals.prepare(draws, first.log_weights)
    keys = [trace.name] * (rows is not None) + names
    values = np.empty((len(keys), len(draws), trace.n_rows))
    for m, draw in enumerate(trace.watched(draws, "Computing the log likelihood")):
        if rows is not None:
            values[0, m] = first.log_density(draw)
        if integrals and names:
            values[-len(names) :, m] = integrals.stepwise(draw, first.log_weights(draw))
    for later in reversed(range(1, len(keys))):
        values[later] -= values[later - 1]
    found = {key: ((trace.row_dim,), each) for key, each in zip(keys, values, strict=True)}
    found |= _unrelated(anatomy, names, draws) if anatomy else {}
    if not found:
        raise ValueError(
            f"Nothing is observed of the units of {trace.name!r}, so they have no likelihood. "
            "Pass their data as `observed=`."
        )
    for _, each in found.values():
        _untie(each)
    return found


def _untie(values: Array) -> None:
    """Let constant entries, such as the 0 of an empty row, differ in their last digits.

    ArviZ refuses to smooth importance weights that are all alike, although they need none.
    """
    is_constant = np.isclose(values, values[0], rtol=0, atol=_LAST_DIGITS).all(axis=0)
    values[:, is_constant] += _LAST_DIGITS * stream_for("last digits").random((len(values), 1))


def _fitted_model(trace: MixtureTrace, model: pm.Model) -> pm.Model:
    model = as_sampled(trace, model)
    changed = changed_observations(trace, model)
    if changed or count_units(trace, model) != trace.n_rows:
        raise ValueError(
            f"The model has other data than the trace, in {quoted(changed or [trace.name])}. Pass "
            "the model that was sampled. For other units, use `predict_proba(model=...)`."
        )
    return model


def _has_more_than_rows(trace: MixtureTrace, model: pm.Model) -> bool:
    factors = model.basic_RVs + model.potentials
    return trace.name not in trace.observed or not all(map(part_op, factors))


def _unrelated(anatomy: Anatomy, done: list[str], draws: Indices) -> dict[str, tuple[Any, Array]]:
    """Give the observed variables that read no unit's unknowns their usual, pointwise values."""
    model, trace = anatomy.model, anatomy.trace

    def is_of_other_units(rv: Tensor) -> bool:
        return (op := part_op(rv)) is not None and op.part in ("rows", "allocations")

    foreign = {model.rvs_to_values[rv] for rv in model.free_RVs if is_of_other_units(rv)}
    terms = {
        name: by_position(term)
        for name, term in anatomy.evidence.items()
        if name in trace.observed and name not in done and foreign.isdisjoint(ancestors([term]))
    }
    if not terms:
        return {}
    read = Reader(model, list(terms.values()), {"mode": "FAST_COMPILE"})
    points, found = Points(anatomy, read.names), {}
    for name, values in zip(terms, zip(*map(read, map(points, draws)), strict=True), strict=True):
        shape = np.shape(values[0])
        is_by_unit = shape == (anatomy.n,) and name not in model.named_vars_to_dims
        dims = (trace.row_dim,) if is_by_unit else trace.observed[name].dims[: len(shape)]
        found[name] = dims, np.array(values)
    return found
