"""Every use of Numba's private parts, each with a public way to fall back on.

The private ways only save time, or mend a damaged cache. They are taken on the versions that they
were tested with, and given up if something that they need is missing. The draws are the same.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

NEWEST_TESTED = (0, 68)
TRUSTED = not numba.config.DISABLE_JIT and numba.version_info[:2] <= NEWEST_TESTED

CHANGED = (AttributeError, ImportError, KeyError, TypeError, numba.errors.NumbaError)
MOST_ARGUMENTS = 8  # of a kernel that is called by its address


def options(**wanted: bool) -> dict[str, bool]:
    """Keep those of the compiler's undocumented options that exist."""
    with suppress(*CHANGED):
        from numba.core.cpu import CPUTargetOptions

        return {
            name: on for name, on in wanted.items() if TRUSTED and hasattr(CPUTargetOptions, name)
        }
    return {}


def ignore_literals(dispatcher: Any) -> None:
    """Stop Numba from compiling a copy of a function for every constant that a caller passes."""
    if TRUSTED:
        with suppress(*CHANGED):
            resolve, plain = dispatcher.get_call_template, types.unliteral
            dispatcher.get_call_template = lambda args, kws: resolve(tuple(map(plain, args)), kws)


def _forgiving_cache(function: Callable[..., Any]) -> Any:
    from numba.core.caching import FunctionCache

    class ForgivingCache(FunctionCache):
        def load_overload(self, sig: Any, target_context: Any) -> Any:
            try:
                return super().load_overload(sig, target_context)
            except Exception:  # A damaged pickle can raise anything.
                self.flush()  # Numba then compiles, and writes the files anew.
                return None

    return ForgivingCache(function)


def keep_on_disk(dispatcher: Any, folder: Path) -> None:
    """Cache a function's machine code in ``folder``; if possible, so that damage is mended."""
    settings: Any = numba.config
    usual, settings.CACHE_DIR = settings.CACHE_DIR, str(folder)
    try:
        dispatcher.enable_caching()
        if TRUSTED:
            with suppress(*CHANGED):
                dispatcher._cache = _forgiving_cache(dispatcher.py_func)
    finally:
        settings.CACHE_DIR = usual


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
