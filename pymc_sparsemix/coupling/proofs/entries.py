"""Write terms of the log density as one vector, in which each entry stands or falls by itself.

PyMC checks a distribution's parameters all at once, so one negative Poisson rate turns every entry
of the term to -inf. That is harmless in a sum. But the step scores proposals for all rows in one
evaluation, and there an invalid proposal for one row must not touch the others.
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.blocking import PointType
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from pytensor.tensor.basic import MakeVector, ScalarFromTensor
from pytensor.tensor.math import All

from pymc_sparsemix.coupling.proofs.operations import inlined, varying_shapes
from pymc_sparsemix.coupling.reader import Reader
from pymc_sparsemix.model.copying import copy_graph, same_operation
from pymc_sparsemix.model.density import Tensor
from pymc_sparsemix.model.layout import by_position
from pymc_sparsemix.support.compat import UNCOMPILED


def as_entries(model: pm.Model, terms: Sequence[Tensor], point: PointType) -> Tensor:
    """Give a vector of fixed length that adds up to the terms, and is -inf only where it must be.

    A condition whose shape begins with that of its term (at ``point``) acts on that term's entries.
    Any other gets entries of its own, which are 0 where it holds.
    """
    pieces = [piece for term in terms for piece in _pieces(model, term, point)]
    return pt.concatenate([pt.cast(piece, "float64").ravel() for piece in pieces])


def _pieces(model: pm.Model, term: Tensor, point: PointType) -> list[Tensor]:
    density, conditions = _without_checks(_without_named_axes(term))
    if not model.check_bounds:
        conditions = []
    varying = varying_shapes(list(toposort([density, *conditions])), model.value_vars)
    density = density.sum() if density in varying else density
    conditions = [each.all() if each in varying else each for each in conditions]
    with np.errstate(all="ignore"):
        values = Reader(model, inlined([density, *conditions]), {"mode": UNCOMPILED})(point)
    apart = []
    for condition, value in zip(conditions, values[1:], strict=True):
        if value.all() and all(isinstance(each, Constant) for each in graph_inputs([condition])):
            continue
        if value.shape[: density.ndim] == values[0].shape:
            holds = (
                condition.all(tuple(range(density.ndim, value.ndim)))
                if value.ndim > density.ndim
                else condition
            )
            density = pt.where(holds, density, -np.inf)
        else:
            apart.append(pt.where(condition, 0.0, -np.inf))
    return [*apart, density]


def _without_named_axes(term: Tensor) -> Tensor:
    """Turn the operations of `pymc.dims` into plain ones."""
    term = by_position(term)
    if not any(hasattr(found.type, "dims") for found in ancestors([term])):
        return term
    return rewrite_graph(copy_graph([term], {})[0], include=("lower_xtensor",))


def _without_checks(term: Tensor) -> tuple[Tensor, list[Tensor]]:
    """Take PyMC's checks of parameters out of a term, and list their conditions."""
    conditions: list[Tensor] = []

    def bypass(node: Apply, inputs: list[Tensor]) -> Sequence[Tensor]:
        if not (isinstance(node.op, CheckParameterValue) and node.op.can_be_replaced_by_ninf):
            return same_operation(node, inputs)
        conditions.extend(each for joint in inputs[1:] for each in _conjuncts(joint))
        return inputs[:1]

    return copy_graph([term], {}, bypass)[0], conditions


def _conjuncts(condition: Tensor) -> list[Tensor]:
    """Undo ``all([all(a), all(b)])``."""
    node = condition.owner
    if node is not None and isinstance(node.op, All | MakeVector | ScalarFromTensor):
        return [each for part in node.inputs for each in _conjuncts(part)]
    return [pt.as_tensor(condition)]
