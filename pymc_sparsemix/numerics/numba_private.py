"""Every use of Numba's private parts. `pyproject.toml` caps Numba at the newest tested version.

There is no other way to fall back on: if one of these goes, the first compilation fails.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

MOST_ARGUMENTS = 8  # of a kernel that is called by its address

# Options of the compiler that leave out what a function does not need. It refuses unknown ones.
NOT_FROM_C = {"no_cfunc_wrapper": True}
NOT_FROM_PYTHON = NOT_FROM_C | {"no_cpython_wrapper": True}
WITHOUT_REFERENCES = NOT_FROM_PYTHON | {"_nrt": False}


def ignore_literals(dispatcher: Any) -> None:
    """Stop Numba from compiling a copy of a function for every constant that a caller passes."""
    resolve, plain = dispatcher.get_call_template, types.unliteral
    dispatcher.get_call_template = lambda args, kws: resolve(tuple(map(plain, args)), kws)


def function_address(dispatcher: Any, signature: tuple[Any, ...]) -> int:
    """Locate a compiled function that returns nothing, for `call_address`."""
    result = dispatcher.overloads[signature]
    if result.signature.return_type != types.void or len(signature) > MOST_ARGUMENTS:
        raise TypeError(f"{dispatcher.__name__} cannot be called by its address.")
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


@intrinsic
def as_word(_: Any, struct: Any) -> Any:
    """Give the one pointer that compiled functions pass for a struct."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (pointer,) = context.data_model_manager[struct].as_argument(builder, arguments[0])
        return builder.ptrtoint(pointer, context.get_value_type(types.intp))

    return types.intp(struct), emit


def words(address: int, arguments: Sequence[int]) -> NDArray[np.intp]:
    """Lay out a call for `call_address`."""
    call = np.zeros(2 + MOST_ARGUMENTS, np.intp)
    call[: 2 + len(arguments)] = address, len(arguments), *arguments
    return call


@intrinsic
def call_address(_: Any, call: Any) -> Any:
    """Make the call that `words` laid out, by Numba's calling convention."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        convention = context.call_conv
        data = context.make_array(call)(context, builder, arguments[0]).data
        word = context.get_value_type(types.intp)
        address, count, *given = (
            builder.load(builder.gep(data, [word(i)])) for i in range(2 + MOST_ARGUMENTS)
        )
        for n in range(1, 1 + MOST_ARGUMENTS):
            with builder.if_then(builder.icmp_signed("==", count, word(n))):
                kinds = [types.intp] * n
                function = builder.inttoptr(
                    address, convention.get_function_type(types.void, kinds).as_pointer()
                )
                status, _ = convention.call_function(
                    builder, function, types.void, kinds, given[:n]
                )
                with builder.if_then(status.is_error, likely=False):
                    convention.return_status_propagate(builder, status)

    return types.void(call), emit
