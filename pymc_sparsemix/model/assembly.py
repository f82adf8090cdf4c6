"""Put a mixture together from its families: weights, parameters, rows and allocations."""

import json
from typing import Any

import pymc as pm
from pytensor.graph.basic import Variable

from pymc_sparsemix.model.changes import pinned
from pymc_sparsemix.model.declaration import FORMAT_VERSION, Declaration
from pymc_sparsemix.model.density import Tensor, describe
from pymc_sparsemix.model.layout import Layout, add_dims
from pymc_sparsemix.model.offset import read_offset, recorded_offset
from pymc_sparsemix.model.parts import Parts
from pymc_sparsemix.model.repeats import Repeats
from pymc_sparsemix.model.units import Units


def assemble(
    model: pm.Model,
    declaration: Declaration,
    layout: Layout,
    mixing_inputs: tuple[Tensor, ...] = (),
    offset: Any = None,
    classes: list[Any] | None = None,
    repeats: Repeats | None = None,
) -> Units:
    """Add the mixture to the model, but for what `Units` adds on demand."""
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
    taken = layout.table.scales if layout.table else ()
    scales = [place for place, column in enumerate(layout.columns) if column in taken]
    about = describe(declaration.densities) | {
        "dims": [*layout.dims, parts.component_dim],
        "row_labels": row_labels,
        "feature_labels": feature_labels,
        "classes": classes or [],
        "has_offset": declaration.has_offset,
        "parts": list(declaration.parts),
        "dropped": layout.dropped,
        **({"scales": scales} if scales else {}),
        **declaration.mixing.describe(),
        **of_lines,
    }
    # Coordinates are the only text that every sampler copies from the model to the trace.
    model.add_coord(f"{name}_about", [json.dumps(about)])
    shift = pinned(shift, f"{name}_format_version", [FORMAT_VERSION], f"{name}_about")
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
    return Units(parts, shift)
