"""Turn a PyTensor graph into a C function that kernels can call.

All inputs lie in two flat vectors, of floats and of integers, so that every model's function has
the same signature, and kernels are compiled once for all models.
"""

import ctypes
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph

from pymc_sparsemix.model.density import Tensor
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.support.pytensor_private import numba_function

_PROTOTYPE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)


class FlatFunction:
    """Writes a 1 as a sign of success, and then the ``outputs``, into one vector.

    Under PyTensor's Numba backend no Python is involved. Under any other, the C function calls
    back into Python.
    """

    def __init__(
        self, floats: Tensor, integers: Tensor, outputs: Sequence[Tensor], compile_kwargs: Any
    ) -> None:
        result = pt.concatenate([np.ones(1), *(output.ravel() for output in outputs)])
        options = {**(compile_kwargs or {}), "on_unused_input": "ignore"}
        self.function = compile_graph([floats, integers], [result], **options)
        self.function.trust_input = True
        self.lengths = floats.type.shape[0], integers.type.shape[0]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_native"}

    @cached_property
    def _native(self) -> Any:
        jitted = numba_function(self.function)
        if jitted is None or len(self.function.maker.fgraph.inputs) > len(self.lengths):
            return None
        n_floats, n_integers = self.lengths

        @numba.cfunc("void(voidptr, voidptr, voidptr)")
        def call(floats: Any, integers: Any, out: Any) -> None:
            try:
                (result,) = jitted(
                    numba.carray(floats, n_floats, np.float64),
                    numba.carray(integers, n_integers, np.int64),
                )
            except Exception:  # The 1 is then missing, and the caller repeats the call in Python.
                return
            written = numba.carray(out, len(result), np.float64)
            for i in range(len(result)):
                written[i] = result[i]

        return call

    def pointer(self, floats: Floats, integers: Integers, out: Floats) -> Any:
        """Give a C function, which must be called with the addresses of these three arrays."""
        if self._native is not None:
            return _PROTOTYPE(self._native.address)
        function = self.function

        def call_back(*_: Any) -> None:
            try:
                (result,) = function(floats, integers)
            except Exception:  # Nothing can be raised through C.
                return
            out[: len(result)] = result

        return _PROTOTYPE(call_back)
