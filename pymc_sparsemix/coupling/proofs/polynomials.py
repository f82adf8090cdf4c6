"""Prove from the graph that a tensor is a polynomial in some variables, and bound its degree."""

from collections.abc import Collection, Sequence

import numpy as np
from pytensor import scalar
from pytensor.graph.basic import Apply
from pytensor.tensor.basic import Join, MakeVector, get_underlying_scalar_constant_value
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Sum

from pymc_sparsemix.coupling.proofs.operations import (
    REARRANGEMENTS,
    index_inputs,
    is_elementwise,
    is_matrix_product,
    value_inputs,
    varying_shapes,
)
from pymc_sparsemix.model.density import Tensor
from pymc_sparsemix.support.compat import SCATTERS, SOLVERS

_LINEAR = (Sum, Join, MakeVector, *SCATTERS)
_LINEAR_SCALARS = (scalar.Add, scalar.Sub, scalar.Neg, scalar.Second, scalar.Identity)


def degrees(nodes: Sequence[Apply], variables: Collection[Tensor]) -> dict[Tensor, float]:
    """Bound the degree of every tensor that depends on the variables; infinity if there is none."""
    found, shapeless = dict.fromkeys(variables, 1.0), varying_shapes(nodes, variables)
    for node in nodes:
        if not shapeless.isdisjoint(node.inputs):
            found.update(dict.fromkeys(node.outputs, np.inf))
        elif any(each in found for each in value_inputs(node)):
            found.update(dict.fromkeys(node.outputs, _degree(node, found)))
    return found


def _degree(node: Apply, found: dict[Tensor, float]) -> float:
    op, given = node.op, [found.get(each, 0.0) for each in value_inputs(node)]
    only_first, not_first = not any(given[1:]), not given[0]
    if any(each in found for each in index_inputs(node)):
        return np.inf
    if isinstance(op, _LINEAR) or is_elementwise(node, *_LINEAR_SCALARS):
        return max(given)
    if is_matrix_product(node) or is_elementwise(node, scalar.Mul):
        return sum(given)
    if is_elementwise(node, scalar.Sqr):
        return 2 * given[0]
    if is_elementwise(node, scalar.Pow) and _is_square(node):
        return 2 * given[0]
    if only_first and (isinstance(op, REARRANGEMENTS) or is_elementwise(node, scalar.TrueDiv)):
        return given[0]
    if not_first and (
        is_elementwise(node, scalar.Switch) or isinstance(getattr(op, "core_op", op), SOLVERS)
    ):
        return max(given)
    keeps_digits = is_elementwise(node, scalar.Cast) and node.outputs[0].dtype == "float64"
    return given[0] if keeps_digits or (isinstance(op, CumOp) and op.mode == "add") else np.inf


def _is_square(power: Apply) -> bool:
    exponent = get_underlying_scalar_constant_value(power.inputs[1], raise_not_constant=False)
    return isinstance(exponent, np.ndarray | np.number) and bool(exponent == 2)
