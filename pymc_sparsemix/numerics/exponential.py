"""The exponential of a vector of `lanes`, exact or rough and quick, and its logarithm."""

import math
from collections.abc import Callable

from numpy.polynomial import Chebyshev, Polynomial

from pymc_sparsemix.numerics.jit import inlined
from pymc_sparsemix.numerics.lanes import (
    Lanes,
    binary_exponent,
    maximum,
    spread,
    spread_like,
    times_power_of_two,
)

_TAYLOR = Polynomial([math.log(2) ** n / math.factorial(n) for n in range(20)])  # of 2^x


def _exponential(degree: int, digits: int, limit: float) -> Callable[[Lanes], Lanes]:
    """Make a version for numbers up to ``limit``. Anything below -``limit`` counts as that."""
    # Chebyshev's polynomials economise the series on [-1/2, 1/2].
    short = _TAYLOR.convert([-0.5, 0.5], Chebyshev).cutdeg(degree).convert(kind=Polynomial)
    coefficients = tuple(short.coef[::-1].tolist())
    rounder = 1.5 * 2.0**digits  # Adding it leaves the nearest integer in the lowest bits.

    def exponentiate(x: Lanes) -> Lanes:
        power = maximum(x, spread_like(x, -limit)) * spread_like(x, 1 / math.log(2.0))
        shifted = power + spread_like(x, rounder)
        rest = power - (shifted - spread_like(x, rounder))
        series = spread_like(x, coefficients[0])
        for n in range(1, degree + 1):
            series = series * rest + spread_like(x, coefficients[n])
        return times_power_of_two(series, shifted)

    return inlined(exponentiate)


ROUGH_LIMIT, ROUGH_ERROR = 80.0, 1.5e-5  # The error is relative.

exp, rough_exp = _exponential(10, 52, 700.0), _exponential(4, 23, ROUGH_LIMIT)


@inlined
def log(x: Lanes) -> Lanes:
    """Take the logarithm of positive, finite doubles, by the series of artanh."""
    power = binary_exponent(x * spread(math.sqrt(2.0)))
    near_one = times_power_of_two(x, spread(1.5 * 2.0**52) - power)
    ratio = (near_one - spread(1.0)) / (near_one + spread(1.0))
    square, series = ratio * ratio, spread(2 / 19)
    for n in range(9):
        series = series * square + spread(2 / (17 - 2 * n))
    return power * spread(math.log(2.0)) + ratio * series
