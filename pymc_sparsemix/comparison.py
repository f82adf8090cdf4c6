"""`compare_counts`: one fit for each number of clusters, side by side."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pymc_sparsemix.fitting import fit
from pymc_sparsemix.posterior.follow_up.refitting import bic
from pymc_sparsemix.support.checks import whole_number
from pymc_sparsemix.support.compat import loo


def compare_counts(data: Any, counts: Iterable[int], **options: Any) -> pd.DataFrame:
    """Fit each of these numbers of clusters, and tabulate the usual criteria.

    Parameters
    ----------
    data, **options
        As for `fit`.
    counts : list or range
        The numbers to impose, such as ``range(1, 6)``.

    Returns
    -------
    DataFrame
        By count: LOO's ``elpd``, where higher is better, with its standard error ``se``; the
        ``bic``, where lower is better; the ``entropy``; the ``smallest`` share; and how many
        ``warnings`` the fit gave. BIC is NaN with ``groups`` or ``covariance="selective"``.
    """
    if (
        np.ndim(wanted := list(counts) if isinstance(counts, Iterable) else counts) != 1
        or not wanted
    ):
        raise TypeError(
            f"`counts` must list numbers of clusters, as `range(1, 6)`, not {counts!r}."
        )
    if "n_clusters" in options:
        raise TypeError("`counts` takes the place of `n_clusters`. Leave that out.")
    lines = {}
    for count in sorted({whole_number("counts", each) for each in wanted}):
        clusters = fit(data, n_clusters=count, **options)
        elpd, error = loo(clusters.compute_log_likelihood())
        lines[count] = {
            "elpd": elpd,
            "se": error,
            "bic": bic(clusters._identified),
            "entropy": clusters.entropy,
            "smallest": clusters._identified.weights.mean(axis=0).min(),
            "warnings": len(clusters.warnings),
        }
    return pd.DataFrame.from_dict(lines, "index").rename_axis("n_clusters")
