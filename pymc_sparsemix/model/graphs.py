"""Copy a PyTensor graph node by node."""

from collections.abc import Callable, Sequence

from pytensor.graph.basic import Apply
from pytensor.graph.traversal import toposort

from pymc_sparsemix.model.density import Tensor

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
