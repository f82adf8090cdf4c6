"""R-hat and the effective sample size of one quantity (Vehtari et al. 2021).

ArviZ has both, and the tests compare with it. But its statistics take as long to import as a small
fit takes to sample.
"""

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from pymc_sparsemix.kernels.linalg import Floats


def _halves(draws: ArrayLike) -> Floats:
    chains = np.asarray(draws, float)
    n = chains.shape[1] // 2
    return np.concatenate([chains[:, :n], chains[:, -n:]])


def _variances(chains: Floats) -> tuple[float, float]:
    """Estimate the variance within chains, and that of the target."""
    return chains.var(axis=1, ddof=1).mean(), chains.var(axis=1).mean() + chains.mean(1).var(ddof=1)


def _rhat_of_ranks(chains: Floats) -> float:
    ranks = pd.Series(chains.ravel()).rank().to_numpy().reshape(chains.shape)
    within, total = _variances(scipy.special.ndtri((ranks - 3 / 8) / (ranks.size + 1 / 4)))
    return float(np.sqrt(total / within)) if within else np.inf if total else 1.0


def rhat(draws: ArrayLike) -> float:
    """Compute the rank-normalised split r-hat of (chain, draw), for location and for scale."""
    chains = _halves(draws)
    return max(_rhat_of_ranks(chains), _rhat_of_ranks(np.abs(chains - np.median(chains))))


def ess(draws: ArrayLike) -> float:
    """Compute the effective sample size for the mean of (chain, draw)."""
    chains = _halves(draws)
    n, (within, total) = chains.shape[1], _variances(chains)
    if not total:
        return float(chains.size)
    spectra = np.abs(np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * n)) ** 2
    correlations = 1 - (within - np.fft.irfft(spectra.mean(axis=0))[:n] / n) / total
    correlations[0] = 1
    # Geyer's rule: sums of neighbours count while they are positive, and never rise.
    pairs = np.minimum.accumulate(correlations[: n // 2 * 2].reshape(-1, 2).sum(axis=1))
    return float(chains.size / max(2 * pairs[pairs > 0].sum() - 1, 1 / np.log10(chains.size)))
