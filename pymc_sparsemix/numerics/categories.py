"""From a table of log scores (category, row) to probabilities and draws."""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from pymc_sparsemix.numerics.exponential import exp, log
from pymc_sparsemix.numerics.jit import kernel
from pymc_sparsemix.numerics.lanes import WIDTH, load, maximum, spread, store, where_below
from pymc_sparsemix.numerics.linalg import Floats

_NOTHING = -1e300  # stands for the logarithm of 0, which the vectors cannot subtract


@kernel
def normalise(scores: Floats) -> Floats:
    """Turn log scores (K, N padded) into probabilities in place, and return their log totals."""
    totals = np.empty((1, scores.shape[1]))
    for start in range(0, scores.shape[1], WIDTH):
        best, mass = spread(_NOTHING), spread(0.0)
        for k in range(len(scores)):
            best = maximum(best, load(scores, k, start))
        for k in range(len(scores)):
            term = exp(load(scores, k, start) - best)
            store(scores, k, start, term)
            mass = mass + term
        for k in range(len(scores)):
            store(scores, k, start, load(scores, k, start) / mass)
        total = where_below(spread(_NOTHING), best, best + log(mass), spread(-np.inf))
        store(totals, 0, start, total)
    return totals[0]


def draw_categories(probabilities: Floats, rng: Generator) -> NDArray[np.int16]:
    """Draw one category for each column of (K, N)."""
    rest = rng.random(probabilities.shape[1])
    categories = np.zeros(probabilities.shape[1], np.int16)
    for chances in probabilities[:-1]:
        rest -= chances
        categories += rest > 0
    return categories
