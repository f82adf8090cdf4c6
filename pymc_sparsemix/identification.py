"""`identify`: from a trace to clusters, as in the paper's Appendix 2."""

from typing import Any

import numpy as np

from pymc_sparsemix.posterior.clustering import Clustering, with_warnings
from pymc_sparsemix.posterior.joining.census import by_subsamples
from pymc_sparsemix.posterior.joining.coarsening import Subsamples, subsamples_of
from pymc_sparsemix.posterior.reading.trace import MixtureTrace
from pymc_sparsemix.posterior.relabelling.centroids import METHODS
from pymc_sparsemix.posterior.relabelling.relabelled import relabel
from pymc_sparsemix.support.checks import one_of, whole_number


def identify(
    idata: Any,
    name: str | None = None,
    *,
    n_clusters: int | None = None,
    method: str = "assignment",
    coarsen: bool = True,
    progressbar: bool = True,
) -> Clustering:
    """Count the clusters in a trace and undo its label switching, as in the paper's Appendix 2.

    Parameters
    ----------
    idata : InferenceData or DataTree
        What `pm.sample` returned, with any backend, perhaps read back from a file. It is not
        changed.
    name : str, optional
        Which mixture, if there are several.
    n_clusters : int, optional
        Identify this number of clusters instead of the most probable one.
    method : {"assignment", "mahalanobis", "kmeans"}
        How the draws are clustered. ``"mahalanobis"`` is the paper's K-centroids and
        ``"kmeans"`` its comparison; both drop draws that give no permutation. ``"assignment"``
        scores by Gaussian density and finds the best permutation for every draw.
    coarsen : bool
        Join the components as `fit` did, if the trace is one that it coarsened.
    progressbar : bool
        Show progress if work on the rows takes long.

    Returns
    -------
    Clustering

    Warns
    -----
    SparseMixtureWarning
        If the chains disagree or have too few effective draws, the count could hardly move, all
        components are filled, the non-permutation rate is high, a cluster has no width, there are
        too few rows for the features, a trajectory diverged, or other variables have not converged.
    """
    one_of("method", method, METHODS)
    if not isinstance(coarsen, bool):
        raise TypeError("`coarsen` must be True or False here. Pass a number of rows to `fit`.")
    trace = MixtureTrace(idata, name, progressbar)
    subsamples = subsamples_of(trace) if coarsen else None
    return with_warnings(identify_trace(trace, n_clusters, method, subsamples))


def identify_trace(
    trace: MixtureTrace, n_clusters: int | None, method: str, subsamples: Subsamples | None
) -> Clustering:
    """Do the work of `identify` on a trace that has been read."""
    n_clusters = None if n_clusters is None else whole_number("n_clusters", n_clusters)
    count = trace.commonest if subsamples else _visited(trace, n_clusters)
    pieces = relabel(trace, count, method)
    if subsamples and (joining := by_subsamples(pieces, subsamples)).commonest < count:
        identified = joining.identify(n_clusters or joining.commonest)
        return Clustering(identified, joining)
    if n_clusters in (None, count):
        return Clustering(pieces)
    return Clustering(relabel(trace, _visited(trace, n_clusters), method))


def _visited(trace: MixtureTrace, n_clusters: int | None) -> int:
    if n_clusters is not None and n_clusters not in trace.n_filled:
        visited = ", ".join(map(str, np.unique(trace.n_filled)))
        raise ValueError(
            f"No draw has `n_clusters`={n_clusters}. Choose from {visited}. To impose exactly "
            f"{n_clusters}, call `smx.fit(data, n_clusters={n_clusters})`; in a model of your own, "
            f"pass `K={n_clusters}, e0=1`, which makes it likely."
        )
    return n_clusters or trace.commonest
