"""Let PyTensor's Numba backend hand our forward draws to NumPy.

It would do so by itself, with a warning that the draws may be slow. Ours treat all rows in one
call, so they are not.
"""

from functools import cache
from typing import Any

import numba
from pytensor.compile import optdb
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import in2out, node_rewriter

from pymc_sparsemix.model.variables import MixturePart


class _InPython(Op):
    """A draw that no longer counts as a random variable, so that the backend leaves it to us."""

    __props__ = ("op",)

    def __init__(self, op: MixturePart) -> None:
        self.op, self.destroy_map = op, op.destroy_map

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, inputs, [output.type() for output in self.op.make_node(*inputs).outputs])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        self.op.perform(node, inputs, outputs)


@cache
def _teach_backend() -> None:
    """Import the backend only once it is in use."""
    from pytensor.link.numba.dispatch.basic import get_numba_type, numba_funcify

    @numba_funcify.register(_InPython)
    def _(op: _InPython, node: Apply, **_: Any) -> Any:
        kinds = numba.types.Tuple([get_numba_type(output.type) for output in node.outputs])

        def perform(inputs: Any) -> tuple[Any, ...]:
            outputs: list[list[Any]] = [[None], [None]]
            op.perform(node, inputs, outputs)
            return outputs[0][0], outputs[1][0]

        @numba.njit
        def draw(*inputs: Any) -> Any:
            with numba.objmode(result=kinds):
                result = perform(inputs)
            return result

        return draw


@node_rewriter([MixturePart])
def _draw_in_python(fgraph: Any, node: Apply) -> Any:
    _teach_backend()
    return Apply(_InPython(node.op), node.inputs, [out.type() for out in node.outputs]).outputs


# Just before the backend wraps the remaining random variables, at position 100.
optdb.register("sparsemix_draw_in_python", in2out(_draw_in_python), "numba", position=99.9)
