"""Prove from the graph which row or component each entry of the log density depends on.

The entries of some variables are given `labels`, such as each allocation the number of its row.
The labels then flow through the graph, by a rule for each kind of operation. An operation without
a rule passes everything on to all its entries, so the proof can fail but cannot be wrong.
"""

from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np
import pymc as pm
from pymc.blocking import PointType
from pymc.exceptions import SamplingError
from pymc.logprob.utils import CheckParameterValue
from pytensor import scalar
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, ExtractDiag, Join, MakeVector, Split
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.extra_ops import Repeat

from pymc_sparsemix.coupling.proofs import operations
from pymc_sparsemix.coupling.proofs.labels import NOBODY, SEVERAL, join, join_along, join_at
from pymc_sparsemix.coupling.proofs.operations import descendants, index_inputs, is_elementwise
from pymc_sparsemix.coupling.proofs.polynomials import degrees
from pymc_sparsemix.coupling.reader import Reader
from pymc_sparsemix.model.density import Tensor
from pymc_sparsemix.numerics.linalg import Integers
from pymc_sparsemix.support.checks import quoted
from pymc_sparsemix.support.compat import GATHERS, SCATTERS, UNCOMPILED, index_of


class Dependence:
    """The graph of a vector of ``entries``, as a function of the model's value variables.

    A proof holds for all values of those variables. It may rest on the shapes of `pm.Data`, and on
    the values of those that serve as indices; `premises` gives a copy of those to compare.
    """

    def __init__(self, model: pm.Model, entries: Tensor) -> None:
        (self.entries,) = operations.inlined([entries])
        self.nodes = list(toposort([self.entries]))
        self.tensors = [output for node in self.nodes for output in node.outputs]
        self.evaluate = Reader(model, self.tensors, {"mode": UNCOMPILED})
        self.free = {value.name: value for value in model.value_vars}
        self.varying_shapes = operations.varying_shapes(self.nodes, self.free.values())
        indices = {each for node in self.nodes for each in operations.layout_inputs(node)}
        self.index_data = [
            data for data in self.evaluate.shared if indices & descendants(self.nodes, [data])
        ]

    def premises(self) -> list[Any]:
        """Describe the data as far as a proof can rest on them."""
        held = [(data, np.asarray(data.get_value(borrow=True))) for data in self.evaluate.shared]
        return [
            (values.shape, values.tobytes() if data in self.index_data else None)
            for data, values in held
        ]

    def values(self, point: PointType) -> dict[Variable, Any]:
        """Evaluate every variable of the graph."""
        with np.errstate(all="ignore"):
            values = dict(zip(self.tensors, self.evaluate(point), strict=True))
        for root in {each for node in self.nodes for each in node.inputs} - values.keys():
            if isinstance(root, SharedVariable):
                values[root] = root.get_value(borrow=True)
            else:
                values[root] = root.data if isinstance(root, Constant) else point[root.name]
        return values

    def follow(
        self,
        labels: Mapping[str, Integers],
        point: PointType,
        held: str | None = None,
        trusts_zeros: bool = True,
    ) -> Integers:
        """Label the entries, given the labels of some value variables by name; see `flow`."""
        return np.array(self.flow(labels, point, held, trusts_zeros).labels_of(self.entries))

    def flow(
        self,
        labels: Mapping[str, Integers],
        point: PointType,
        held: str | None = None,
        trusts_zeros: bool = True,
    ) -> "Flow":
        """Label every tensor of the graph.

        The point supplies only shapes, except that the variable ``held`` keeps its value there.
        A constant factor of 0 stops a label, unless ``trusts_zeros`` is off. It does not stop a
        NaN on its way back into a gradient.
        """
        sources = {
            self.free[name]: np.broadcast_to(each, np.shape(point[name]))
            for name, each in labels.items()
        }
        free = [value for name, value in self.free.items() if name != held]
        flow = Flow(self, self.values(point), sources, free)
        if not trusts_zeros:
            flow.degrees = dict.fromkeys(flow.degrees, np.inf)
        for node in self.nodes:
            flow.visit(node)
        return flow


def changed_structure(names: list[str]) -> SamplingError:
    """Refuse to go on with moves that new data have made inexact."""
    return SamplingError(
        f"The data of {quoted(names)} have changed since the step was made, in their length or in "
        "what they tie together. Make a new step, or leave that to `pm.sample`."
    )


class Flow:
    """One passage of labels through a graph.

    A tensor's value at the point can be relied on only if it does not depend on a free variable. As
    a factor or a condition it must not depend on `pm.Data` either, since those are no `premises`.
    """

    def __init__(
        self,
        graph: Dependence,
        values: dict[Variable, Any],
        labels: dict[Tensor, Integers],
        free: list[Tensor],
    ) -> None:
        self.values, self.labels, self.varying_shapes = values, labels, graph.varying_shapes
        self.depends_on_free = descendants(graph.nodes, free, self.varying_shapes)
        self.depends_on_free_or_data = self.depends_on_free | descendants(
            graph.nodes, graph.evaluate.shared
        )
        self.degrees = degrees(graph.nodes, labels)

    def shape_of(self, variable: Variable) -> tuple[int, ...]:
        """Give a tensor's shape at the point."""
        return np.shape(self.values[variable])

    def labels_of(self, variable: Variable) -> Integers:
        """Give the label of each of its entries."""
        return np.broadcast_to(self.labels.get(variable, NOBODY), self.shape_of(variable))

    def visit(self, node: Apply) -> None:
        """Label the node's outputs, if any label reaches them."""
        has_fixed_shapes = self.varying_shapes.isdisjoint([*node.inputs, *node.outputs])
        read = operations.value_inputs(node) if has_fixed_shapes else node.inputs
        if not any(each in self.labels for each in read):
            return
        results = self._by_rule(node) if has_fixed_shapes else None
        if results is None:
            # A tensor of varying shape may be empty here, so its one label is not broadcast.
            given = [self.labels[each] for each in read if each in self.labels]
            everything = join(*(join_along(labels).item() for labels in given))
            results = [everything] * len(node.outputs)
        self.labels.update(zip(node.outputs, results, strict=True))

    def rearranged(self, node: Apply, numbers: Integers) -> Integers:
        """Move numbers as one of the `REARRANGEMENTS`, with a constant layout, moves its input."""
        moving = copy(self)
        moving.labels = {node.inputs[0]: numbers}
        moving.visit(node)
        return moving.labels_of(node.outputs[0])

    def index_values(self, node: Apply) -> list[Any]:
        """Give the index of a node that reads or writes a subtensor, at the point."""
        return [self._index_value(part) for part in index_of(node)]

    def _by_rule(self, node: Apply) -> list[Integers] | None:
        """Label each output, or give None if no rule applies."""
        op, first = node.op, self.labels_of(node.inputs[0])
        shapes = [self.shape_of(output) for output in node.outputs]
        if isinstance(op, Elemwise):
            return [self._elementwise(node)] * len(shapes)
        if operations.is_matrix_product(node):
            return [self._matrix_product(*node.inputs)]
        if isinstance(op, Blockwise):
            return self._blockwise(node)
        if isinstance(op, GATHERS):
            return [self._gather(node)]
        if isinstance(op, SCATTERS):
            return self._scatter(node)
        if isinstance(op, operations.ALONG_AXES):
            joined = join_along(first, op.axis)
            return [joined if len(shapes[0]) == joined.ndim else _squeezed(joined, shapes[0])]
        if isinstance(op, CheckAndRaise):  # PyMC turns its own checks into -inf for all entries.
            return None if isinstance(op, CheckParameterValue) else [first]
        if isinstance(op, MakeVector):
            return [np.array([self.labels_of(each) for each in node.inputs])]
        if isinstance(op, Join | Split | Repeat):
            return self._along_one_axis(node)
        if isinstance(op, operations.RESHAPES):
            return [first.reshape(shapes[0])]
        if isinstance(op, DimShuffle):
            kept = [axis for axis in op.new_order if axis != "x"]
            return [np.moveaxis(first, kept, range(len(kept))).reshape(shapes[0])]
        if isinstance(op, ExtractDiag):
            return [first.diagonal(op.offset, op.axis1, op.axis2)]
        return [first] if isinstance(op, Alloc) else None

    def _elementwise(self, node: Apply) -> Integers:
        if (
            is_elementwise(node, scalar.Switch)
            and node.inputs[0] not in self.depends_on_free_or_data
        ):
            return np.where(self.values[node.inputs[0]], *map(self.labels_of, node.inputs[1:]))
        labels = join(*map(self.labels_of, operations.value_inputs(node)))
        if is_elementwise(node, scalar.Mul) and self._is_polynomial(node.outputs[0]):
            for factor in set(node.inputs) - self.depends_on_free_or_data:
                labels = np.where(self.values[factor] == 0, NOBODY, labels)
        return labels

    def _is_polynomial(self, tensor: Tensor) -> bool:
        """Tell whether 0 times the tensor is surely 0. For log(x) it could be NaN."""
        return bool(self.degrees.get(tensor, 0) < np.inf)

    def _matrix_product(self, left: Tensor, right: Tensor) -> Integers:
        def passed_on(labels: Integers, own: Tensor, other: Tensor, weights: Any) -> Integers:
            """Label ``weights @ labels``, in which a constant weight of 0 passes nothing on."""
            joined = join_along(labels, -2)
            if (
                other in self.depends_on_free_or_data
                or not self._is_polynomial(own)
                or SEVERAL not in joined
            ):
                return joined
            masked = np.where(weights[..., None] == 0, NOBODY, labels[..., None, :, :])
            return join_along(masked, -2)[..., 0, :]

        from_right = passed_on(self.labels_of(right), right, left, self.values[left])
        from_left = passed_on(self.labels_of(left).mT, left, right, self.values[right].mT).mT
        return join(from_left, from_right)

    def _blockwise(self, node: Apply) -> list[Integers]:
        """Keep the batches apart, and join all within each."""
        n_batch = node.op.batch_ndim(node)
        batches = [
            join_along(labels, tuple(range(n_batch, labels.ndim))).reshape(labels.shape[:n_batch])
            for labels in map(self.labels_of, node.inputs)
        ]
        joined = join(*batches)
        return [joined[(..., *[None] * (output.ndim - n_batch))] for output in node.outputs]

    def _along_one_axis(self, node: Apply) -> list[Integers] | None:
        op, inputs = node.op, list(node.inputs)
        if hasattr(op, "axis"):
            axis = op.axis
        elif (
            given := inputs.pop(0 if isinstance(op, Join) else 1)
        ) in self.depends_on_free_or_data:
            return None
        else:  # Before PyTensor 3 the axis is an input.
            axis = int(self.values[given])
        if isinstance(op, Join):
            return [np.concatenate([self.labels_of(each) for each in inputs], axis)]
        if inputs[1] in self.depends_on_free_or_data:
            return None
        labels, sizes = self.labels_of(inputs[0]), self.values[inputs[1]]
        if isinstance(op, Repeat):
            return [np.repeat(labels, sizes, axis)]
        return np.split(labels, np.cumsum(sizes)[:-1], axis)

    def _index_value(self, index: Any) -> Any:
        if isinstance(index, slice):
            return slice(*map(self._index_value, (index.start, index.stop, index.step)))
        return self.values[index] if isinstance(index, Variable) else index

    def _gather(self, node: Apply) -> Integers:
        """Where an index varies, an entry depends on it and on all that it could pick."""
        source, indices = self.labels_of(node.inputs[0]), index_of(node)
        values = self.index_values(node)
        axis, from_indices = 0, []
        for place, (index, value) in enumerate(zip(indices, values, strict=True)):
            if operations.is_integer(index) and index in self.depends_on_free:
                source = np.broadcast_to(join_along(source, axis), source.shape)
                from_indices.append(_as_picked(self.labels_of(index), source, axis, values, place))
            if getattr(index, "dtype", None) == "bool":  # A mask takes up all its axes.
                axis += np.ndim(value)
            elif value is not None:  # A new axis takes up none.
                axis += 1
        return join(source[tuple(values)], *from_indices)

    def _scatter(self, node: Apply) -> list[Integers] | None:
        if not self.depends_on_free.isdisjoint(index_inputs(node)):
            return None
        index = tuple(self.index_values(node))
        labels = np.array(self.labels_of(node.inputs[0]))
        if node.op.set_instead_of_inc:
            labels[index] = NOBODY
        return [join_at(labels, index, self.labels_of(node.inputs[1]))]


def _squeezed(joined: Integers, shape: tuple[int, ...]) -> Integers:
    """Drop the axes that a reduction took. A cumulative sum of all entries has just one label."""
    return joined.reshape(shape if joined.size == np.prod(shape) else ())


def _as_picked(labels: Integers, source: Integers, axis: int, index: list[Any], place: int) -> Any:
    """Lay out the labels of ``index[place]`` like the entries that it picks along an axis.

    NumPy's own indexing does that, on an array that holds those labels along the axis.
    """
    shape = (*source.shape[:axis], labels.size, *source.shape[axis + 1 :])
    holder = np.broadcast_to(labels.reshape(-1, *[1] * (source.ndim - axis - 1)), shape)
    positions = np.arange(labels.size).reshape(labels.shape)
    return holder[(*index[:place], positions, *index[place + 1 :])]
