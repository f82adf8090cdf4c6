"""Each draw's offset, from the trace where it was recorded and otherwise from the model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from pymc_sparsemix.posterior.reading.trace import Array, MixtureTrace
from pymc_sparsemix.posterior.with_model.dependents import Dependents
from pymc_sparsemix.table.alignment import align_offset
from pymc_sparsemix.table.table import Table


class Offsets(NamedTuple):
    """What to add to the rows' means in a draw: a number, or a matrix that broadcasts to them."""

    of_draw: Callable[[int], Any]
    vary: bool


def offsets_of(
    trace: MixtureTrace, model: pm.Model | None, rows: Array | None = None, given: Any = None
) -> Offsets:
    """Find the offsets of the trace's own rows, or else of new ``rows``, unless they are given."""
    if given is not None:
        fixed = _checked(given, rows)
        return Offsets(lambda _: fixed, vary=False)
    if not trace.about["has_offset"]:
        return Offsets(lambda _: 0.0, vary=False)
    recorded = trace.offsets
    if recorded is not None and rows is None:
        return Offsets(recorded.__getitem__, trace.offsets_vary)
    if model is not None and (rows is None or trace.offsets_vary or recorded is None):
        evaluate = Dependents.of_offset(trace, model, None if rows is None else len(rows))
        return Offsets(lambda draw: _checked(evaluate(draw, {})["offset"], rows), vary=True)
    if recorded is not None and rows is not None:
        if (recorded[0] == recorded[0, :1]).all():
            return Offsets(lambda draw: recorded[draw, :1], trace.offsets_vary)
        if trace.rows is not None and np.array_equal(rows, trace.rows[0], equal_nan=True):
            return Offsets(recorded.__getitem__, trace.offsets_vary)
    if rows is None:
        raise ValueError(
            f"The offset of {trace.name!r} is not in the trace, so this needs the model. Pass it "
            "as `model=`, or call inside `with model:`."
        )
    raise ValueError(
        "The offset of these rows is unknown. Pass it as `offset=`; or, if the model computes it, "
        "give that the new covariates with `pm.set_data` and pass it as `model=`."
    )


def offsets_in(trace: MixtureTrace, model: pm.Model) -> Offsets:
    """Compute the offsets of a model's rows, from its data as they are now."""
    if not trace.about["has_offset"]:
        return Offsets(lambda _: 0.0, vary=False)
    evaluate = Dependents.of_offset(trace, model, None)
    return Offsets(lambda draw: evaluate(draw, {})["offset"], vary=True)


def without_offset(trace: MixtureTrace, table: Table, offset: Any) -> Array:
    """Subtract from new rows the offset that came with them. After a fit with one, it must."""
    if offset is None:
        if trace.about["has_offset"]:
            raise TypeError(
                f"Mixture {trace.name!r} was fitted with an offset. Pass that of these rows as "
                "`offset=`, or `offset=0` if it is already subtracted."
            )
        return table.values
    offset = align_offset(offset, table.index, trace.features, table.indexed)
    return table.values - _checked(offset, table.values)


def _checked(offset: Any, rows: Array | None) -> Array:
    values = np.asarray(offset, dtype=float)
    if rows is None:
        return values
    values = values[:, None] if values.ndim == 1 and rows.shape[1] == 1 else np.atleast_2d(values)
    fits = values.ndim == 2 and all(
        size in (1, wanted) for size, wanted in zip(values.shape, rows.shape, strict=True)
    )
    if not (fits and np.isfinite(values).all()):
        raise ValueError(
            f"The offset has the shape {values.shape}, and must be finite and fit {len(rows)} "
            f"rows by {rows.shape[1]} features. Pass theirs as `offset=`, or give the model their "
            "covariates with `pm.set_data`."
        )
    return values
