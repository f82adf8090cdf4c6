"""The operations of `in_llvm` on arrays, for stepping through kernels in a debugger."""

from typing import Any

import numpy as np

from pymc_sparsemix.numerics.lanes.tiles import MIXING, STRIDE, WIDTH

square_root, total, maximum, minimum = np.sqrt, np.sum, np.fmax, np.fmin


def load(matrix: Any, row: int, start: int) -> Any:
    return matrix[row, start : start + WIDTH].copy()


def gather(matrix: Any, row: int, first: int, lists: Any, which: int, start: int) -> Any:
    return matrix[row, first + load(lists, which, start)]


def store(matrix: Any, row: int, start: int, vector: Any) -> None:
    matrix[row, start : start + WIDTH] = vector


def store_labels(labels: Any, start: int, vector: Any, held: Any) -> None:
    tile = slice(start, start + WIDTH)
    labels[tile] = np.where(held[tile], labels[tile], vector)


def spread(value: float) -> Any:
    return np.full(WIDTH, value, np.float64)


def spread_like(vector: Any, value: float) -> Any:
    return np.full_like(vector, value)


def spread_entry(matrix: Any, row: int, place: int) -> Any:
    return np.full(WIDTH, matrix[row, place])


def narrow(vector: Any) -> Any:
    return vector.astype(np.float32)


def binary_exponent(vector: Any) -> Any:
    return np.frexp(vector)[1] - 1.0


def uniforms(key: Any, start: int) -> Any:
    z = key + np.arange(start, start + WIDTH, dtype=np.uint64) * STRIDE
    for shift, factor in MIXING:
        z = (z ^ (z >> shift)) * factor
    return ((z >> 12) + 0.5) * 2.0**-52


def where_below(a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return np.where(a < b, then, otherwise)


def any_below(a: Any, b: Any) -> bool:
    return bool((a < b).any())


def distance(a: Any, b: Any) -> Any:
    return np.abs(a - b)


def times_power_of_two(vector: Any, power: Any) -> Any:
    return np.ldexp(vector, power.view(f"i{power.itemsize}").astype(np.int16))
