"""The adaptive prior's c0 = (r + 1) / 2 + pooling, where the pooling is log-normal.

Given both C0 and the precisions, c0 can hardly move. So a second update integrates the precisions
out, and takes C0 along.
"""

import math

import numpy as np

from pymc_sparsemix.families.gaussian.precisions import log_evidence_of_filled, log_scale_prior
from pymc_sparsemix.families.gaussian.state import Components, Hyperparameters, Prior, Statistics
from pymc_sparsemix.numerics.jit import helper, kernel
from pymc_sparsemix.numerics.linalg import Floats, copy, count_true, log_determinant
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.numerics.variates import log_multigamma, log_uniform, random_step

_STEPS = 3
_SLICE_WIDTH, _MOST_SLICES = 10.0, 30


@helper
def _log_prior(hyper: Hyperparameters, prior: Prior, c0: float) -> float:
    log_pooling = math.log(c0 - (len(hyper.center) + 1) / 2)
    return -0.5 * ((log_pooling - prior.pooling_mu) / prior.pooling_sigma) ** 2


@helper
def _log_precision_product(components: Components) -> float:
    result = 0.0
    for k in range(len(components.selected)):
        if components.selected[k]:
            result += log_determinant(components.roots[k])
    return result


@helper
def _log_given_both(
    hyper: Hyperparameters, prior: Prior, c0: float, n: int, log_product: float
) -> float:
    wisharts = c0 * (n * log_determinant(hyper.scale_root) + log_product)
    wisharts -= n * log_multigamma(c0, len(hyper.center))
    return _log_prior(hyper, prior, c0) + log_scale_prior(prior, c0, hyper.scale_root) + wisharts


@kernel
def draw_pooling(
    random: Random, components: Components, hyper: Hyperparameters, prior: Prior
) -> None:
    """Walk on c0 given C0 and the precisions."""
    n, log_product = count_true(components.selected), _log_precision_product(components)
    current = _log_given_both(hyper, prior, hyper.c0[0], n, log_product)
    least = (len(hyper.center) + 1) / 2
    for _ in range(_STEPS):
        c0 = least + (hyper.c0[0] - least) * math.exp(random_step(random.rng))
        proposed = _log_given_both(hyper, prior, c0, n, log_product)
        if log_uniform(random.rng) < proposed - current:
            hyper.c0[0], current = c0, proposed


@helper
def _log_given_rows(
    components: Components,
    stats: Statistics,
    hyper: Hyperparameters,
    prior: Prior,
    c0: float,
    scale_root: Floats,
) -> float:
    evidence = log_evidence_of_filled(components, stats, c0, scale_root)
    return _log_prior(hyper, prior, c0) + log_scale_prior(prior, c0, scale_root) + evidence


@kernel
def stretch_pooling_and_scale(
    random: Random, components: Components, stats: Statistics, hyper: Hyperparameters, prior: Prior
) -> None:
    """Move c0 at a fixed C0 / c0, with the precisions integrated out; draw them afterwards.

    Its log can range over several units here, so this is a slice sampler (Neal 2003).
    """
    root, rng = np.empty(hyper.scale_root.shape), random.rng
    least = (len(root) + 1) / 2
    current = _log_given_rows(components, stats, hyper, prior, hyper.c0[0], hyper.scale_root)
    level, low = current + log_uniform(rng), -_SLICE_WIDTH * rng.random()
    high = low + _SLICE_WIDTH
    for _ in range(_MOST_SLICES):
        step = low + (high - low) * rng.random()
        c0 = least + (hyper.c0[0] - least) * math.exp(step)
        for i in range(len(root)):
            for j in range(len(root)):
                root[i, j] = hyper.scale_root[i, j] * math.sqrt(c0 / hyper.c0[0])
        if _log_given_rows(components, stats, hyper, prior, c0, root) > level:
            hyper.c0[0] = c0
            copy(root, hyper.scale_root)
            return
        low, high = (step, high) if step < 0 else (low, step)
