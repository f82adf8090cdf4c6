"""Random variates and special functions that NumPy's generator lacks."""

import math
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from pymc_sparsemix.numerics.exponential import exp, log
from pymc_sparsemix.numerics.jit import helper, leaf
from pymc_sparsemix.numerics.lanes import WIDTH, spread, store, uniforms
from pymc_sparsemix.numerics.linalg import Floats, Integers, reverse_cholesky

_BATCH = 4 * WIDTH  # candidates of `fill_gamma`


@leaf
def log_uniform(rng: Generator) -> float:
    """Draw the logarithm of a uniform variate. It is never infinite."""
    return math.log(1.0 - rng.random())


@leaf
def pick(rng: Generator, n: int) -> int:
    """Draw one of 0, ..., n - 1."""
    return min(int(rng.random() * n), n - 1)


@leaf
def stream_key(rng: Generator) -> np.uint64:
    """Draw the key of a stream of `lanes.uniforms`."""
    high, low = np.uint64(rng.random() * 2.0**32), np.uint64(rng.random() * 2.0**32)
    return (high << np.uint64(32)) | low


@leaf
def shuffle(rng: Generator, items: Integers, first: int) -> None:
    """Put ``items[first:]`` in random order."""
    for i in range(len(items) - 1, first, -1):
        j = first + pick(rng, i - first + 1)
        items[i], items[j] = items[j], items[i]


@leaf
def categorical(rng: Generator, scores: Floats) -> int:
    """Draw an index with probability proportional to ``exp(scores)``, which replaces them."""
    best, mass = -np.inf, 0.0
    for score in scores:
        best = max(best, score)
    for k in range(len(scores)):
        scores[k] = math.exp(scores[k] - best) if scores[k] > best - 50 else 0.0
        mass += scores[k]
    target, chosen = rng.random() * mass, 0
    for k in range(len(scores)):
        if scores[k] > 0 and target >= 0:
            target, chosen = target - scores[k], k
    return chosen


@leaf
def logistic(rng: Generator) -> float:
    """Draw a standard logistic variate."""
    return math.log(rng.standard_exponential() / rng.standard_exponential())


@helper
def normals(rng: Generator, n_lines: int, n: int) -> Floats:
    """Draw a matrix of standard normal variates."""
    result = np.empty((n_lines, n))
    for line in range(n_lines):
        for i in range(n):
            result[line, i] = rng.standard_normal()
    return result


@leaf
def random_step(rng: Generator) -> float:
    """Draw a symmetric step of a random scale between 0.02 and 2, which needs no tuning."""
    return rng.standard_normal() * 2 * 0.01 ** rng.random()


@leaf
def truncated_normal(rng: Generator, low: float, high: float) -> float:
    """Draw a standard normal variate between two bounds, by rejection (Robert 1995)."""
    sign = 1.0 if low + high > 0 else -1.0
    low, high = min(sign * low, sign * high), max(sign * low, sign * high)
    nearest = max(low, 0.0)
    rate = (nearest + math.hypot(nearest, 2.0)) / 2
    flat = (high - nearest) * (high + nearest) < 4
    while low < high:
        if flat:
            z = low + (high - low) * rng.random()
            fall = (z - nearest) * (z + nearest) / 2
        elif low < 0:
            z, fall = rng.standard_normal(), 0.0
        else:
            z = low + rng.standard_exponential() / rate
            fall = (z - rate) ** 2 / 2
        if low <= z <= high and rng.standard_exponential() >= fall:
            return sign * z
    return sign * low


@leaf
def log_gamma_variate(rng: Generator, shape: float) -> float:
    """Draw log G for G ~ Gamma(shape, 1), which stays finite where G itself underflows."""
    if shape >= 1:
        return math.log(rng.standard_gamma(shape))
    return math.log(rng.standard_gamma(shape + 1)) + log_uniform(rng) / shape


@helper
def fill_gamma(rng: Generator, shape: float, out: Floats) -> None:
    """Draw Gamma(shape, 1) by rejection from a log-logistic (Cheng 1977); for shapes above 1/2."""
    slope = math.sqrt(2 * shape - 1) if shape > 1 else shape
    key, used, filled, batch = stream_key(rng), 0, 0, np.empty((2, _BATCH))
    while filled < len(out):
        for start in range(0, _BATCH, WIDTH):
            u, w = uniforms(key, used), uniforms(key, used + WIDTH)
            step = log(u / (spread(1.0) - u)) * spread(1 / slope)
            candidates = spread(shape) * exp(step)
            height = spread(shape - math.log(4.0)) + spread(shape + slope) * step - candidates
            store(batch, 0, start, candidates)
            store(batch, 1, start, height - log(u * u * w))
            used += 2 * WIDTH
        for i in range(min(_BATCH, len(out) - filled)):
            out[np.uint64(filled)] = batch[0, i]
            filled += batch[1, i] >= 0


@leaf
def wishart_root(rng: Generator, shape: float, rate: Floats, out: Floats) -> None:
    """Draw the root of X ~ W(shape, rate), with density ∝ |X|^(shape - (r+1)/2) exp(-tr rate X).

    ``rate`` is destroyed.
    """
    reverse_cholesky(rate, rate)
    factored_wishart_root(rng, shape, rate, out)


@leaf
def factored_wishart_root(rng: Generator, shape: float, factor: Floats, out: Floats) -> None:
    """Solve Bartlett's decomposition against ``factor``, the `reverse_cholesky` of the rate."""
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] = rng.standard_normal() * math.sqrt(0.5) if j < i else 0.0
        out[i, i] = math.sqrt(max(rng.standard_gamma(shape - i / 2), 1e-200))
        for m in range(i):
            for j in range(m + 1):
                out[i, j] -= factor[i, m] * out[m, j]
        reciprocal = 1 / factor[i, i]
        for j in range(i + 1):
            out[i, j] *= reciprocal


@leaf
def _gig_fall(x: float, above: float, below: float) -> float:
    return above * (math.expm1(x) - x) + below * (math.expm1(-x) + x)


@leaf
def _gig_shoulder(above: float, below: float) -> tuple[float, float]:
    x = min(1.0, math.sqrt(2 / (above + below)))
    while _gig_fall(x, above, below) < 0.5:
        x = min(1.5 * x, x + 20)
    return x, _gig_fall(x, above, below)


@leaf
def gig(rng: Generator, p: float, a: float, b: float) -> float:
    """Draw from the generalised inverse Gaussian, with density ∝ x^(p-1) exp(-(a x + b/x) / 2).

    The density of log x is log-concave (Devroye 2014). It therefore lies under a flat top
    between any two shoulders around its mode, and beyond them under the exponentials through
    the mode and each shoulder. Rejection from that envelope is exact for all parameters.
    """
    larger = (math.hypot(p, math.sqrt(a) * math.sqrt(b)) + abs(p)) / 2
    smaller = max(a / 4 * (b / larger), 1e-250)
    above, below = (larger, smaller) if p >= 0 else (smaller, larger)
    mode = 2 * larger / a if p >= 0 else b / (2 * larger)
    if not 0 < mode < np.inf:
        return np.nan
    right, right_fall = _gig_shoulder(above, below)
    left, left_fall = _gig_shoulder(below, above)
    right_tail = math.exp(-right_fall) * right / right_fall
    left_tail = math.exp(-left_fall) * left / left_fall
    while True:
        x = rng.random() * (left + right + right_tail + left_tail) - left
        fall = 0.0
        if x > right + right_tail:
            fall = left_fall - log_uniform(rng)
            x = -left * fall / left_fall
        elif x > right:
            fall = right_fall - log_uniform(rng)
            x = right * fall / right_fall
        if abs(x) < 700 and log_uniform(rng) <= fall - _gig_fall(x, above, below):
            return mode * math.exp(x)


@leaf
def log_multigamma(a: float, r: int) -> float:
    """Compute the logarithm of the multivariate gamma function, less its constant in π.

    Its factors Γ(a - j / 2) pair up, since Γ(x) Γ(x + ½) = 2^(1 - 2x) √π Γ(2x).
    """
    result = math.lgamma(a) if r % 2 else 0.0
    for pair in range(r // 2):
        twice = 2 * a - r + 1 + 2 * pair
        result += math.lgamma(twice) + (1 - twice) * math.log(2) + math.log(math.pi) / 2
    return result


def log_gamma_variates(rng: Generator, shapes: Any) -> Floats:
    """Do what `log_gamma_variate` does for an array, outside kernels."""
    return np.asarray(
        np.log(rng.gamma(shapes + 1)) - rng.exponential(size=np.shape(shapes)) / shapes
    )


def spaced(n: int, most: int) -> NDArray[np.intp]:
    """Pick at most ``most`` of the numbers below ``n``, evenly."""
    return np.arange(min(n, most)) * n // max(1, min(n, most))
