"""What kinds of PyTensor operation there are, and which of their inputs decide what."""

from collections.abc import Collection, Sequence

from pytensor import scalar
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Apply
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import basic, extra_ops
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Argmax, Dot
from pytensor.tensor.reshape import JoinDims, SplitDims
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.special import LogSoftmax, Softmax

from pymc_sparsemix.model.copying import copy_graph, same_operation
from pymc_sparsemix.model.density import Tensor
from pymc_sparsemix.support.compat import GATHERS, SCATTERS, index_of, inner_graph_on

# These keep the entries of their first input in their order. Any other inputs give the shape.
RESHAPES = (
    Reshape,
    SpecifyShape,
    JoinDims,
    SplitDims,
    TypeCastingOp,
    basic.ScalarFromTensor,
    basic.TensorFromScalar,
)
# These move or repeat the entries of their first input.
REARRANGEMENTS = (*RESHAPES, *GATHERS, DimShuffle, basic.Alloc, basic.ExtractDiag, basic.Split)
# These combine entries along the axes in their attribute `axis`, and along no others.
ALONG_AXES = (CAReduce, Argmax, Softmax, LogSoftmax, extra_ops.CumOp)

# The shapes of these follow from their inputs' shapes, whatever the values.
_SHAPED_BY_SHAPES = (
    *ALONG_AXES,
    Elemwise,
    Blockwise,
    Dot,
    CheckAndRaise,
    basic.Join,
    basic.MakeVector,
    Shape,
    Shape_i,
)
_SHAPED_BY_VALUES = (basic.Nonzero, basic.ARange, extra_ops.Unique)


def is_elementwise(node: Apply, *kinds: type) -> bool:
    """Tell whether a node applies one of these scalar operations."""
    return isinstance(node.op, Elemwise) and isinstance(node.op.scalar_op, kinds)


def is_matrix_product(node: Apply) -> bool:
    """Tell whether a node multiplies matrices, or batches of them."""
    is_dot = isinstance(getattr(node.op, "core_op", node.op), Dot)
    return is_dot and all(factor.ndim >= 2 for factor in node.inputs)


def value_inputs(node: Apply) -> list[Tensor]:
    """List the inputs whose values the node reads, and not only their shapes."""
    if isinstance(node.op, Shape | Shape_i):
        return []
    return list(node.inputs[1:] if is_elementwise(node, scalar.Second) else node.inputs)


def index_inputs(node: Apply) -> list[Tensor]:
    """List the inputs that make up the index of a node that reads or writes a subtensor."""
    if isinstance(node.op, GATHERS):
        return list(node.inputs[1:])
    return list(node.inputs[2:]) if isinstance(node.op, SCATTERS) else []


def layout_inputs(node: Apply) -> list[Tensor]:
    """List the inputs that decide which entry goes where: indices, shapes and sizes."""
    return list(node.inputs[1:]) if isinstance(node.op, REARRANGEMENTS) else index_inputs(node)


def descendants(
    nodes: Sequence[Apply], sources: Collection[Tensor], of_varying_shape: Collection[Tensor] = ()
) -> set[Tensor]:
    """Collect the sources and all whose values they reach, among nodes in topological order."""
    reached = set(sources)
    for node in nodes:
        through_shape = any(each in of_varying_shape and each in reached for each in node.inputs)
        if through_shape or not reached.isdisjoint(value_inputs(node)):
            reached.update(node.outputs)
    return reached


def varying_shapes(nodes: Sequence[Apply], free: Collection[Tensor]) -> set[Tensor]:
    """Collect the tensors whose shapes may change with the free variables, as ``y[z == 0]``."""
    values = set(free)
    shapes: set[Tensor] = set()
    for node in nodes:
        if not shapes.isdisjoint(node.inputs) or not values.isdisjoint(_shape_inputs(node)):
            values.update(node.outputs)
            if not isinstance(node.op, Shape):
                shapes.update(each for each in node.outputs if getattr(each, "ndim", 1))
        elif not values.isdisjoint(value_inputs(node)):
            values.update(node.outputs)
    return shapes


def _shape_inputs(node: Apply) -> list[Tensor]:
    """List the inputs whose values may decide the shape of the result."""
    if isinstance(node.op, (*_SHAPED_BY_SHAPES, *SCATTERS)):
        return []
    if isinstance(node.op, _SHAPED_BY_VALUES):
        return list(node.inputs)
    if isinstance(node.op, GATHERS):
        positions = [each for each in index_of(node) if is_integer(each)]
        return [each for each in index_inputs(node) if each not in positions]
    if isinstance(node.op, REARRANGEMENTS):
        return list(node.inputs[1:])
    return [each for each in node.inputs if not getattr(each, "dtype", "").startswith("float")]


def is_integer(index: object) -> bool:
    """Tell a number or an array of numbers in an index from a slice, a mask or a new axis."""
    return "int" in str(getattr(index, "dtype", ""))


def inlined(outputs: Sequence[Tensor]) -> list[Tensor]:
    """Write out the operations that are graphs themselves, such as ``einsum``."""

    def expand(node: Apply, inputs: list[Tensor]) -> Sequence[Tensor]:
        made = same_operation(node, inputs)
        return inlined(inner_graph_on(made[0].owner)) if isinstance(node.op, OpFromGraph) else made

    return copy_graph(outputs, {}, expand)
