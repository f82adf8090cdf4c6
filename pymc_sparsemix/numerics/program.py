"""Call kernels one after another without returning to Python in between.

A program lists the addresses of kernels that are compiled already. So a sweep in any order
compiles nothing more, and it holds no lock that chains in other threads would wait for.
"""

import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from pymc_sparsemix.numerics import numba_private
from pymc_sparsemix.numerics.cache import compile_together
from pymc_sparsemix.numerics.jit import COMPILES, compiled, job_for, kernel
from pymc_sparsemix.numerics.linalg import Integers
from pymc_sparsemix.numerics.numba_private import call_address
from pymc_sparsemix.numerics.structs import Struct
from pymc_sparsemix.support.interrupts import answer

Call = Callable[[], Any]

_ALWAYS, _NO_SWITCH = -1, np.zeros(1, np.int64)
_SECONDS_AT_ONCE = 0.25


@kernel
def _execute(table: Integers, cases: Integers, switch: Integers, repeats: int) -> None:
    for _ in range(repeats):
        for i in range(len(table)):
            if cases[i] == _ALWAYS or cases[i] == switch[0]:
                call_address(table[i])


class _Bound(NamedTuple):
    """A kernel with its arguments. It runs always, or only while the switch shows its case."""

    function: Any
    arguments: tuple[Struct | int, ...]
    case: int = _ALWAYS

    def as_words(self) -> Integers:
        address = numba_private.function_address(*job_for(self.function, *self.arguments))
        given = [
            vars(each)["word"] if isinstance(each, Struct) else each for each in self.arguments
        ]
        return numba_private.words(address, given)

    def in_python(self, switch: Integers) -> Call:
        call = partial(self.function, *self.arguments)
        return call if self.case == _ALWAYS else partial(_call_if, switch, self.case, call)


class _InPieces:
    """Repeats compiled calls, and comes back to Python in time to answer Ctrl-C."""

    def __init__(self, execute: Callable[[int], None], calls: list[_Bound]) -> None:
        self.execute, self.at_once = execute, 1
        self.calls = calls  # The addresses alone would not keep the structs alive.

    def __call__(self, repeats: int) -> None:
        while repeats > 0:
            answer()
            piece, began = min(repeats, self.at_once), time.perf_counter()
            self.execute(piece)
            self.at_once = 1 + int(piece * _SECONDS_AT_ONCE / (time.perf_counter() - began + 1e-6))
            repeats -= piece


class Program:
    """Kernels that return nothing, each with its arguments: structs and whole numbers."""

    def __init__(self, calls: list[_Bound], switch: Integers = _NO_SWITCH) -> None:
        self.calls, self.switch = calls, switch

    @cached_property
    def repeat(self) -> Callable[[int], None]:
        """Run so many times over. Asking for this compiles the kernels."""
        if not COMPILES:
            return partial(_in_python, [call.in_python(self.switch) for call in self.calls])
        _compile([self])
        table = np.array([call.as_words() for call in self.calls])
        given = table, np.array([call.case for call in self.calls], np.int64), self.switch
        compiled(_execute, *given, 1)
        return _InPieces(partial(_execute, *given), self.calls)

    def __call__(self) -> None:
        """Run once."""
        self.repeat(1)


def _compile(calls: list[Call]) -> None:
    bound = [each for call in calls if isinstance(call, Program) for each in call.calls]
    compile_together(job_for(each.function, *each.arguments) for each in bound if COMPILES)


def _in_python(calls: list[Call], repeats: int) -> None:
    for _ in range(repeats):
        for call in calls:
            answer()
            call()


def bind(function: Any, *arguments: Struct | int) -> Program:
    """Tie a kernel to what it may touch. Nothing is compiled before it is needed."""
    return Program([_Bound(function, arguments)])


def bind_by_type(function: Any, *available: Struct | int) -> Program:
    """Like `bind`, with those of the ``available`` arguments that the kernel's signature names."""
    by_type = {type(argument): argument for argument in available}
    kinds = getattr(function, "py_func", function).__annotations__
    return bind(function, *(by_type[kind] for name, kind in kinds.items() if name != "return"))


def when(switch: Integers, case: int, calls: Iterable[Call]) -> list[Call]:
    """Make each of the calls only if, at its turn, ``switch[0]`` equals ``case``."""
    return [
        Program([each._replace(case=case) for each in call.calls], switch)
        if isinstance(call, Program)
        else partial(_call_if, switch, case, call)
        for call in calls
    ]


def _call_if(switch: Integers, case: int, call: Call) -> None:
    if switch[0] == case:
        call()


def _joined(programs: list[Program]) -> Program:
    switches = {id(each.switch): each.switch for each in programs if each.switch is not _NO_SWITCH}
    (switch,) = switches.values() or [_NO_SWITCH]  # A program can have only one.
    return Program([call for program in programs for call in program.calls], switch)


def compiled_now(calls: list[Call]) -> list[Call]:
    """Compile the programs among the calls, so that no worker has to."""
    _compile(calls)
    return [partial(call.repeat, 1) if isinstance(call, Program) else call for call in calls]


def fuse(calls: Iterable[Call]) -> Call:
    """Make one call of many, in which neighbouring programs are joined."""
    fused: list[Call] = []
    for is_program, run in groupby(calls, lambda call: isinstance(call, Program)):
        members: list[Any] = list(run)
        fused += [_joined(members)] if is_program else members
    return fused[0] if len(fused) == 1 else partial(_in_python, compiled_now(fused), 1)


def repeater(calls: Iterable[Call]) -> Callable[[int], None]:
    """Like `fuse`, for a call that says how often to run."""
    whole = fuse(calls)
    return whole.repeat if isinstance(whole, Program) else partial(_in_python, [whole])


def striped(calls_for: Callable[[int], list[Program]], n_stripes: int, threads: int) -> Call:
    """Make one call of those for every stripe."""
    threads = min(threads, n_stripes)
    shares = [
        fuse(call for stripe in range(first, n_stripes, threads) for call in calls_for(stripe))
        for first in range(threads)
    ]
    return shares[0] if threads == 1 else partial(_in_threads, compiled_now(shares))


def _in_threads(shares: list[Call]) -> None:
    # No thread outlives the pass, so the process stays safe to fork.
    with ThreadPoolExecutor(len(shares) - 1) as pool:
        jobs = [pool.submit(share) for share in shares[1:]]
        shares[0]()
        for job in jobs:
            job.result()
