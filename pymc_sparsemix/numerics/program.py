"""Call kernels one after another without returning to Python in between.

A program lists the addresses of kernels that are compiled already. So a sweep in any order
compiles nothing more, and it holds no lock that chains in other threads would wait for. Where
addresses cannot be had, Python makes the same calls.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cached_property, partial
from itertools import groupby
from typing import Any

import numpy as np

from pymc_sparsemix.numerics import numba_private
from pymc_sparsemix.numerics.jit import compile_for, entry_point, kernel
from pymc_sparsemix.numerics.linalg import Integers
from pymc_sparsemix.numerics.numba_private import as_word, call_address
from pymc_sparsemix.numerics.structs import Struct

Call = Callable[[], Any]


@kernel
def _word_of(struct: Struct) -> int:
    return as_word(struct)  # type: ignore[no-any-return]


@kernel
def _execute(lines: Integers, repeats: int) -> None:
    for _ in range(repeats):
        for i in range(len(lines)):
            call_address(lines[i])


def _word(argument: Struct | int) -> int:
    if not isinstance(argument, Struct):
        return argument
    if "_word" not in vars(argument):
        argument.__dict__["_word"] = entry_point(_word_of, argument)(argument)
    return int(vars(argument)["_word"])


class Program:
    """Kernels that return nothing, each with its arguments: structs and whole numbers."""

    def __init__(self, calls: list[tuple[Any, ...]]) -> None:
        self.calls = calls

    @cached_property
    def repeat(self) -> Callable[[int], None]:
        """Run so many times over. Asking for this compiles the kernels."""
        if numba_private.TRUSTED:
            with suppress(*numba_private.CHANGED):
                lines = np.array([self._line(*call) for call in self.calls])
                run: Any = partial(entry_point(_execute, lines, 1), lines)
                run.calls = self.calls  # The addresses alone would not keep the structs alive.
                return run  # type: ignore[no-any-return]
        return partial(_in_python, [partial(entry_point(*call), *call[1:]) for call in self.calls])

    @staticmethod
    def _line(function: Any, *arguments: Any) -> Any:
        address = numba_private.function_address(function, compile_for(function, *arguments))
        return numba_private.words(address, [_word(argument) for argument in arguments])

    def __call__(self) -> None:
        """Run once."""
        self.repeat(1)


def _in_python(calls: list[Call], repeats: int) -> None:
    for _ in range(repeats):
        for call in calls:
            call()


def bind(function: Any, *arguments: Struct | int) -> Program:
    """Tie a kernel to what it may touch. Nothing is compiled before it is needed."""
    return Program([(function, *arguments)])


def bind_by_type(function: Any, *available: Struct | int) -> Program:
    """Like `bind`, with those of the ``available`` arguments that the kernel's signature names."""
    by_type = {type(argument): argument for argument in available}
    kinds = getattr(function, "py_func", function).__annotations__
    return bind(function, *(by_type[kind] for name, kind in kinds.items() if name != "return"))


def compiled_now(calls: list[Call]) -> list[Call]:
    """Compile the programs among the calls, so that no worker has to."""
    return [partial(call.repeat, 1) if isinstance(call, Program) else call for call in calls]


def fuse(calls: Iterable[Call]) -> Call:
    """Make one call of many, in which neighbouring programs are joined."""
    fused: list[Call] = []
    for compiled, run in groupby(calls, lambda call: isinstance(call, Program)):
        members: list[Any] = list(run)
        fused += [Program([call for p in members for call in p.calls])] if compiled else members
    return fused[0] if len(fused) == 1 else partial(_in_python, compiled_now(fused), 1)


def repeater(calls: Iterable[Call]) -> Callable[[int], None]:
    """Like `fuse`, for a call that says how often to run."""
    whole = fuse(calls)
    return whole.repeat if isinstance(whole, Program) else partial(_in_python, [whole])
