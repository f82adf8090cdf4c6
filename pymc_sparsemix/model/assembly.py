"""Put a mixture together from its families: weights, parameters, rows and allocations."""

import json
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_sparsemix.model.changes import pinned
from pymc_sparsemix.model.declaration import Declaration
from pymc_sparsemix.model.family import Tensor, describe
from pymc_sparsemix.model.layout import Layout, add_dims
from pymc_sparsemix.model.offset import read_offset, recorded_offset
from pymc_sparsemix.model.parts import Parts
from pymc_sparsemix.model.repeats import Repeats
from pymc_sparsemix.model.rows import Allocations, Rows


def assemble(
    model: pm.Model,
    declaration: Declaration,
    layout: Layout,
    mixing_inputs: tuple[Tensor, ...] = (),
    offset: Any = None,
    classes: list[Any] | None = None,
    repeats: Repeats | None = None,
) -> tuple[Parts, Tensor]:
    """Add the mixture to the model. Return its parts, and its rows with any gaps filled."""
    name, shift = declaration.name, read_offset(offset, layout)
    of_lines = {"lines": repeats.describe(layout, declaration.mixing)} if repeats else {}

    # All arguments are sound, so only now does the model change.
    row_labels, feature_labels = add_dims(model, layout)
    parts = Parts(model, declaration, layout)
    declaration.mixing.declare(parts, *mixing_inputs)
    for family in declaration.families:
        family.declare(parts)
    if offset is not None:
        varies = isinstance(offset, Variable)
        shift = recorded_offset(model, name, layout, shift, varies, declaration.marginalize)
    errors = [
        e for family in declaration.families if (e := family.declare_rounding(parts)) is not None
    ]
    about = describe(declaration.densities) | {
        "dims": [*layout.dims, parts.component_dim],
        "row_labels": row_labels,
        "feature_labels": feature_labels,
        "classes": classes or [],
        "has_offset": offset is not None,
        "parts": list(declaration.parts),
        "dropped": layout.dropped,
        **declaration.mixing.describe(),
        **of_lines,
    }
    # Coordinates are the only text that every sampler copies from the model to the trace.
    model.add_coord(f"{name}_about", [json.dumps(about)])
    shift = pinned(shift, f"{name}_format_version", [declaration.format_version], f"{name}_about")
    if classes:
        shift = pinned(shift, f"{name}_known", declaration.known, layout.dims[0])
    for key, values in declaration.mixing.recorded().items():
        if values.ndim > 1:
            model.add_coord(f"{name}_covariate", declaration.mixing.coding.names)
        dims = (layout.dims[0], f"{name}_covariate")[: values.ndim]
        shift = pinned(shift, f"{name}_{key}", values, dims)
    if repeats:
        shift = repeats.record(model, name, shift)
    shift = shift - sum(errors) if errors else shift  # See `declared_offset`.
    parameters = [*parts.per_component(declaration.axes), shift]
    size, dims = (layout.length,), layout.dims
    if declaration.r:
        rows = parts.add(Rows, "rows", *parameters, size=size, dims=dims, observed=layout.observed)
    else:
        rows = pt.zeros((layout.length, 0))
    if declaration.marginalize:
        return parts, rows
    allocations = parts.add(Allocations, "allocations", rows, *parameters, size=size, dims=dims[:1])
    counts = pt.zeros(declaration.K, "int64")[allocations].inc(pt.ones_like(allocations, "int64"))
    counts = pm.Deterministic(f"{name}_counts", counts, dims=parts.component_dim)
    pm.Deterministic(f"{name}_n_clusters", (counts > 0).sum())
    return parts, _with_gaps_filled(parts, rows, allocations, shift)


def _with_gaps_filled(parts: Parts, rows: Tensor, allocations: Tensor, shift: Tensor) -> Tensor:
    filled, missing = rows, parts.declaration.missing
    for family in parts.declaration.families:
        columns = family.density.columns
        if missing is not None and missing[:, columns].any():
            gap_rows, places = np.nonzero(missing[:, columns])
            cells = family.declare_gaps(parts, rows[:, columns], allocations, shift[:, columns])
            if cells is not None:
                filled = filled[gap_rows, family.density.places[places]].set(cells)
    return filled
