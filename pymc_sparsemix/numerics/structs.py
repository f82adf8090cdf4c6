"""Small bundles of arrays that Python and compiled code share, and that cost nothing to pass."""

import inspect
from typing import Any, NamedTuple, Self

import numba
import numpy as np
from numba import types
from numba.experimental import structref
from numba.extending import overload
from numpy.random import Generator

from pymc_sparsemix.numerics.jit import COMPILES, compiled, kernel
from pymc_sparsemix.numerics.lanes import padded
from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers
from pymc_sparsemix.numerics.numba_private import as_word

_DTYPES: dict[Any, type] = {Floats: np.float64, Integers: np.int64, Flags: np.bool_}


class _Room(NamedTuple):
    shape: tuple[int | str, ...]
    fill: float


def room(*shape: int | str, fill: float = 0) -> Any:
    """Let a struct make one of its arrays. A name such as "N" is a size that it will be given.

    "N padded" is that size in whole tiles.
    """
    return _Room(shape, fill)


def _length(axis: int | str, sizes: dict[str, Any]) -> int:
    if isinstance(axis, int):
        return axis
    name, _, is_padded = axis.partition(" ")
    return int(padded(sizes[name]) if is_padded else sizes[name])


def _array(kind: Any, wanted: _Room, sizes: dict[str, Any]) -> Any:
    shape = [_length(axis, sizes) for axis in wanted.shape]
    if wanted.fill:
        return np.full(shape, wanted.fill, _DTYPES[kind])
    return np.zeros(shape, _DTYPES[kind])  # Zeros that are never touched take no memory.


class Struct(structref.StructRefProxy):
    """Declare the fields by annotation. Give them by keyword, or else the sizes of their `room`.

    Fields are never assigned to, and arrays change in place. So a number that changes is an array
    of one entry. The exception is scratch space that Python does not read. In Python, ``word`` is
    the pointer by which a `Program` passes the struct.
    """

    def __new__(cls, **given: Any) -> Self:
        """Bundle the fields."""
        values = {
            name: given[name] if name in given else _array(kind, getattr(cls, name), given)
            for name, kind in inspect.get_annotations(cls).items()
        }
        if COMPILES:
            kind = _StructType([(name, numba.typeof(value)) for name, value in values.items()])
            struct: Self
            struct, values["word"] = compiled(_assemble, kind, tuple(values.values()))()
            struct.__class__ = cls
        else:
            struct = object.__new__(cls)
        struct.__dict__.update(values)
        return struct


class _Plain(Struct):
    """A struct as it leaves compiled code."""


@structref.register
class _StructType(types.StructRef):
    pass


structref.define_boxing(_StructType, _Plain)


def _fill(struct: Any, values: Any) -> None:
    """Assign the values to the fields in order; for compiled code only."""


@overload(_fill, strict=False, inline="always")
def _(struct: Any, values: Any) -> Any:
    scope: dict[str, Any] = {}
    targets = ", ".join(f"struct.{name}" for name in struct.field_dict)
    exec(f"def fill(struct, values): {targets}, = values", scope)
    return scope["fill"]


@kernel
def _assemble(kind: Any, values: Any) -> Any:
    struct = structref.new(kind)
    _fill(struct, values)
    return struct, as_word(struct)


class Random(Struct):
    """A generator. Passed by itself, it would take longer to unpack than most kernels to run."""

    rng: Generator
