"""How kernels are compiled, and where the machine code is kept."""

import hashlib
import logging
import os
import sys
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from filelock import FileLock
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.environment import Environment
from numba.core.runtime import rtsys
from numba.core.types import unliteral
from platformdirs import user_cache_dir

from pymc_sparsemix.kernels.lanes import WIDTH

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}

_log = logging.getLogger("pymc.sparsemix")


@cache
def cache_folder() -> Path | None:
    """Find a writable folder for compiled code, named after the source of all kernels.

    Numba notices edits only to the file that defines a function, not to the files it calls.
    With the digest in the name, stale code cannot outlive an upgrade. The folder lies outside
    the package, which may be read-only. Numba tells processors apart, but not once
    ``NUMBA_CPU_NAME`` is set, so the digest also covers the width of a tile.
    """
    digest = hashlib.sha256(
        f"{sys.version} {numba.__version__} {WIDTH} {numba.config.BOUNDSCHECK}".encode()
    )
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    base = os.environ.get("NUMBA_CACHE_DIR") or user_cache_dir()
    folder = Path(base) / "pymc_sparsemix" / digest.hexdigest()[:16]
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK) else None


class _LeanFormat(CompileResultCacheImpl):
    def reduce(self, cres: Any) -> tuple[Any, ...]:
        """Leave out the callees' Python environments, which only code that touches objects reads.

        To restore them, Numba would import the module of every NumPy function that a kernel uses.
        """

        def is_environments(part: Any) -> bool:
            return isinstance(part, tuple) and all(isinstance(item, Environment) for item in part)

        return tuple(() if is_environments(part) else part for part in super().reduce(cres))


class _Cache(FunctionCache):
    """Numba's cache, in a folder of our choice, and quicker to load."""

    _impl_class = _LeanFormat

    def __init__(self, function: Any, folder: Path) -> None:
        settings: Any = numba.config
        usual, settings.CACHE_DIR = settings.CACHE_DIR, str(folder)
        try:
            super().__init__(function)
        finally:
            settings.CACHE_DIR = usual

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Start only Numba's allocator. It would set up its whole compiler, and import SciPy."""
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It is cached on disk and releases the GIL."""
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    if folder := cache_folder():
        dispatcher._cache = _Cache(function, folder)
    return cast(Function, dispatcher)


def _internal(function: Function, **options: Any) -> Function:
    dispatcher = numba.njit(no_cpython_wrapper=True, **_OPTIONS, **options)(function)
    # Numba would compile a copy for every constant that a caller passes.
    resolve = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: resolve(tuple(map(unliteral, args)), kws)
    return cast(Function, dispatcher)


def helper(function: Function) -> Function:
    """Compile a function that only compiled code calls."""
    return _internal(function, _nrt=True)


def pasted(function: Function) -> Function:
    """Like `helper`, for a large function with one caller. Apart, it would be compiled twice."""
    return _internal(function, _nrt=True, inline="always")


def leaf(function: Function) -> Function:
    """Like `helper`, but it counts no references, so it can neither allocate nor read a state."""
    return _internal(function, _nrt=False)


def inlined(function: Function) -> Function:
    """Like `leaf`, for the innermost loops."""
    return _internal(function, _nrt=False, forceinline=True)


_announced = False


def compiled(function: Any, *arguments: Any) -> Any:
    """Compile or load a kernel for arguments like these.

    Processes that start together take turns, so that one compiles and the others load its result.
    """
    global _announced
    signature = tuple(numba.typeof(argument) for argument in arguments)
    if signature not in function.overloads:
        folder = cache_folder()
        on_disk = folder is not None and any(folder.glob(f"*/*.{function.__name__}-*.nbi"))
        if not on_disk and not _announced:
            _log.info("Compiling the sampler. This takes up to a minute, the first time only.")
            _announced = True
        with FileLock(folder / "lock") if folder else nullcontext():
            function.compile(signature)
    return function.overloads[signature]


def entry_point(function: Any, *arguments: Any) -> Callable[..., Any]:
    """Return a kernel without its dispatcher, whose type checks cost more than a small kernel."""
    return cast(Callable[..., Any], compiled(function, *arguments).entry_point)
