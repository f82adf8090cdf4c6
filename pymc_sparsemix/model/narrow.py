"""Allocations take one byte a row in the trace, but arithmetic on them must not wrap."""

from collections.abc import Callable, Sequence
from typing import Any

from pytensor import scalar
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_sparsemix.model.variables import Tensor

_ARITHMETIC = ("add", "sub", "mul", "pow", "matmul")
_WIDENING = (
    *(f"__{side}{name}__" for name in _ARITHMETIC for side in ("", "r")),
    *("__getitem__", "clip", "cumsum", "dimshuffle", "dot", "flatten", "ravel", "repeat"),
    *("reshape", "squeeze", "take"),
)


class NarrowIntegers(TensorVariable):
    """A tensor of small integers whose operators and methods work on a 64-bit copy."""

    @classmethod
    def replacing(cls, variable: Tensor) -> "NarrowIntegers":
        """Make the last output of a node that is not yet in use one of these."""
        node, narrow = variable.owner, cls(variable.type, None)
        Apply(node.op, node.inputs, [*(output.type() for output in node.outputs[:-1]), narrow])
        return narrow

    def clone(self, **options: Any) -> Any:
        """Make a plain copy, since the graph rewrites of a compilation count on the usual types."""
        copy = self.type(options.get("name", self.name))
        copy.tag.__update__(self.tag)
        return copy


def _widening(name: str) -> Callable[..., Tensor]:
    def method(self: NarrowIntegers, *arguments: Any, **options: Any) -> Tensor:
        return getattr(self.astype("int64"), name)(*arguments, **options)

    return method


for _name in _WIDENING:
    setattr(NarrowIntegers, _name, _widening(_name))


def may_wrap(outputs: Sequence[Tensor], narrow: Tensor) -> bool:
    """Tell whether a graph does arithmetic on ``narrow`` in its own type, as ``pt.mul`` would."""

    def is_arithmetic(variable: Tensor) -> bool:
        operation = getattr(getattr(variable.owner, "op", None), "scalar_op", None)
        return isinstance(operation, scalar.Mul | scalar.Add | scalar.Sub | scalar.Pow)

    def stems_from_narrow(variable: Tensor) -> bool:
        if getattr(variable, "dtype", None) != narrow.dtype or variable.owner is None:
            return False
        return variable is narrow or any(map(stems_from_narrow, variable.owner.inputs))

    return any(is_arithmetic(found) and stems_from_narrow(found) for found in ancestors(outputs))
