"""Where the kernels' machine code is kept, and how several processes fill that folder."""

import hashlib
import importlib
import logging
import os
import pickle
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import numba
from filelock import FileLock, Timeout
from numba.core import event
from platformdirs import user_cache_dir

from pymc_sparsemix.numerics.lanes import WIDTH

PACKAGE = Path(__file__).parents[1]
_COMPILED = re.compile(rb"\n@(kernel|subroutine|helper|leaf|inlined)|\(Struct\):")
_KERNELS_PER_WORKER = 6  # With fewer, a new process would hardly be ready in time.

_MODULES_WITH_KERNELS: set[str] = set()
_log = logging.getLogger("pymc.sparsemix")


def compiled_sources() -> list[Path]:
    """List the files that hold compiled code. A test shows that it reads no other's constants."""
    paths = sorted(PACKAGE.rglob("*.py"))
    return [
        p for p in paths if PACKAGE / "numerics" in p.parents or _COMPILED.search(p.read_bytes())
    ]


@cache
def cache_folder() -> Path:
    """Name a folder after those files, so that stale code cannot outlive an edit.

    Numba itself notices edits only to the file that defines a function, not to those whose code
    and constants it compiles in. It tells processors apart, but not once ``NUMBA_CPU_NAME`` is set,
    so the name also covers the width of a tile.
    """
    settings = sys.version, numba.__version__, WIDTH, numba.config.BOUNDSCHECK
    digest = hashlib.sha256(repr(settings).encode())
    for path in compiled_sources():
        digest.update(path.read_bytes())
    base = os.environ.get("NUMBA_CACHE_DIR") or user_cache_dir()
    folder = Path(base) / "pymc_sparsemix" / digest.hexdigest()[:16]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        folder.touch()  # Numba insists on writing, even to read.
    except OSError as error:
        raise OSError(
            f"The compiled sampler is kept in {folder}, which cannot be written. Set the "
            "environment variable NUMBA_CACHE_DIR to a folder that can."
        ) from error
    return folder


def keep_on_disk(dispatcher: Any) -> None:
    """Cache a function's machine code in that folder."""
    settings: Any = numba.config
    usual, settings.CACHE_DIR = settings.CACHE_DIR, str(cache_folder())
    dispatcher.enable_caching()
    settings.CACHE_DIR = usual
    _MODULES_WITH_KERNELS.add(dispatcher.__module__)
    dispatcher.compile = partial(_unless_damaged, dispatcher.compile)


def _unless_damaged(load_or_compile: Callable[[Any], Any], signature: Any) -> Any:
    try:
        return load_or_compile(signature)
    except (EOFError, pickle.UnpicklingError) as error:
        raise OSError(f"The compiled sampler is damaged. Delete {cache_folder()}.") from error


class _Announcer(event.Listener):
    """Numba calls it when it compiles a function, and not when it loads one."""

    def on_start(self, compilation: Any) -> None:
        if (module := compilation.data["dispatcher"].__module__) in _MODULES_WITH_KERNELS:
            _announce(module.rpartition(".")[0].replace(".", "/"))

    def on_end(self, _: Any) -> None:
        pass


@cache
def _announce(folder: str) -> None:
    _log.info(f"Compiling kernels of {folder}, which later runs load from disk.")


event.register("numba:compile", _Announcer())


class Job(NamedTuple):
    """A kernel, and the types of its arguments."""

    kernel: Any
    signature: tuple[Any, ...]

    @property
    def is_on_disk(self) -> bool:
        """Whether the kernel has been compiled before, for any types."""
        name = f"{self.kernel.__module__.rpartition('.')[2]}.{self.kernel.__name__}"
        return any(Path(self.kernel.stats.cache_path).glob(f"{name}-*.nbi"))

    def run(self, timeout: float = -1) -> None:
        """Compile or load it. Processes take turns, so that one compiles and the others load."""
        if self.signature not in self.kernel.signatures:
            name = f"{self.kernel.__module__}.{self.kernel.__name__}.lock"
            with FileLock(cache_folder() / name, timeout):
                self.kernel.compile(self.signature)


def compile_together(jobs: Iterable[Job]) -> None:
    """Share out the kernels that were never compiled. Numba would use only one core."""
    loose = [job for job in dict.fromkeys(jobs) if job.signature not in job.kernel.signatures]
    new = [job for job in loose if not job.is_on_disk]
    n = min(numba.config.NUMBA_NUM_THREADS - 1, len(new) // _KERNELS_PER_WORKER)
    # Neighbours share functions, which each process compiles anew. So the workers start far apart,
    # and go backwards, towards this process.
    ends = [len(new) * (1 + i) // n for i in range(n)]
    workers = [_start_worker([*new[end:], *new[:end]][::-1]) for end in ends]
    try:
        _take_turns(new)
        for job in loose:
            job.run()
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()


def _take_turns(jobs: Iterable[Job]) -> None:
    """Compile those that no other process has begun."""
    for job in jobs:
        with suppress(Timeout):
            if not job.is_on_disk:
                job.run(timeout=0)


def _start_worker(jobs: list[Job]) -> subprocess.Popen[bytes]:
    ours = [job for job in jobs if job.kernel.__module__.startswith(f"{PACKAGE.name}.")]
    command = [sys.executable, "-P", "-c", f"import {__name__} as cache; cache._work()"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    named = [(job.kernel.__module__, job.kernel.__name__, job.signature) for job in ours]
    with tempfile.TemporaryFile() as file:
        cloudpickle.dump(named, file)  # Some types hold a prototype of ctypes, which has no name.
        file.seek(0)
        return subprocess.Popen(command, stdin=file, stderr=subprocess.DEVNULL, env=environment)


def _work() -> None:
    _take_turns(
        Job(getattr(importlib.import_module(module), name), signature)
        for module, name, signature in pickle.load(sys.stdin.buffer)
    )
