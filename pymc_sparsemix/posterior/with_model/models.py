"""Match a model with a trace, and find what differs from the one that was sampled."""

import json
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors

from pymc_sparsemix.coupling.reader import Reader
from pymc_sparsemix.model.copying import ModelCopy, without_transforms
from pymc_sparsemix.model.declaration import Declaration
from pymc_sparsemix.model.density import Tensor
from pymc_sparsemix.model.variables import part_op
from pymc_sparsemix.posterior.reading.lines import Lines
from pymc_sparsemix.posterior.reading.trace import MixtureTrace
from pymc_sparsemix.support.checks import quoted
from pymc_sparsemix.support.compat import UNCOMPILED, initial_point
from pymc_sparsemix.table.coordinates import decode_index

# What PyTensor and NumPy raise where lengths do not match.
MISFITS = (ValueError, TypeError, IndexError, AssertionError)


def _main_part(trace: MixtureTrace, model: Any) -> Tensor | None:
    name = trace.name if trace.r else f"{trace.name}_allocations"
    return getattr(model, "named_vars", {}).get(name)


def declaration_of(trace: MixtureTrace, model: pm.Model) -> Declaration:
    """Give the declaration of the trace's mixture in a model that `find_model` accepted."""
    declaration: Declaration = _main_part(trace, model).owner.op.declaration  # type: ignore[union-attr]
    return declaration


def about_of(trace: MixtureTrace, model: pm.Model) -> dict[str, Any]:
    """Give what a trace of this model would say about the mixture."""
    return dict(json.loads(model.coords[f"{trace.name}_about"][0]))


def as_declared(name: str) -> str:
    """Give the name of an observed variable, which PyMC changes if it has gaps."""
    return name.removesuffix("_observed")


def was_observed(trace: MixtureTrace, rv: Tensor) -> bool:
    """Tell whether the sampled model observed a variable, with or without gaps."""
    return as_declared(rv.name) in map(as_declared, map(str, trace.observed))


def find_model(trace: MixtureTrace, model: pm.Model | None) -> pm.Model | None:
    """Check the model that was passed, or look for the trace's model in the context."""
    found = pm.Model.get_context(error_if_none=False) if model is None else model
    op = part_op(_main_part(trace, found))
    if (
        op is not None
        and (op.declaration.K, op.declaration.r) == (trace.K, trace.r)
        and "summed" not in about_of(trace, found)
        and all(was_observed(trace, rv) or rv.name == trace.name for rv in found.observed_RVs)
    ):
        return found
    if model is not None:
        raise ValueError(
            f"`model` is not the one behind this trace: its mixture {trace.name!r} or its observed "
            "variables differ. Pass the model that was sampled, or one declared like it with the "
            "same `K` and features; after `marginalize`, pass the original."
        )
    return None


def needs_model(trace: MixtureTrace, reason: str) -> ValueError:
    """Ask for the model."""
    which = "the original model, not that of `marginalize`" if "summed" in trace.about else ""
    return ValueError(
        f"{reason}, so this needs {which or 'the model'}. Pass it as `model=`, or call inside "
        "`with model:`."
    )


def misfit(what: str) -> ValueError:
    """Explain a failure that comes of lengths that do not match."""
    return ValueError(
        f"The model cannot compute {what}: a part of it has another length. Hold covariates and "
        "indices in `pm.Data`, give outcomes a `shape=` that follows them, and pass all the new "
        "values to `pm.set_data` first. For other units, you can also declare the model anew."
    )


def value_of(model: pm.Model, rv: Tensor) -> Any:
    """Give what is observed of a variable now."""
    return np.asarray(model.rvs_to_values[rv].eval(mode=UNCOMPILED))


def _same(first: Any, second: Any) -> bool:
    first, second = np.asarray(first), np.asarray(second)
    return np.array_equal(first, second, equal_nan=first.dtype.kind == second.dtype.kind == "f")


def changed_data(trace: MixtureTrace, model: pm.Model) -> dict[Tensor, Any]:
    """Give the values that the trace recorded, for the data and lengths that now have others."""
    records = [f"{trace.name}_{key}" for key in (*trace.mixing.recorded(), "frequencies")]
    then = {
        data: trace.constants[data.name].values
        for data in model.data_vars
        if data.name in trace.constants
        and data.name not in records
        and not data.name.endswith("_format_version")
    }
    for rv in model.observed_RVs:  # The trace has such data under the variable's name.
        for data in set(ancestors([model.rvs_to_values[rv]])) & set(model.data_vars) - then.keys():
            if data.ndim <= rv.ndim and rv.name in trace.observed:
                values = trace.observed[rv.name].values
                then[data] = values.reshape(values.shape[: data.ndim])
    sizes = {**trace.constants.sizes, **trace.observed.sizes, **trace.posterior.sizes}
    then |= {length: sizes[dim] for dim, length in model.dim_lengths.items() if dim in sizes}
    then = {  # Some backends record a scalar as a vector.
        data: np.reshape(values, ()) if not data.ndim else values
        for data, values in then.items()
        if isinstance(data, SharedVariable)
    }
    return {data: values for data, values in then.items() if not _same(data.get_value(), values)}


def changed_observations(trace: MixtureTrace, model: pm.Model) -> list[str]:
    """Name the observed variables whose values are not those of the trace."""
    return [
        rv.name
        for rv in model.observed_RVs
        if rv.name not in trace.observed
        or not _same(np.atleast_1d(value_of(model, rv)), np.atleast_1d(trace.observed[rv.name]))
    ]


def as_sampled(trace: MixtureTrace, model: pm.Model) -> pm.Model:
    """Give the model with the data that the trace recorded: itself, or else a copy."""
    if not (changed := changed_data(trace, model)):
        return model
    return ModelCopy(model, changed).add_all()


def start_of(model: pm.Model) -> dict[str, Any]:
    """Give the initial value of each free variable, which shows its shape."""
    try:
        return initial_point(without_transforms(model))
    except MISFITS as error:
        raise misfit("its own variables") from error


def check_lengths(model: pm.Model) -> None:
    """Refuse a model in which `pm.set_data` has left the observed values with another length."""
    start = start_of(model)
    factors = [each for each in model.observed_RVs + model.potentials if not part_op(each)]
    plain = without_transforms(model)
    for factor in factors:
        try:
            terms = plain.logp([plain[factor.name]], sum=False)
            with np.errstate(all="ignore"):
                Reader(plain, terms, {"mode": "FAST_COMPILE"})(start)
        except MISFITS as error:
            raise misfit(f"the density of {factor.name!r}") from error


def count_units(trace: MixtureTrace, model: pm.Model) -> int:
    """Count the units that the model has now."""
    size = _main_part(trace, model).owner.inputs[1]  # type: ignore[union-attr]
    return int(size.eval(mode=UNCOMPILED)[0])


def index_of_units(trace: MixtureTrace, model: pm.Model) -> pd.Index:
    """Give the labels of the model's units."""
    about, n = about_of(trace, model), count_units(trace, model)
    labels = model.coords.get(about["dims"][0])
    if labels is None or len(labels) != n:
        return pd.RangeIndex(n)
    return decode_index(np.asarray(labels), about["row_labels"])


def lines_of(trace: MixtureTrace, model: pm.Model) -> Lines:
    """Give the lines of the table on which the model was declared."""
    if not (about := about_of(trace, model).get("lines")):
        return Lines(index_of_units(trace, model))
    index = decode_index(np.asarray(model.coords[f"{trace.name}_line"]), about["labels"])
    return Lines(index, model[f"{trace.name}_frequencies"].get_value().astype(int), about)


def shared_draws(trace: MixtureTrace, model: pm.Model, name: str, shape: Any = None) -> Any:
    """Give the draws (draw, ...) of a variable, if they suit the model's, which has this shape."""
    if (draws := trace.draws(name, model[name].ndim)) is None:
        raise ValueError(f"The trace lacks {name!r}. Add it to `var_names` and sample again.")
    dims = model.named_vars_to_dims.get(name, ()) if not part_op(model[name]) else ()
    reordered = [
        dim
        for dim in dims
        if model.coords.get(dim) is not None
        and dim in trace.posterior.coords
        and list(pd.Index(model.coords[dim])) != list(pd.Index(trace.posterior[dim].values))
    ]
    if reordered or (shape is not None and draws.shape[1:] != tuple(shape)):
        what = f"other labels along {quoted(reordered)}" if reordered else "another shape"
        raise ValueError(
            f"{name!r} takes its values from the trace, but has {what} in this model. Declare it "
            "as it was sampled, with all its levels in their order."
        )
    return draws
