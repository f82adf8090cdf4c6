"""From a table of log scores (category, row) to probabilities and draws."""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from pymc_sparsemix.numerics.exponential import exp
from pymc_sparsemix.numerics.jit import kernel
from pymc_sparsemix.numerics.lanes import WIDTH, load, maximum, spread, store
from pymc_sparsemix.numerics.linalg import Floats


@kernel
def _exponentiate(scores: Floats, bests: Floats) -> None:
    """Replace scores by exp(score - best of the column), and put the latter in ``bests``."""
    for start in range(0, scores.shape[1], WIDTH):
        best = spread(-np.inf)
        for k in range(len(scores)):
            best = maximum(best, load(scores, k, start))
        for k in range(len(scores)):
            store(scores, k, start, exp(load(scores, k, start) - best))
        store(bests, 0, start, best)


def normalise(scores: Floats) -> Floats:
    """Turn log scores (K, N padded) into probabilities in place, and return their log totals."""
    bests = np.empty((1, scores.shape[1]))
    _exponentiate(scores, bests)
    totals = scores.sum(axis=0)
    scores /= totals
    return np.asarray(bests[0] + np.log(totals))


def draw_categories(probabilities: Floats, rng: Generator) -> NDArray[np.int16]:
    """Draw one category for each column of (K, N)."""
    rest = rng.random(probabilities.shape[1])
    categories = np.zeros(probabilities.shape[1], np.int16)
    for chances in probabilities[:-1]:
        rest -= chances
        categories += rest > 0
    return categories
