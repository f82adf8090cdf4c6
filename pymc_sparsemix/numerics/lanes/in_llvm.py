"""The vectors as a type of the compiler."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from pymc_sparsemix.numerics.lanes.tiles import MIXING, STRIDE, WIDTH


class _LanesType(types.Type):
    def __init__(self, dtype: Any) -> None:
        super().__init__(f"Lanes{dtype.bitwidth}")
        self.dtype = dtype


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, WIDTH))


_DOUBLES, _SINGLES = _LanesType(types.float64), _LanesType(types.float32)


def _integers(bits: int, value: int = 0) -> Any:
    return ir.VectorType(ir.IntType(bits), WIDTH)([value] * WIDTH)


def _as_integers(builder: Any, vector: Any) -> tuple[Any, int]:
    bits = 64 if vector.type.element == ir.DoubleType() else 32
    return builder.bitcast(vector, _integers(bits).type), bits


def _shuffle(builder: Any, vector: Any, picks: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(picks)), picks)
    return builder.shuffle_vector(vector, vector, mask)


def _splat(builder: Any, number: Any) -> Any:
    vector = ir.VectorType(number.type, WIDTH)(None)
    return _shuffle(builder, builder.insert_element(vector, number, ir.IntType(32)(0)), [0] * WIDTH)


def _entry(context: Any, builder: Any, kinds: Any, arguments: Any) -> Any:
    """Point into the array that the arguments begin with, at the indices that follow it."""
    array = context.make_array(kinds[0])(context, builder, arguments[0])
    places = range(1, 1 + kinds[0].ndim)
    index = [context.cast(builder, arguments[i], kinds[i], types.intp) for i in places]
    return cgutils.get_item_pointer(context, builder, kinds[0], array, index)


def _tile(context: Any, builder: Any, kinds: Any, arguments: Any) -> Any:
    vector = ir.VectorType(context.get_data_type(kinds[0].dtype), WIDTH)
    return builder.bitcast(_entry(context, builder, kinds, arguments), vector.as_pointer())


@intrinsic
def load(_: Any, matrix: Any, row: Any, start: Any) -> Any:
    """Read ``matrix[row, start : start + WIDTH]`` of a C-ordered matrix."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_tile(context, builder, signature.args, arguments), align=4)

    return _LanesType(matrix.dtype)(matrix, row, start), emit


@intrinsic
def gather(_: Any, matrix: Any, row: Any, first: Any, lists: Any, which: Any, start: Any) -> Any:
    """Read ``matrix[row, first + lists[which, start : start + WIDTH]]``, for unsigned lists."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = _entry(context, builder, signature.args, arguments)
        offsets = _entry(context, builder, signature.args[3:], arguments[3:])
        vector = context.get_value_type(_DOUBLES)(None)
        for lane in map(ir.IntType(32), range(WIDTH)):  # Quicker than most processors' own gather.
            offset = builder.zext(builder.load(builder.gep(offsets, [lane])), ir.IntType(64))
            value = builder.load(builder.gep(values, [offset]))
            vector = builder.insert_element(vector, value, lane)
        return vector

    return _DOUBLES(matrix, row, first, lists, which, start), emit


@intrinsic
def store(_: Any, matrix: Any, row: Any, start: Any, vector: Any) -> Any:
    """Write ``matrix[row, start : start + WIDTH]`` of a C-ordered matrix."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[3], _tile(context, builder, signature.args, arguments), align=4)

    return types.void(matrix, row, start, vector), emit


@intrinsic
def store_labels(_: Any, labels: Any, start: Any, vector: Any, held: Any) -> Any:
    """Write whole numbers to the int16 ``labels[start : start + WIDTH]``, except where ``held``."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target = _tile(context, builder, signature.args, arguments)
        flags = _tile(context, builder, (held, start), (arguments[3], arguments[1]))
        skipped = builder.icmp_signed("!=", builder.load(flags, align=1), _integers(8))
        new = builder.trunc(builder.fptosi(arguments[2], _integers(32).type), _integers(16).type)
        builder.store(builder.select(skipped, builder.load(target, align=2), new), target, align=2)

    return types.void(labels, start, vector, held), emit


@intrinsic
def spread(_: Any, value: Any) -> Any:
    """Put one double in every lane."""
    return _DOUBLES(types.float64), lambda context, builder, signature, one: _splat(builder, *one)


@intrinsic
def spread_like(_: Any, vector: Any, value: Any) -> Any:
    """Put one number in every lane of a vector of the same kind."""
    return vector(vector, vector.dtype), lambda context, to, signature, pair: _splat(to, pair[1])


@intrinsic
def spread_entry(_: Any, matrix: Any, row: Any, place: Any) -> Any:
    """Compute ``spread(matrix[row, place])`` without Numba's test for negative indices."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _splat(builder, builder.load(_entry(context, builder, signature.args, arguments)))

    return _LanesType(matrix.dtype)(matrix, row, place), emit


@intrinsic
def narrow(_: Any, vector: Any) -> Any:
    """Round doubles to singles, of which a register holds twice as many."""
    singles = ir.VectorType(ir.FloatType(), WIDTH)
    return _SINGLES(vector), lambda context, builder, signature, one: builder.fptrunc(*one, singles)


@intrinsic
def square_root(_: Any, vector: Any) -> Any:
    """Take the square root of each lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, name = arguments[0].type, f"llvm.sqrt.v{WIDTH}f{vector.dtype.bitwidth}"
        root = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), name)
        return builder.call(root, arguments)

    return vector(vector), emit


@intrinsic
def binary_exponent(_: Any, vector: Any) -> Any:
    """Find the floor of the binary logarithm of positive doubles."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        biased = builder.lshr(_as_integers(builder, arguments[0])[0], _integers(64, 52))
        doubles = arguments[0].type  # Written into the lowest bits of 2^52, it becomes a double.
        shifted = builder.bitcast(builder.or_(biased, _integers(64, 0x433 << 52)), doubles)
        return builder.fsub(shifted, doubles([2.0**52 + 1023] * WIDTH))

    return _DOUBLES(vector), emit


@intrinsic
def uniforms(_: Any, key: Any, start: Any) -> Any:
    """Take the SplitMix64 stream ``key`` from position ``start`` on, as variates inside (0, 1).

    Any thread can compute any position, so the draws do not depend on who visits which rows.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        doubles = context.get_value_type(_DOUBLES)
        first = builder.add(arguments[0], builder.mul(arguments[1], ir.IntType(64)(STRIDE)))
        steps = _integers(64).type([lane * STRIDE % 2**64 for lane in range(WIDTH)])
        z = builder.add(_splat(builder, first), steps)
        for shift, factor in MIXING:
            z = builder.xor(z, builder.lshr(z, _integers(64, shift)))
            z = builder.mul(z, _integers(64, factor))
        one_to_two = builder.or_(builder.lshr(z, _integers(64, 12)), _integers(64, 0x3FF << 52))
        return builder.fsub(builder.bitcast(one_to_two, doubles), doubles([1 - 2.0**-53] * WIDTH))

    return _DOUBLES(types.uint64, types.int64), emit


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """Add up the lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums, half = arguments[0], WIDTH // 2
        while half:
            low = _shuffle(builder, sums, list(range(half)))
            high = _shuffle(builder, sums, list(range(half, 2 * half)))
            sums, half = builder.fadd(low, high), half // 2
        return builder.extract_element(sums, ir.IntType(32)(0))

    return vector.dtype(vector), emit


@intrinsic
def where_below(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Compute ``then if a < b else otherwise`` in each lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *arguments[:2]), *arguments[2:])

    return then(a, b, then, otherwise), emit


@intrinsic
def any_below(_: Any, a: Any, b: Any) -> Any:
    """Tell whether ``a < b`` in any lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", *arguments), ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(a, b), emit


def _lanewise(operation: Callable[[Any, Any, Any], Any]) -> Any:
    def define(_: Any, a: Any, b: Any) -> Any:
        return a(a, b), lambda context, builder, signature, pair: operation(builder, *pair)

    return intrinsic(define)


def _pick(comparison: str) -> Callable[[Any, Any, Any], Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(comparison, a, b), a, b)


def _distance(builder: Any, a: Any, b: Any) -> Any:
    difference, bits = _as_integers(builder, builder.fsub(a, b))
    return builder.bitcast(builder.and_(difference, _integers(bits, 2 ** (bits - 1) - 1)), a.type)


def _shift_exponent(builder: Any, vector: Any, power: Any) -> Any:
    """Multiply by 2 to the integer in the lowest bits of ``power``."""
    (raw, bits), (lowest, _) = _as_integers(builder, vector), _as_integers(builder, power)
    exponent = builder.shl(lowest, _integers(bits, 52 if bits == 64 else 23))
    return builder.bitcast(builder.add(raw, exponent), vector.type)


maximum, minimum = _lanewise(_pick(">")), _lanewise(_pick("<"))
distance, times_power_of_two = _lanewise(_distance), _lanewise(_shift_exponent)


def _define_operator(symbol: Any, instruction: str) -> None:
    # "contract" allows fused multiply-add and no other change to the arithmetic.
    apply = _lanewise(lambda to, a, b: getattr(to, instruction)(a, b, flags=["contract"]))

    @overload(symbol, strict=False, jit_options={"forceinline": True})
    def _(a: Any, b: Any) -> Any:
        return (lambda a, b: apply(a, b)) if isinstance(a, _LanesType) and a == b else None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
