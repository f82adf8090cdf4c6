"""Rewrite the entries so that what many of them have in common is computed once.

Counts, categories and planned visits take few distinct values. An elementwise operation on those
and on the parameters of a unit's component then has few distinct results. It is applied to a small
table, with a line for each combination and a column for each component, and entries look it up.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.blocking import PointType
from pytensor import scalar
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.elemwise import CAReduce, Elemwise

from pymc_sparsemix.coupling.proofs import operations
from pymc_sparsemix.coupling.proofs.dependence import Dependence
from pymc_sparsemix.coupling.proofs.labels import SEVERAL
from pymc_sparsemix.model.density import Tensor
from pymc_sparsemix.numerics.linalg import Integers
from pymc_sparsemix.support.compat import GATHERS, UNCOMPILED, index_of

_LEAST_SAVED = 100  # entries


class _Coded(NamedTuple):
    """A tensor whose entries are ``table[codes, k]`` when all units are in component k."""

    table: Tensor  # (D, K), or (D, 1) if the allocations do not matter
    codes: Integers
    n_lines: int  # D. A table of one line must say so in its type.
    by_component: bool = False


def with_tables(graph: Dependence, point: PointType, key: str, K: int) -> Tensor:
    """Rewrite the graph's entries, for allocations under this ``key``."""
    rewrite = _Rewrite(graph, point, key, K)
    for node in graph.nodes:
        rewrite.visit(node)
    return rewrite.copies[graph.entries] if rewrite.has_table else graph.entries


def _pays(n_entries: int, n_cells: int) -> bool:
    """Tell whether a table saves half of the entries, and more than its upkeep costs."""
    return n_entries - n_cells >= max(n_cells, _LEAST_SAVED)


def _distinct(*codes: Integers) -> tuple[Integers, Integers]:
    """Find the distinct combinations (array, D) of arrays of one shape, and code each entry."""
    joint = np.zeros(codes[0].size, np.int64)
    for each in codes:
        keys = joint * (each.max() + 1) + each.ravel()
        _, firsts, joint = np.unique(keys, return_index=True, return_inverse=True)
    return np.stack([each.ravel()[firsts] for each in codes]), joint.reshape(codes[0].shape)


def _take(table: Tensor, pick: Callable[[Tensor], Tensor]) -> Tensor:
    """Pick from a table. PyTensor must see log(exp(x) + exp(y)) whole to keep it from underflow."""
    if table.owner and operations.is_elementwise(table.owner, scalar.Exp):
        return pt.exp(pick(table.owner.inputs[0]))
    return pick(table)


def _lines(tensor: _Coded, lines: Integers) -> Tensor:
    """Pick lines, unless they are all in order or just one; so log(sigmoid(x)) stays whole too."""
    if tensor.n_lines == 1 or np.array_equal(lines, np.arange(tensor.n_lines)):
        return tensor.table
    return _take(tensor.table, lambda table: table[lines])


class _Rewrite:
    def __init__(self, graph: Dependence, point: PointType, key: str, K: int) -> None:
        self.allocations, self.K = graph.free[key], K
        self.flow = graph.flow({key: np.arange(len(point[key]))}, point, trusts_zeros=False)
        components = pt.constant(np.arange(K, dtype=self.allocations.dtype)[None])
        self.coded = {self.allocations: _Coded(components, np.zeros(len(point[key]), int), 1, True)}
        self.copies: dict[Tensor, Tensor] = {}
        self.has_table = False

    def visit(self, node: Apply) -> None:
        """Copy a node onto the rewritten inputs, or replace it by a look-up."""
        flow, output = self.flow, node.outputs[0]
        inputs = [self.copies.get(each, each) for each in node.inputs]
        if inputs != node.inputs:
            copy = node.clone_with_new_inputs(inputs, False)
            self.copies.update(zip(node.outputs, copy.outputs, strict=True))
        if (
            len(node.outputs) > 1
            or output not in flow.depends_on_free_or_data
            or not flow.varying_shapes.isdisjoint([*node.inputs, output])
            or not np.ndim(flow.values[output])
            or not np.size(flow.values[output])
            or SEVERAL in flow.labels_of(output)
        ):
            return
        if isinstance(node.op, Elemwise):
            self._tabulate(node)
        elif isinstance(node.op, CAReduce) and node.inputs[0] in self.coded:
            self._reduce(node)
        elif isinstance(node.op, operations.REARRANGEMENTS) and (found := self._rearranged(node)):
            self.coded[output] = found

    def _code(self, tensor: Tensor) -> _Coded | None:
        if tensor in self.coded or tensor in self.flow.labels:
            return self.coded.get(tensor)
        values = np.asarray(self.flow.values[tensor])
        if tensor in self.flow.depends_on_free_or_data:
            table = pt.reshape(self.copies.get(tensor, tensor), (values.size, 1))
            return _Coded(table, np.arange(values.size).reshape(values.shape), values.size)
        bits, codes = np.unique(values.ravel().view(f"V{values.itemsize}"), return_inverse=True)
        return _Coded(
            pt.constant(bits.view(values.dtype)[:, None]), codes.reshape(values.shape), len(bits)
        )

    def _tabulate(self, node: Apply) -> None:
        """Apply an elementwise operation to the distinct combinations of its inputs."""
        inputs = [found for each in node.inputs if (found := self._code(each))]
        if len(inputs) < len(node.inputs):
            return
        combinations, codes = _distinct(*np.broadcast_arrays(*(each.codes for each in inputs)))
        by_component, (output,) = any(each.by_component for each in inputs), node.outputs
        tables = [_lines(each, lines) for each, lines in zip(inputs, combinations, strict=True)]
        if combinations.shape[1] == 1:
            tables = [pt.specify_broadcastable(table, 0) for table in tables]
        self._note(output, _Coded(node.op(*tables), codes, combinations.shape[1], by_component))

    def _reduce(self, node: Apply) -> None:
        """Apply a sum or the like to the distinct runs of its input."""
        source, axes = self.coded[node.inputs[0]], node.op.axis
        runs = np.moveaxis(source.codes, axes, range(len(axes)))
        runs, codes = _distinct(*runs.reshape(-1, *runs.shape[len(axes) :]))
        table = node.op.clone(axis=(0,))(_take(source.table, lambda table: table[runs]))
        self._note(node.outputs[0], _Coded(table, codes, runs.shape[1], source.by_component))

    def _note(self, tensor: Tensor, found: _Coded) -> None:
        self.coded[tensor] = found
        if _pays(found.codes.size, found.n_lines * (self.K if found.by_component else 1)):
            self.copies[tensor], self.has_table = self._look_up(tensor, found), True

    def _rearranged(self, node: Apply) -> _Coded | None:
        if not (source := self._code(node.inputs[0])):
            return None
        if not (varying := self.flow.depends_on_free_or_data.intersection(node.inputs[1:])):
            return source._replace(codes=self.flow.rearranged(node, source.codes))
        if source.by_component or not isinstance(node.op, GATHERS):
            return None
        parts = index_of(node)
        picks = [self._by_component(each) for each in parts]
        if not varying <= {each for each, at in zip(parts, picks, strict=True) if at is not None}:
            return None

        def picked_by(k: int) -> Integers:
            index = zip(self.flow.index_values(node), picks, strict=True)
            return source.codes[tuple(value if at is None else at[..., k] for value, at in index)]

        combinations, codes = _distinct(*map(picked_by, range(self.K)))
        return _Coded(
            pt.specify_shape(source.table[:, 0][combinations.T], combinations.T.shape),
            codes,
            combinations.shape[1],
            True,
        )

    def _by_component(self, index: object) -> Integers | None:
        """Give a part of an index under each component, if the allocations alone decide it."""
        found = self.coded.get(index) if operations.is_integer(index) else None
        if not (found and found.by_component):
            return None
        if not all(isinstance(each, Constant) for each in graph_inputs([found.table])):
            return None
        return np.asarray(found.table.eval(mode=UNCOMPILED))[found.codes]

    def _look_up(self, tensor: Tensor, found: _Coded) -> Tensor:
        lines = found.codes.ravel()
        columns = np.zeros_like(lines)
        if found.by_component:
            units = np.maximum(self.flow.labels_of(tensor), 0)  # Any will do, where none matters.
            columns = self.allocations[units.ravel()]
        # A flattened table would not do: PyTensor moves that step in between log and sigmoid.
        taken = _take(found.table, lambda table: table[lines, columns].reshape(found.codes.shape))
        return tensor.type.filter_variable(taken)
