"""Small bundles of arrays that Python and compiled code share, and that cost nothing to pass."""

import inspect
from typing import Any, Self

import numba
from numba import types
from numba.experimental import structref
from numba.extending import overload
from numpy.random import Generator

from pymc_sparsemix.numerics.jit import COMPILES, compiled, kernel


class Struct(structref.StructRefProxy):
    """Declare the fields by annotation, and give all of them by keyword.

    Fields are never assigned to, and arrays change in place. So a number that changes is an array
    of one entry. The exception is scratch space that Python does not read.
    """

    def __new__(cls, **fields: Any) -> Self:
        """Bundle the fields."""
        values = {name: fields.pop(name) for name in inspect.get_annotations(cls)}
        if fields:
            raise TypeError(f"{cls.__name__} has no field {', '.join(fields)}.")
        if COMPILES:
            kind = _StructType([(name, numba.typeof(value)) for name, value in values.items()])
            struct: Self = compiled(_assemble, kind, tuple(values.values()))()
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


@overload(_fill, strict=False)
def _(struct: Any, values: Any) -> Any:
    scope: dict[str, Any] = {}
    targets = ", ".join(f"struct.{name}" for name in struct.field_dict)
    exec(f"def fill(struct, values): {targets}, = values", scope)
    return scope["fill"]


@kernel
def _assemble(kind: Any, values: Any) -> Any:
    struct = structref.new(kind)
    _fill(struct, values)
    return struct


class Random(Struct):
    """A generator. Passed by itself, it would take longer to unpack than most kernels to run."""

    rng: Generator
