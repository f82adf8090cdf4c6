"""The size of a tile of rows, and the stream of uniforms that goes with it."""

from llvmlite import binding
from numba.extending import register_jitable

# Four registers: enough to hide each other's latency, and few enough for three vectors to fit.
WIDTH = 32 if binding.get_host_cpu_features().get("avx512f") else 16

# SplitMix64: the stride of its counter, and the shifts and factors that mix it.
STRIDE = 0x9E3779B97F4A7C15
MIXING = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))


@register_jitable
def padded(n: int) -> int:
    """Round a number of rows up to whole tiles."""
    return (n + WIDTH - 1) // WIDTH * WIDTH
