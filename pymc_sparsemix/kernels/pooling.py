"""The adaptive prior's c0 = (r + 1) / 2 + pooling, where the pooling is log-normal.

Given both C0 and the precisions, c0 can hardly move. Two further updates each integrate one of
them out: one is quick when the clusters' covariances differ, the other when they are alike.
"""

import math

import numpy as np

from pymc_sparsemix.kernels.jit import helper, kernel
from pymc_sparsemix.kernels.linalg import (
    Floats,
    copy,
    count_true,
    log_determinant,
    reverse_cholesky,
)
from pymc_sparsemix.kernels.precisions import (
    log_evidence_of_filled,
    log_scale_prior,
    redraw_scale,
    scale_rate,
    sum_precisions,
)
from pymc_sparsemix.kernels.state import State
from pymc_sparsemix.kernels.variates import log_multigamma, log_uniform, random_step

_STEPS = 3


@helper
def _propose(s: State, c0: float) -> float:
    least = (len(s.center) + 1) / 2
    return least + (c0 - least) * math.exp(random_step(s.rng))


@helper
def _log_prior(s: State, c0: float) -> float:
    log_pooling = math.log(c0 - (len(s.center) + 1) / 2)
    return -0.5 * ((log_pooling - s.pooling_mu) / s.pooling_sigma) ** 2


@helper
def _log_precision_product(s: State) -> float:
    result = 0.0
    for k in range(len(s.counts)):
        if s.selected[k]:
            result += log_determinant(s.roots[k])
    return result


@helper
def _log_given_both(s: State, c0: float, n: int, log_product: float) -> float:
    wisharts = c0 * (n * log_determinant(s.scale_root) + log_product)
    wisharts -= n * log_multigamma(c0, len(s.center))
    return _log_prior(s, c0) + log_scale_prior(s, c0, s.scale_root) + wisharts


@kernel
def draw_pooling(s: State) -> None:
    """Walk on c0 given C0 and the precisions."""
    n, log_product = count_true(s.selected), _log_precision_product(s)
    current = _log_given_both(s, s.c0, n, log_product)
    for _ in range(_STEPS):
        c0 = _propose(s, s.c0)
        proposed = _log_given_both(s, c0, n, log_product)
        if log_uniform(s.rng) < proposed - current:
            s.c0, current = c0, proposed


@helper
def _log_given_precisions(s: State, c0: float, n: int, log_product: float, sum_: Floats) -> float:
    r, shape, rate = len(sum_), s.g0 + n * c0, scale_rate(s, c0, sum_)
    normalisers = log_multigamma(shape, r) - n * log_multigamma(c0, r) - s.g0 * r * math.log(c0)
    return _log_prior(s, c0) + normalisers + c0 * log_product - shape * reverse_cholesky(rate, rate)


@kernel
def draw_pooling_and_scale(s: State) -> None:
    """Walk on c0 with C0 integrated out, then draw C0."""
    n, precision_sum = sum_precisions(s)
    log_product, c0 = _log_precision_product(s), s.c0
    current = _log_given_precisions(s, c0, n, log_product, precision_sum)
    for _ in range(_STEPS):
        proposal = _propose(s, c0)
        proposed = _log_given_precisions(s, proposal, n, log_product, precision_sum)
        if log_uniform(s.rng) < proposed - current:
            c0, current = proposal, proposed
    redraw_scale(s, c0, n, precision_sum)


@helper
def _log_given_rows(s: State, c0: float, scale_root: Floats) -> float:
    evidence = log_evidence_of_filled(s, c0, scale_root)
    return _log_prior(s, c0) + log_scale_prior(s, c0, scale_root) + evidence


@kernel
def stretch_pooling_and_scale(s: State) -> None:
    """Walk on c0 at a fixed C0 / c0, with the precisions integrated out; draw them afterwards."""
    root = np.empty(s.scale_root.shape)
    current = _log_given_rows(s, s.c0, s.scale_root)
    for _ in range(_STEPS):
        c0 = _propose(s, s.c0)
        for i in range(len(root)):
            for j in range(len(root)):
                root[i, j] = s.scale_root[i, j] * math.sqrt(c0 / s.c0)
        proposed = _log_given_rows(s, c0, root)
        if log_uniform(s.rng) < proposed - current:
            s.c0, current = c0, proposed
            copy(root, s.scale_root)
