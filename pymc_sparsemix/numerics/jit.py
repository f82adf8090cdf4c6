"""How kernels are compiled.

With ``NUMBA_DISABLE_JIT=1`` every decorator here returns the function as it stands.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import numba

from pymc_sparsemix.numerics import numba_private
from pymc_sparsemix.numerics.cache import Job, keep_on_disk

Function = TypeVar("Function", bound=Callable[..., Any])

COMPILES = not numba.config.DISABLE_JIT


def _compile(function: Function, finish: Callable[[Any], None], **options: Any) -> Function:
    dispatcher = numba.njit(error_model="numpy", **options)(function)
    if COMPILES:
        finish(dispatcher)
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It is cached on disk and releases the GIL."""
    return _compile(function, keep_on_disk, nogil=True, **numba_private.NOT_FROM_C)


def subroutine(function: Function) -> Function:
    """Compile a large function that many kernels call, through a struct's field; see `pointer_to`.

    Numba would otherwise optimise it anew for each of its callers, and for each of theirs.
    """
    return _compile(function, keep_on_disk, nogil=True)


def helper(function: Function) -> Function:
    """Compile a function that only compiled code calls."""
    return _compile(function, numba_private.ignore_literals, **numba_private.NOT_FROM_PYTHON)


def leaf(function: Function) -> Function:
    """Like `helper`, but it counts no references, so it can neither allocate nor read a struct."""
    return _compile(function, numba_private.ignore_literals, **numba_private.WITHOUT_REFERENCES)


def inlined(function: Function) -> Function:
    """Like `leaf`, for the innermost loops."""
    options = numba_private.WITHOUT_REFERENCES | {"forceinline": True}
    return _compile(function, numba_private.ignore_literals, **options)


def job_for(function: Any, *arguments: Any) -> Job:
    """Describe the compilation of a kernel for arguments like these."""
    return Job(function, tuple(map(numba.typeof, arguments)))


def compiled(function: Any, *arguments: Any) -> Callable[..., Any]:
    """Tie a kernel to its arguments, and compile it now."""
    if COMPILES:
        job_for(function, *arguments).run()
    return partial(function, *arguments)


def pointer_to(function: Any, *arguments: Any) -> Any:
    """Give a `subroutine`, for arguments like these, as a value that a struct can hold."""
    if not COMPILES:
        return function
    job = job_for(function, *arguments)
    job.run()
    result = function.get_compile_result(numba.types.void(*job.signature))
    return numba.types.CompileResultWAP(result)
