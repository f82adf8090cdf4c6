"""Many gamma variates of one shape, a tile at a time."""

import math

import numpy as np
from numpy.random import Generator

from pymc_sparsemix.numerics.exponential import exp, log
from pymc_sparsemix.numerics.jit import helper
from pymc_sparsemix.numerics.lanes import WIDTH, spread, store, uniforms
from pymc_sparsemix.numerics.linalg import Floats
from pymc_sparsemix.numerics.variates import stream_key

_BATCH = 4 * WIDTH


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
