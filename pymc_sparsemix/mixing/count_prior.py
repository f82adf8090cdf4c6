"""What e0 says about the number of clusters before any data are seen."""

from typing import Any

import numpy as np
import pandas as pd
import scipy

from pymc_sparsemix.mixing.urn import filled_distribution
from pymc_sparsemix.support.checks import one_of, positive_number, whole_number

_N_NODES = 64


def n_clusters_prior(N: int, K: int, e0: Any, *, a: float = 10.0) -> pd.Series:
    """Give the prior distribution of the number of filled components.

    Parameters
    ----------
    N, K : int
        The numbers of rows and of components.
    e0 : float or "gamma"
        The Dirichlet parameter, or its hyperprior Gamma(a, a K).
    a : float
        The hyperprior's shape.

    Returns
    -------
    Series
        Pr(K0 = h) for h from 1 to K.
    """
    N, K = whole_number("N", N), whole_number("K", K)
    if isinstance(e0, str):
        one_of("e0", e0, ["gamma"])
        nodes, masses = scipy.special.roots_legendre(_N_NODES)
        values = scipy.special.gammaincinv(positive_number("a", a), (nodes + 1) / 2) / (a * K)
        probabilities = masses @ np.array([filled_distribution(N, K, v) for v in values]) / 2
    else:
        probabilities = filled_distribution(N, K, positive_number("e0", e0))
    index = pd.RangeIndex(1, K + 1, name="n_clusters")
    return pd.Series(probabilities, index=index, name="probability")


def e0_for_mean(N: int, K: int, mean: float) -> float:
    """Find the e0 for which N rows fill ``mean`` of K components on average, before the data."""
    N, K = whole_number("N", N), whole_number("K", K)

    def prior_mean(log_e0: float) -> float:
        # A component stays empty with the beta-binomial probability of no success.
        own, rest = np.exp(log_e0), (K - 1) * np.exp(log_e0)
        log_empty = scipy.special.betaln(own, rest + N) - scipy.special.betaln(own, rest)
        return float(-K * np.expm1(log_empty))

    ends = np.log(1e-12), np.log(1e6)
    most = prior_mean(ends[1]) if K > 1 else 1.0
    if not 1 + 1e-6 < positive_number("mean", mean) < most:
        raise ValueError(
            f"With N={N} and K={K}, `mean` must lie strictly between 1 and {most:.4g}, not {mean}. "
            "For a larger mean, raise `K`."
        )
    return float(np.exp(scipy.optimize.brentq(lambda log_e0: prior_mean(log_e0) - mean, *ends)))
