"""A vector of `WIDTH` numbers that lives in registers, for kernels that treat rows in tiles.

Numba vectorises only innermost loops, and ours run over features, whose number is not known at
compile time. With an explicit vector type those loops stay as they are and each operation
serves a whole tile of rows. LLVM maps it to whatever the processor has (AVX-512, AVX2, NEON).

Vectors hold doubles, or singles after `narrow`, and support ``+``, ``-``, ``*`` and ``/`` among
their own kind. The operations work inside kernels only, and take no negative indices. When the
compiler is off, NumPy arrays stand in.
"""

from typing import Any

import numba

from pymc_sparsemix.numerics.lanes import in_llvm, in_numpy
from pymc_sparsemix.numerics.lanes.tiles import WIDTH, padded

__all__ = ["WIDTH", "padded"]

Lanes = Any


def __getattr__(name: str) -> Any:
    return getattr(in_numpy if numba.config.DISABLE_JIT else in_llvm, name)
