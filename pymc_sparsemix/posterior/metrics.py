"""The paper's measures of accuracy."""

from typing import Any

import numpy as np
import pandas as pd
import scipy

from pymc_sparsemix.posterior.clustering import Clustering


def misclassification_rate(classes: Any, labels: Any) -> float:
    """Give the share of rows in the wrong cluster, under the best match of clusters to classes.

    Parameters
    ----------
    classes, labels : (N,) array_like
        The true and the estimated groups, compared by position. Their number may differ.
    """
    if np.ndim(classes) != 1 or np.shape(classes) != np.shape(labels) or not len(classes):
        raise ValueError(
            f"`classes` and `labels` need one entry for each row, but their shapes are "
            f"{np.shape(classes)} and {np.shape(labels)}."
        )
    codes = [pd.factorize(np.asarray(groups))[0] for groups in (classes, labels)]
    if min(code.min() for code in codes) < 0:
        raise ValueError("`classes` or `labels` has missing entries. Leave those rows out.")
    table = pd.crosstab(*codes).to_numpy()
    return float(1 - table[scipy.optimize.linear_sum_assignment(-table)].sum() / table.sum())


def mean_squared_error(clusters: Clustering, means: Any, covariances: Any) -> float:
    """Give the paper's MSE of the identified means (eq. 14), under the best match of clusters.

    Parameters
    ----------
    clusters : Clustering
    means : (K0, r) array_like
        The true means, in any order.
    covariances : (K0, r, r) or (r, r) array_like
        The true covariances, in the same order.
    """
    draws, means = clusters._identified.means, np.asarray(means, dtype=float)
    K0, r = draws.shape[1:]
    if means.shape != (K0, r) or np.shape(covariances) not in ((r, r), (K0, r, r)):
        raise ValueError(
            f"For {K0} clusters, `means` must have the shape {(K0, r)} and `covariances` "
            f"{(K0, r, r)}. To compare with another number, use `identify(..., n_clusters=...)`."
        )
    precisions = np.broadcast_to(np.linalg.inv(covariances), (K0, r, r))
    errors = draws[:, :, None] - means
    costs = np.einsum("mcki,kij,mckj->ck", errors, precisions, errors) / len(draws)
    return float(costs[scipy.optimize.linear_sum_assignment(costs)].sum())
