"""Call kernels one after another without returning to Python in between.

A program lists the addresses of kernels that are compiled already. So a sweep in any order
compiles nothing more, and it holds no lock that chains in other threads would wait for.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pymc_sparsemix.kernels.jit import compiled, entry_point, kernel
from pymc_sparsemix.kernels.linalg import Integers
from pymc_sparsemix.kernels.state import State

Call = Callable[[], Any]

_NO_STRIPE = -1


def _emit_call(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    convention, kinds = context.call_conv, signature.args[1:]
    pointer = convention.get_function_type(types.void, kinds).as_pointer()
    function = builder.inttoptr(arguments[0], pointer)
    status, _ = convention.call_function(builder, function, types.void, kinds, arguments[1:])
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)


@intrinsic
def _call(_: Any, address: Any, s: Any) -> Any:
    return types.void(address, s), _emit_call


@intrinsic
def _call_on_stripe(_: Any, address: Any, s: Any, stripe: Any) -> Any:
    return types.void(address, s, stripe), _emit_call


@kernel
def execute(s: State, lines: Integers, repeats: int) -> None:
    """Run the lines of a `Program`, so many times over."""
    for _ in range(repeats):
        for i in range(len(lines)):
            if lines[i, 1] == _NO_STRIPE:
                _call(lines[i, 0], s)
            else:
                _call_on_stripe(lines[i, 0], s, lines[i, 1])


class Program:
    """Kernels tied to one state. Each of the ``lines`` is an address and a stripe of rows."""

    def __init__(self, s: State, lines: Integers) -> None:
        self.state, self.lines = s, lines
        self.repeat = partial(entry_point(execute, s, lines, 1), s, lines)

    def __call__(self) -> None:
        """Run once."""
        self.repeat(1)


def program(s: State, kernels: Sequence[Any], stripes: Sequence[int] = ()) -> Program:
    """Tie kernels that return nothing to a state; with ``stripes``, they visit each in turn."""
    addresses = [_address(function, s, *stripes[:1]) for function in kernels]
    lines = [(address, stripe) for stripe in stripes or [_NO_STRIPE] for address in addresses]
    return Program(s, np.array(lines, np.int64))


def _address(function: Any, *arguments: Any) -> int:
    result = compiled(function, *arguments)
    if result.signature.return_type != types.void:
        raise TypeError(f"{function.__name__} returns a value. Call it through `entry_point`.")
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


def fuse(calls: Iterable[Call]) -> list[Call]:
    """Join neighbouring programs of the same state into one."""
    fused: list[Call] = []
    for s, run in groupby(calls, lambda call: call.state if isinstance(call, Program) else None):
        members: list[Any] = list(run)
        fused += members if s is None else [Program(s, np.vstack([p.lines for p in members]))]
    return fused
