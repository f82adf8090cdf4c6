"""Copy a graph node by node, or a model variable by variable, so that each can change on the way.

PyMC's own copies refuse a model with ``initval``, and cannot leave a variable out.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import graph_inputs, toposort

from pymc_sparsemix.model.density import Tensor
from pymc_sparsemix.model.factors import mark_as_deliberate

NodeCopier = Callable[[Apply, list[Tensor]], Sequence[Tensor]]


def same_operation(node: Apply, inputs: list[Tensor]) -> Sequence[Tensor]:
    """Apply a node's operation to other inputs."""
    return list(node.clone_with_new_inputs(inputs, strict=False).outputs)


def copy_graph(
    outputs: Sequence[Tensor], copies: dict[Tensor, Tensor], copy_node: NodeCopier = same_operation
) -> list[Tensor]:
    """Copy the graph down to the keys of ``copies``, and enter every new variable there."""
    for node in toposort(outputs, list(copies)):
        made = copy_node(node, [copies.get(each, each) for each in node.inputs])
        for old, new in zip(node.outputs, made, strict=True):
            copies.setdefault(old, new)
    return [copies.get(output, output) for output in outputs]


class ModelCopy:
    """A new ``model`` that shares no data with the ``source``. At first it has only those data.

    ``data`` gives some of the source's shared variables other values. A dimension whose length
    changes by that loses its labels.
    """

    def __init__(self, source: pm.Model, data: Mapping[Tensor, Any] | None = None) -> None:
        self.source, self.data = source, data or {}
        self.model = pm.Model(check_bounds=source.check_bounds, model=None)
        self.copies: dict[Tensor, Tensor] = {}
        for dim, length in source.dim_lengths.items():
            is_resized = length in self.data and self.data[length] != length.get_value()
            labels = None if is_resized else source.coords[dim]
            self.model.add_coord(dim, labels, length=self.of(length))
        for variable in source.data_vars:
            self._register(variable, self.of(variable), self.model.data_vars)

    def of(self, tensor: Tensor) -> Tensor:
        """Give the copy of any tensor of the source."""
        for data in graph_inputs([tensor], list(self.copies)):
            if isinstance(data, SharedVariable) and data not in self.copies:
                self.copies[data] = copy.deepcopy(data)
                if data in self.data:
                    self.copies[data].set_value(np.asarray(self.data[data], data.dtype))
        return copy_graph([tensor], self.copies, self.copy_node)[0]

    def copy_node(self, node: Apply, inputs: list[Tensor]) -> Sequence[Tensor]:
        """Apply the node's operation to the copies of its inputs."""
        return same_operation(node, inputs)

    def variables(self) -> list[Tensor]:
        """List the source's named variables but for its data, each after those that it uses."""
        data = set(self.source.data_vars)
        return [each for each in self.source.named_vars.values() if each not in data]

    def add(self, variable: Tensor) -> None:
        """Add the copy of a named variable, in the same role."""
        source, model = self.source, self.model
        if variable in source.free_RVs:
            self.add_free(variable, self.of(variable), source.rvs_to_transforms[variable])
        elif variable in source.observed_RVs:
            rv, value = self.of(variable), self.of(source.rvs_to_values[variable])
            model.create_value_var(rv, transform=None, default_transform=None, value_var=value)
            self._register(variable, rv, model.observed_RVs)
        else:
            role = model.potentials if variable in source.potentials else model.deterministics
            self._register(variable, self.of(variable), role)

    def add_all(self) -> pm.Model:
        """Copy the rest of the source as it is."""
        for variable in self.variables():
            self.add(variable)
        return self.model

    def add_free(self, variable: Tensor, rv: Tensor, transform: Any) -> None:
        """Let ``rv`` stand for a free variable of the source, with its own or no ``transform``."""
        source, model = self.source, self.model
        self._register(variable, rv, model.free_RVs)
        value = model.create_value_var(rv, transform=transform, default_transform=None)
        start = source.rvs_to_initial_values.get(variable)
        model.set_initval(rv, self.of(start) if isinstance(start, Variable) else start)
        if transform is None and (lost := source.rvs_to_transforms[variable]) is not None:
            value = lost.forward(value, *rv.owner.inputs)
        self.copies[source.rvs_to_values[variable]] = value

    def _register(self, variable: Tensor, new: Tensor, role: list[Tensor]) -> None:
        self.copies[variable], new.name = new, variable.name
        role.append(new)
        self.model.add_named_variable(new, self.source.named_vars_to_dims.get(variable.name))


def without_transforms(model: pm.Model) -> pm.Model:
    """Copy a model, such that its point holds the variables themselves."""
    plain = ModelCopy(model)
    for variable in plain.variables():
        if variable in model.free_RVs:
            plain.add_free(variable, plain.of(variable), None)
            mark_as_deliberate(plain.model.rvs_to_values[plain.of(variable)])
        else:
            plain.add(variable)
    return plain.model
