"""Special functions for kernels, above all logarithms and log gammas a tile at a time.

For those the numbers stand at the start of the first row of a `workbench`, and the results go to
its second.
"""

import math

import numpy as np

from pymc_sparsemix.numerics.exponential import log
from pymc_sparsemix.numerics.jit import leaf
from pymc_sparsemix.numerics.lanes import WIDTH, load, padded, spread, store
from pymc_sparsemix.numerics.linalg import Floats

_SHIFT = 8  # From here on, Stirling's series is right to 14 digits.
_STIRLING = (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
LOG_ROOT_2PI = math.log(2 * math.pi) / 2


@leaf
def log_sigmoid(log_odds: float) -> float:
    """Turn log odds into a log probability."""
    return min(log_odds, 0.0) - math.log1p(math.exp(-abs(log_odds)))


def workbench(n: int) -> Floats:
    """Make room for ``n`` numbers and their results."""
    return np.ones((2, padded(n)))


@leaf
def take_logs(bench: Floats, n: int) -> None:
    """Compute log x for the first ``n`` numbers."""
    for start in range(0, n, WIDTH):
        store(bench, 1, start, log(load(bench, 0, start)))


@leaf
def take_log_gammas(bench: Floats, n: int) -> None:
    """Compute log Γ(x) = log Γ(x + 8) - log x (x + 1) ... (x + 7), for numbers below 1e38."""
    for start in range(0, n, WIDTH):
        x, product = load(bench, 0, start), spread(1.0)
        for _ in range(_SHIFT):
            product, x = product * x, x + spread(1.0)
        inverse, series = spread(1.0) / x, spread(0.0)
        for coefficient in _STIRLING:
            series = series * (inverse * inverse) + spread(coefficient)
        leading = (x - spread(0.5)) * log(x) - x + spread(LOG_ROOT_2PI)
        store(bench, 1, start, leading + series * inverse - log(product))
