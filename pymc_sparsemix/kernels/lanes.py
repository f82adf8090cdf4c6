"""A vector of `WIDTH` doubles that lives in registers, for kernels that treat rows in tiles.

Numba vectorises only innermost loops, and ours run over features, whose number is not known at
compile time. With an explicit vector type those loops stay as they are and each operation
serves a whole tile of rows. LLVM maps it to whatever the processor has (AVX-512, AVX2, NEON).
Vectors support ``+``, ``-`` and ``*``; everything here works in compiled code only.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model
from numpy.polynomial import Chebyshev, Polynomial

from pymc_sparsemix.kernels.jit import inlined

WIDTH = 32  # Several registers wide, so that independent operations hide each other's latency.

Lanes = Any
_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)


class _LanesType(types.Type):
    pass


_LANES = _LanesType("Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


def padded(n: int) -> int:
    """Round a number of rows up to whole tiles."""
    return -(-n // WIDTH) * WIDTH


def _shuffle(builder: Any, vector: Any, picks: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(picks)), picks)
    return builder.shuffle_vector(vector, vector, mask)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = signature.args[0]
    matrix = context.make_array(kind)(context, builder, arguments[0])
    index = [context.cast(builder, arguments[i], signature.args[i], types.intp) for i in (1, 2)]
    first = cgutils.get_item_pointer(context, builder, kind, matrix, index)
    return builder.bitcast(first, _DOUBLES.as_pointer())


@intrinsic
def load(_: Any, matrix: Any, line: Any, start: Any) -> Any:
    """Read ``matrix[line, start : start + WIDTH]`` of a C-ordered matrix."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _LANES(matrix, line, start), emit


@intrinsic
def store(_: Any, matrix: Any, line: Any, start: Any, vector: Any) -> Any:
    """Write ``matrix[line, start : start + WIDTH]`` of a C-ordered matrix."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[3], _address(context, builder, signature, arguments), align=8)

    return types.void(matrix, line, start, vector), emit


@intrinsic
def spread(_: Any, value: Any) -> Any:
    """Put one number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_DOUBLES(None), arguments[0], ir.IntType(32)(0))
        return _shuffle(builder, first, [0] * WIDTH)

    return _LANES(types.float64), emit


def _lanewise(operation: Callable[[Any, Any, Any], Any]) -> Any:
    def define(_: Any, a: Any, b: Any) -> Any:
        return _LANES(a, b), lambda context, builder, signature, pair: operation(builder, *pair)

    return intrinsic(define)


def _across(operation: Callable[[Any, Any, Any], Any]) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, half = arguments[0], WIDTH // 2
        while half:
            low = _shuffle(builder, vector, list(range(half)))
            high = _shuffle(builder, vector, list(range(half, 2 * half)))
            vector, half = operation(builder, low, high), half // 2
        return builder.extract_element(vector, ir.IntType(32)(0))

    return intrinsic(lambda _, vector: (types.float64(vector), emit))


def _pick(comparison: str) -> Callable[[Any, Any, Any], Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(comparison, a, b), a, b)


def _is_below(builder: Any, a: Any, b: Any) -> Any:
    ones, zeros = _DOUBLES([1.0] * WIDTH), _DOUBLES([0.0] * WIDTH)
    return builder.select(builder.fcmp_ordered("<", a, b), ones, zeros)


def _shift_exponent(builder: Any, vector: Any, power: Any) -> Any:
    bits = builder.shl(builder.bitcast(power, _INTEGERS), _INTEGERS([52] * WIDTH))
    return builder.bitcast(builder.add(builder.bitcast(vector, _INTEGERS), bits), _DOUBLES)


maximum = _lanewise(_pick(">"))
is_below = _lanewise(_is_below)
total = _across(lambda to, a, b: to.fadd(a, b))
smallest = _across(_pick("<"))
largest = _across(_pick(">"))
_times_power_of_two = _lanewise(_shift_exponent)


def _define_operator(symbol: Any, instruction: str) -> None:
    # "contract" allows fused multiply-add and no other change to the arithmetic.
    apply = _lanewise(lambda to, a, b: getattr(to, instruction)(a, b, flags=["contract"]))

    @overload(symbol, strict=False, jit_options={"forceinline": True})
    def _(a: Any, b: Any) -> Any:
        return (lambda a, b: apply(a, b)) if a == b == _LANES else None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")

_ROUNDER = 1.5 * 2.0**52  # Adding it leaves the nearest integer in the lowest bits.
# 2^x on [-1/2, 1/2]: a long Taylor series, economised through Chebyshev's polynomials.
_TAYLOR = Polynomial([math.log(2) ** n / math.factorial(n) for n in range(20)])
_SERIES = tuple(
    _TAYLOR.convert([-0.5, 0.5], Chebyshev).cutdeg(10).convert(kind=Polynomial).coef[::-1].tolist()
)


@inlined
def exp(x: Lanes) -> Lanes:
    """Exponentiate numbers up to 0, as precisely as they are given. Below -700 counts as -700."""
    x = maximum(x, spread(-700.0))
    shifted = x * spread(1 / math.log(2.0)) + spread(_ROUNDER)
    rest = x * spread(1 / math.log(2.0)) - (shifted - spread(_ROUNDER))
    series = spread(_SERIES[0])
    for n in range(1, len(_SERIES)):
        series = series * rest + spread(_SERIES[n])
    return _times_power_of_two(series, shifted)
