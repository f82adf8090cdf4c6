"""Appendix 2: cluster the draws of the filled components in the point process representation."""

from collections.abc import Callable
from itertools import permutations
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]

_N_STARTS = 5
_SEARCH_DRAWS = 1000  # The starts compete on this many draws; the winner then sees all.
_MOST_ROUNDS = 50
_FEW_CLOUDS = 5  # Up to so many, trying all orders at once beats solving draw by draw.


class _Clouds(NamedTuple):
    centers: Array  # (K0, d)
    dispersions: Array  # (K0, d, d)


def _mahalanobis(points: Array, clouds: _Clouds) -> Array:
    """Compute squared distances (M, K0 points, K0 clouds), eq. 13."""
    flat = points.reshape(-1, points.shape[-1])
    whiteners = np.linalg.inv(np.linalg.cholesky(clouds.dispersions))
    columns = []
    for center, whitener in zip(clouds.centers, whiteners, strict=True):
        white = (flat - center) @ whitener.T
        columns.append(np.einsum("ij,ij->i", white, white))
    return np.stack(columns, axis=-1).reshape(*points.shape[:2], -1)


def _euclidean(points: Array, clouds: _Clouds) -> Array:
    eye = np.broadcast_to(np.eye(points.shape[-1]), clouds.dispersions.shape)
    return _mahalanobis(points, _Clouds(clouds.centers, eye))


def _deviance(points: Array, clouds: _Clouds) -> Array:
    return np.asarray(_mahalanobis(points, clouds) + np.linalg.slogdet(clouds.dispersions)[1])


# Each method's cost of putting a point in a cloud, and whether a draw must use every cloud once.
METHODS: dict[str, tuple[Callable[[Array, _Clouds], Array], bool]] = {
    "assignment": (_deviance, True),
    "mahalanobis": (_mahalanobis, False),
    "kmeans": (_euclidean, False),
}


def is_permutation(classes: Indices) -> NDArray[np.bool_]:
    """Tell for each draw (M, K0) whether its points fall into different clouds."""
    return np.asarray((np.sort(classes, axis=1) == np.arange(classes.shape[1])).all(axis=1))


def _classify(costs: Array, one_each: bool, n_fixed: int) -> tuple[Indices, Indices]:
    """Return the method's classes and the unconstrained ones. Known classes keep their clouds."""
    costs[:, :n_fixed] = costs[:, :, :n_fixed] = np.inf
    costs[:, range(n_fixed), range(n_fixed)] = 0
    nearest = costs.argmin(axis=2)
    classes = nearest.copy()
    if one_each:
        clashing = ~is_permutation(nearest)
        classes[clashing] = cheapest_orders(costs[clashing])
    return classes, nearest


def cheapest_orders(costs: Array) -> Indices:
    """Solve the assignment problem of each draw, from costs (M, K0 points, K0 clouds)."""
    n = costs.shape[1]
    if n > _FEW_CLOUDS:
        solved = [scipy.optimize.linear_sum_assignment(table)[1] for table in costs]
        return np.array(solved, np.intp).reshape(-1, n)
    orders = np.array(list(permutations(range(n))))
    totals = sum(costs[:, point, orders[:, point]] for point in range(n))
    return np.asarray(orders[np.argmin(totals, axis=1)])


def _refit(points: Array, classes: Indices, clouds: _Clouds) -> _Clouds:
    centers, dispersions = clouds.centers.copy(), clouds.dispersions.copy()
    for k in range(len(centers)):
        if len(members := points[classes == k]):
            centers[k] = members.mean(axis=0)
            # The last dispersion counts as one more point, lest few draws make it singular.
            deviations = members - centers[k]
            dispersions[k] = (deviations.T @ deviations + dispersions[k]) / (len(members) + 1)
    return _Clouds(centers, _regular(dispersions))


def _regular(dispersions: Array) -> Array:
    return dispersions * (1 + 1e-6 * np.eye(dispersions.shape[-1]))


def _centroids(
    points: Array, clouds: _Clouds, method: str, n_fixed: int
) -> tuple[_Clouds, Indices, Indices]:
    """Run K-centroids (Section 4.2) to convergence."""
    cost, one_each = METHODS[method]
    classes, nearest = _classify(cost(points, clouds), one_each, n_fixed)
    for _ in range(_MOST_ROUNDS):
        clouds, before = _refit(points, classes, clouds), classes
        classes, nearest = _classify(cost(points, clouds), one_each, n_fixed)
        if np.mean(classes != before) < 1e-4:
            break
    return clouds, classes, nearest


def classify_draws(
    points: Array, dispersions: Callable[[int], Array], method: str, n_fixed: int = 0
) -> tuple[Indices, float]:
    """Give each component of each draw its cluster.

    Parameters
    ----------
    points : (M, K0, d)
        The point process: one point for each filled component of each draw.
    dispersions
        Gives the expected spread (K0, d, d) about the points of one draw, for a start there.
    method
        A key of `METHODS`.
    n_fixed
        The number of leading components whose labels are known.

    Returns
    -------
    classes : (M, K0)
        Draws for which this is no permutation are to be dropped.
    non_permutation_rate
        The share of draws whose nearest clouds are no permutation.
    """
    sample = points[:: -(-len(points) // _SEARCH_DRAWS)]
    found = []
    for draw in np.unique(np.linspace(0, len(points) - 1, _N_STARTS).astype(int)):
        start = _Clouds(points[draw], _regular(dispersions(draw)))
        clouds, classes, _ = _centroids(sample, start, method, n_fixed)
        # Mahalanobis distances sum to the same for any clouds, so their volumes must decide.
        costs = (_euclidean if method == "kmeans" else _deviance)(sample, clouds)
        found.append((np.take_along_axis(costs, classes[..., None], axis=2).sum(), clouds))
    _, classes, nearest = _centroids(points, min(found, key=lambda f: f[0])[1], method, n_fixed)
    return classes, float(np.mean(~is_permutation(nearest)))
