"""Every use of PyTensor's private names. If one of them goes, there is an error."""

from typing import Any

from pytensor.link.numba.linker import NumbaLinker
from pytensor.tensor.random.op import RandomVariable


class VectorOfFixedLength(RandomVariable):
    """A random vector whose ``length`` follows from no parameter. Without it, PyTensor refuses."""

    @property
    def length(self) -> int:
        """The number of entries in a draw."""
        raise NotImplementedError

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> Any:
        return (self.length,)


def numba_function(function: Any) -> Any:
    """Give the Numba function behind a PyTensor function, or None under any other backend."""
    return function.vm.jit_fn if isinstance(function.maker.linker, NumbaLinker) else None
