"""Uncertainty about the partition: co-clustering, a point estimate and its credible ball.

The estimate and the ball follow Wade and Ghahramani (2018). Both work on tables of counts
between partitions, so they need no N by N matrix.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy
from numpy.typing import NDArray

from pymc_sparsemix.numerics.variates import spaced
from pymc_sparsemix.posterior.answers.partition_search import cross_sums, improve
from pymc_sparsemix.posterior.reading.trace import Array

Labels = NDArray[np.integer]

# Both losses are Σ f(sizes in a) + Σ f(sizes in b) - 2 Σ f(sizes in both), of shares of the rows.
LOSSES: dict[str, Callable[[Array], Array]] = {
    "vi": lambda share: scipy.special.xlogy(share, share) / np.log(2),
    "binder": np.square,
}

_CANDIDATES, _STARTS = 30, 3


@dataclass(frozen=True)
class PartitionEstimate:
    """A partition of least expected loss, and the ball around it that holds ``prob`` of the draws.

    Attributes
    ----------
    labels : Series
        Each row's cluster, 0 being the largest.
    loss : str
        ``"vi"``, the variation of information in bits, or ``"binder"``, the share of ordered
        pairs of rows on which two partitions disagree.
    expected_loss, prob, radius : float
    bounds : DataFrame
        Partitions on the ball's edge: the ``farthest``, and the farthest of those with the
        fewest clusters (``coarsest``) and with the most (``finest``).
    """

    labels: pd.Series
    loss: str
    expected_loss: float
    prob: float
    radius: float
    bounds: pd.DataFrame


def coclustering(partitions: Iterable[Labels]) -> Array:
    """Compute how often each pair of rows shares a cluster."""
    counts, n = None, 0
    for partition in partitions:
        together = partition[:, None] == partition
        counts = together.astype(np.int32) if counts is None else np.add(counts, together, counts)
        n = n + 1
    return np.asarray(counts) / n


def by_size(labels: Labels) -> NDArray[np.int16]:
    """Renumber clusters from the largest down."""
    ranks = np.argsort(np.argsort(-np.bincount(labels), kind="stable"))
    return ranks.astype(np.int16)[labels]


def estimate(
    draws: NDArray[np.int16], index: pd.Index, loss: str, prob: float, watched: Callable[..., Any]
) -> PartitionEstimate:
    """Minimise the expected loss over ``draws`` (M, N), each numbered `by_size`.

    The best few of some draws are improved one row at a time, until no single move helps.
    ``watched`` shows the progress.
    """
    n, most = draws.shape[1], int(draws.max()) + 1
    f = LOSSES[loss](np.arange(n + 2) / n)
    own = np.array([f[np.bincount(draw)].sum() for draw in draws])

    def distances(labels: NDArray[np.int16]) -> Array:
        shared = cross_sums(labels, draws, most + 1, f)
        return np.asarray(np.maximum(f[np.bincount(labels)].sum() + own - 2 * shared, 0))

    candidates = [draws[m].copy() for m in spaced(len(draws), _CANDIDATES)] + [0 * draws[0]]
    risks = [distances(labels).mean() for labels in watched(candidates, "Comparing partitions")]
    starts = [candidates[c] for c in np.argsort(risks, kind="stable")[:_STARTS]]
    for labels in watched(starts, "Improving partitions"):
        improve(labels, draws, most + 1, f)
    best = by_size(min(starts, key=lambda labels: distances(labels).mean()))

    spread, sizes = distances(best), draws.max(axis=1)
    radius = np.quantile(spread, prob, method="inverted_cdf")
    inside = spread <= radius
    edges = {
        "farthest": inside,
        "coarsest": inside & (sizes == sizes[inside].min()),
        "finest": inside & (sizes == sizes[inside].max()),
    }
    bounds = {name: draws[np.where(among, spread, -1).argmax()] for name, among in edges.items()}
    labelled = pd.Series(best.astype(int), index=index, name="cluster")
    return PartitionEstimate(
        labelled, loss, float(spread.mean()), prob, float(radius), pd.DataFrame(bounds, index=index)
    )
