"""How kernels are compiled, and where the machine code is kept.

With ``NUMBA_DISABLE_JIT=1`` every decorator here returns the function as it stands.
"""

import atexit
import hashlib
import logging
import os
import shutil
import sys
import tempfile
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from filelock import FileLock
from platformdirs import user_cache_dir

from pymc_sparsemix.numerics import numba_private
from pymc_sparsemix.numerics.lanes import WIDTH

Function = TypeVar("Function", bound=Callable[..., Any])

COMPILES = not numba.config.DISABLE_JIT

_log = logging.getLogger("pymc.sparsemix")


@cache
def cache_folder() -> Path | None:
    """Find a writable folder for compiled code, named after the package's source.

    Numba notices edits only to the file that defines a function, not to those whose functions and
    constants it compiles in. With the digest in the name, stale code cannot outlive an edit. The
    folder lies outside the package, which may be read-only. Numba tells processors apart, but not
    once ``NUMBA_CPU_NAME`` is set, so the digest also covers the width of a tile.
    """
    settings = (
        sys.version,
        numba.__version__,
        WIDTH,
        numba.config.BOUNDSCHECK,
        numba_private.TRUSTED,
    )
    digest = hashlib.sha256(repr(settings).encode())
    for path in sorted(Path(__file__).parent.parent.rglob("*.py")):
        digest.update(path.read_bytes())
    base = os.environ.get("NUMBA_CACHE_DIR") or user_cache_dir()
    folder = Path(base) / "pymc_sparsemix" / digest.hexdigest()[:16]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        return folder if _is_writable(folder) else _private_copy(folder)
    except OSError:
        return None


def _is_writable(folder: Path) -> bool:
    """Tell whether Numba could write everywhere in it, as it insists on even to read."""
    places = [
        folder,
        *(path for path in folder.iterdir() if path.is_dir() or path.suffix == ".lock"),
    ]
    return all(os.access(place, os.W_OK) for place in places)


def _private_copy(folder: Path) -> Path:
    """Copy a read-only cache, such as one in a container's image, for this process."""
    copy = Path(tempfile.mkdtemp(prefix="pymc_sparsemix-"))
    atexit.register(_remove, copy, os.getpid())
    for path in folder.glob("*/*.nb[ic]"):
        (copy / path.parent.name).mkdir(exist_ok=True)
        shutil.copyfile(path, copy / path.parent.name / path.name)
    return copy


def _remove(copy: Path, owner: int) -> None:
    if os.getpid() == owner:  # A forked worker shares it.
        shutil.rmtree(copy, ignore_errors=True)


def _cached(function: Function, **options: bool) -> Function:
    dispatcher = numba.njit(nogil=True, error_model="numpy", **options)(function)
    if COMPILES and (folder := cache_folder()):
        numba_private.keep_on_disk(dispatcher, folder)
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It is cached on disk and releases the GIL."""
    return _cached(function, **numba_private.options(no_cfunc_wrapper=True))


def subroutine(function: Function) -> Function:
    """Compile a large function that many kernels call, through a struct's field; see `pointer_to`.

    Numba would otherwise optimise it anew for each of its callers, and for each of theirs.
    """
    return _cached(function)


def _internal(function: Function, counts_references: bool, **options: Any) -> Function:
    options |= numba_private.options(
        no_cfunc_wrapper=True, no_cpython_wrapper=True, _nrt=counts_references
    )
    dispatcher = numba.njit(error_model="numpy", **options)(function)
    numba_private.ignore_literals(dispatcher)
    return cast(Function, dispatcher)


def helper(function: Function) -> Function:
    """Compile a function that only compiled code calls."""
    return _internal(function, True)


def leaf(function: Function) -> Function:
    """Like `helper`, but it counts no references, so it can neither allocate nor read a struct."""
    return _internal(function, False)


def inlined(function: Function) -> Function:
    """Like `leaf`, for the innermost loops."""
    return _internal(function, False, forceinline=True)


@cache
def _announce() -> None:
    _log.info("Compiling the sampler. This takes a minute or two, the first time only.")


def compile_for(function: Any, *arguments: Any) -> tuple[Any, ...]:
    """Compile or load a kernel for arguments like these, and return their types.

    Processes that need the same kernel take turns, so that one compiles and the others load it.
    """
    signature = tuple(map(numba.typeof, arguments))
    if signature not in function.signatures:
        folder = cache_folder()
        if folder is None or not any(folder.glob(f"*/*.{function.__name__}-*.nbi")):
            _announce()
        with FileLock(folder / f"{function.__name__}.lock") if folder else nullcontext():
            function.compile(signature)
    return signature


def compiled(function: Any, *arguments: Any) -> Callable[..., Any]:
    """Tie a kernel to its arguments, and compile it now."""
    if COMPILES:
        compile_for(function, *arguments)
    return partial(function, *arguments)


def pointer_to(function: Any, *arguments: Any) -> Any:
    """Give a `subroutine`, for arguments like these, as a value that a struct can hold."""
    if not COMPILES:
        return function
    signature = numba.types.void(*compile_for(function, *arguments))
    return numba.types.CompileResultWAP(function.get_compile_result(signature))
