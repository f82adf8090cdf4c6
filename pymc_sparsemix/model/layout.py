"""Settle a mixture's rows and dimensions from the builder's arguments."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import rvs_in_graph
from pytensor.graph.basic import Variable

from pymc_sparsemix.model.density import Tensor
from pymc_sparsemix.support.checks import no_tensor, quoted, whole_number
from pymc_sparsemix.support.compat import UNCOMPILED
from pymc_sparsemix.table.coding import TOLERANT
from pymc_sparsemix.table.coordinates import encode_index
from pymc_sparsemix.table.frames import as_frame
from pymc_sparsemix.table.reading import Reader
from pymc_sparsemix.table.table import Table


@dataclass(frozen=True)
class Layout:
    """The rows of a mixture, observed or latent."""

    index: pd.Index
    columns: pd.Index
    table: Table | None  # The observed values as they are now.
    observed: Tensor | None
    length: Tensor  # The number of rows, which follows `pm.set_data`.
    dims: tuple[str, str]
    flat: bool  # Whether latent rows were asked for as a vector.
    dropped: tuple[int, ...] = ()  # The places that dropped columns had among the user's.


def read_layout(
    model: pm.Model, name: str, reader: Reader, observed: Any, shape: Any, dims: Any
) -> Layout:
    """Check the arguments that describe the rows: a `Table`, a tensor or none."""
    if dims is None and isinstance(observed, Variable):
        dims = getattr(observed.type, "dims", None) or model.named_vars_to_dims.get(observed.name)
    given = (dims,) if isinstance(dims, str) else tuple(dims or ())
    if len(given) > 2 or (len(given) == 2 and given[0] is not None and given[0] == given[1]):
        raise ValueError(f"`dims` must name the rows and then the features, not {dims!r}.")
    row_dim, feature_dim = (*given, None, None)[:2]
    dims = (row_dim or f"{name}_row", feature_dim or f"{name}_feature")

    if observed is None:
        sizes = _latent_shape(model, shape, given)
        index, columns = pd.RangeIndex(sizes[0]), pd.RangeIndex((*sizes, 1)[1])
        length = model.dim_lengths.get(dims[0], sizes[0])
        layout = Layout(index, columns, None, None, length, dims, flat=len(sizes) == 1)
    elif shape is not None:
        raise ValueError("`shape` is for latent rows. Leave it out when `observed` is given.")
    else:
        table, tensor = _read_observed(reader, by_position(observed, dims))
        length = tensor.shape[0] if isinstance(observed, Variable) else len(table.index)
        layout = Layout(table.index, table.columns, table, tensor, length, dims, flat=False)
    for dim, labels in zip(dims, (layout.index, layout.columns), strict=True):
        _check_dim(model, dim, labels)
    return layout


def read_units(model: pm.Model, name: str, n: Any, dims: Any) -> Layout:
    """Check the arguments of a mixture whose rows have no features."""
    given = (dims,) if isinstance(dims, str) else tuple(dims or ())
    if len(given) > 1 or (n is None and not (given and given[0] in model.dim_lengths)):
        raise ValueError(
            "Pass the number of units as `n`, or one dimension of the model as `dims`."
        )
    no_tensor("n", n)
    size = _latent_shape(model, None, given)[0] if n is None else whole_number("n", n)
    index, dim = pd.RangeIndex(size), given[0] if given else f"{name}_row"
    _check_dim(model, dim, index)
    length = model.dim_lengths.get(dim, size)
    return Layout(index, pd.RangeIndex(0), None, None, length, (dim, f"{name}_feature"), flat=False)


def by_position(value: Any, dims: tuple[str, ...] = ()) -> Any:
    """Turn a tensor of `pymc.dims` into a plain one, with its axes in the order of ``dims``."""
    if not (isinstance(value, Variable) and hasattr(value.type, "dims")):
        return value
    named: Tensor = value
    if dims and set(named.dims) <= set(dims):
        return (
            named.expand_dims([dim for dim in dims if dim not in named.dims])
            .transpose(*dims)
            .values
        )
    return named.values


def _read_observed(reader: Reader, observed: Any) -> tuple[Table, Tensor]:
    if isinstance(observed, Table):
        return observed, pt.constant(observed.values)
    if rvs_in_graph(observed):
        raise TypeError(
            "`observed` depends on a random variable. For residuals, pass the data with `offset=`; "
            "for unobserved rows, pass `shape=` instead."
        )
    frame, tensor = (
        as_frame(observed.eval(mode=UNCOMPILED), "observed"),
        pt.cast(observed, "float64"),
    )
    table = reader.table(frame, dict.fromkeys(frame.cells, "continuous"), TOLERANT)
    if np.isnan(table.values).any():
        raise ValueError("`observed` is a tensor with NaN. Pass data with gaps as they are.")
    return table, tensor[:, None] if tensor.ndim == 1 else tensor


def _latent_shape(model: pm.Model, shape: Any, dims: tuple[str, ...]) -> list[int]:
    if shape is None and dims and all(dim in model.dim_lengths for dim in dims):
        shape = [int(model.dim_lengths[dim].eval(mode=UNCOMPILED)) for dim in dims]
    if shape is None or np.size(shape) not in (1, 2):
        raise ValueError(
            "Pass the data as `observed`, or for latent rows `shape=(rows, features)` or `dims` "
            "that the model has."
        )
    return [whole_number("shape", size) for size in np.atleast_1d(shape)]


def _check_dim(model: pm.Model, dim: str, labels: pd.Index) -> None:
    if dim not in model.coords:
        return
    length = int(model.dim_lengths[dim].eval(mode=UNCOMPILED))
    if length != len(labels):
        raise ValueError(
            f"`dims` names {dim!r}, of length {length}, for an axis of length {len(labels)}."
        )
    theirs, ours = list(model.coords[dim] or ()), list(labels)
    if not isinstance(labels, pd.RangeIndex) and theirs != ours and set(theirs) == set(ours):
        raise ValueError(
            f"The data are ordered {quoted(ours, 3)}, unlike the model's {dim!r}. Reorder them."
        )


def add_dims(model: pm.Model, layout: Layout) -> list[dict[str, Any]]:
    """Give the model the row and feature dimensions, and describe how their labels are stored."""
    descriptions: list[dict[str, Any]] = []
    for dim, labels in zip(layout.dims, (layout.index, layout.columns), strict=True):
        description: dict[str, Any] = {}
        if dim in model.coords:
            pass
        elif dim == layout.dims[0] and isinstance(layout.length, Variable):
            model.add_coord(dim, length=layout.length)
        else:
            coordinates, description = encode_index(labels)
            model.add_coord(dim, coordinates)
        descriptions.append(description)
    return descriptions


def unit_labels(model: pm.Model, layout: Layout) -> tuple[pd.Index, bool]:
    """Give the rows' labels, from the table or their dimension, and tell whether they have any."""
    if layout.table is not None and layout.table.indexed:
        return layout.index, True
    labels = model.coords.get(layout.dims[0])
    return (layout.index, False) if labels is None else (pd.Index(labels), True)
