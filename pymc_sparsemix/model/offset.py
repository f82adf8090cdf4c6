"""What is added to each row's mean, and its record in the trace."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_sparsemix.model.density import Tensor
from pymc_sparsemix.model.layout import Layout, by_position
from pymc_sparsemix.support.compat import UNCOMPILED
from pymc_sparsemix.table.alignment import align_offset

_MOST_RECORDED_CELLS = 10_000  # of a random offset: 320 MB in four chains of 1,000 draws


def read_offset(offset: Any, layout: Layout) -> Tensor:
    """Return the offset as a matrix that broadcasts to rows by features."""
    n, r = len(layout.index), len(layout.columns)
    if offset is None:
        return pt.constant(np.zeros((1, r)))
    if not isinstance(offset, Variable):
        indexed = layout.table is not None and layout.table.indexed
        offset = np.array(align_offset(offset, layout.index, layout.columns, indexed), dtype=float)
        if not np.isfinite(offset).all():
            raise ValueError("`offset` must be finite. Fill or drop the rows where it is not.")
    tensor = pt.cast(pt.as_tensor(by_position(offset, layout.dims)), "float64")
    tensor = tensor[:, None] if tensor.ndim == 1 and r == 1 else pt.atleast_2d(tensor)
    sizes = tuple(int(size) for size in tensor.shape.eval(mode="FAST_COMPILE"))
    if len(sizes) > 2 or sizes[0] not in (1, n) or sizes[1] not in (1, r):
        raise ValueError(
            f"`offset` has the shape {sizes}, which does not fit {n} rows by {r} features. "
            "To add one value a row to every feature, pass `offset[:, None]`, or for a Series "
            "`offset.to_frame()`."
        )
    axes = [axis for axis, wanted in enumerate((n, r)) if sizes[axis] == 1 < wanted]
    return pt.specify_broadcastable(tensor, *axes) + np.zeros((1, r))


def recorded_offset(
    model: pm.Model, name: str, layout: Layout, shift: Tensor, varies: bool, needed: bool
) -> Tensor:
    """Put the offset in the trace where that is cheap, or where no allocations stand in for it.

    The rows take it from there, so that whatever changes the record changes the model too.
    """
    n, r = len(layout.index), len(layout.columns)
    shared_by_rows = shift.type.shape[0] == 1 < n
    if not varies:
        length = 1 if shared_by_rows and isinstance(layout.length, Variable) else n
        values = np.broadcast_to(shift.eval(mode=UNCOMPILED), (length, r)).copy()
        data = pm.Data(f"{name}_offset", values)
        return pt.specify_shape(data, (1, r)) if length < n else data
    if needed and f"{name}_offset" not in model.named_vars:
        everywhere = pt.broadcast_to(shift, (layout.length, r))
        return pm.Deterministic(f"{name}_offset", everywhere, dims=layout.dims)
    if needed or shared_by_rows or n * r <= _MOST_RECORDED_CELLS:
        return pm.Deterministic(f"{name}_recorded_offset", shift)
    return shift
