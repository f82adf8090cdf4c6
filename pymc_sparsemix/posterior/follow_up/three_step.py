"""The clusters' means of variables that had no part in the fit, and their weighted shares.

A mean by `labels` mixes the clusters. Bolck, Croon and Hagenaars (2004) undo that: if y tells
nothing of the features within a cluster, then for any scores Z of the features, E[Z y] = E[Z P'] μ,
where P holds the memberships and μ the clusters' means of y. We solve this in each posterior draw,
on a replicate of the sample. Survey weights enter as a part of y, since they too depend on the
cluster.
"""

from typing import Any

import numpy as np
import pandas as pd
import scipy
from numpy.random import Generator

from pymc_sparsemix.numerics.variates import spaced
from pymc_sparsemix.posterior.answers import prediction, shares
from pymc_sparsemix.posterior.follow_up.design import Design, by_line, read_design
from pymc_sparsemix.posterior.reading.trace import Array, MixtureTrace, affordable
from pymc_sparsemix.posterior.relabelling.relabelled import Relabelled
from pymc_sparsemix.support.streams import stream_for
from pymc_sparsemix.table.coding import COVARIATE
from pymc_sparsemix.table.reading import Reader

_FEWEST_ROWS = 2  # of a cluster, in which a variable was seen
_MOST_CONDITION = 1e12


def outcomes(
    identified: Relabelled,
    membership: Array,
    values: Any,
    survey: dict[str, Any],
    reference: Any,
    prob: float,
    as_is: Any,
) -> pd.DataFrame:
    """Do the work of `Clustering.outcomes`."""
    trace, clusters, rng = identified.trace, identified.names, stream_for("outcomes")
    place = None if reference is None else identified.place_of(reference)
    with Reader(as_is) as reader:
        names, cells = _read_outcomes(reader, trace, values)
        design = read_design(reader, trace.lines, **survey)
    is_seen = ~np.isnan(cells)
    weights = design.weights[:, None] * is_seen
    columns = np.hstack([weights * np.nan_to_num(cells), weights])
    sums, masses = np.split(_totals(identified, membership, columns, design, rng), 2, axis=-1)
    counted = membership.T @ (weights > 0)
    is_known = counted > _FEWEST_ROWS - 0.5
    sums, masses = np.where(is_known, sums, np.nan), np.where(is_known, masses, np.nan)
    means = sums.mean(axis=0) / masses.mean(axis=0)
    # Half a row of either answer, as in Jeffreys's prior, gives a share of 0 an interval too.
    is_share = (np.isin(cells, (0, 1)) | ~is_seen).all(axis=0)
    yes, no = (
        rng.gamma(0.5, size=(2, *sums.shape)) * is_share * masses.mean(axis=0) / counted.clip(1)
    )
    freedom = np.where(is_share, design.freedom, np.clip(counted - 1, 1, design.freedom))
    draws = _widened((sums + yes) / (masses + yes + no), means, freedom, rng)
    draws, means = (np.where(is_share, each.clip(0, 1), each) for each in (draws, means))
    if place is not None:
        draws, means = (
            np.delete(each - each[..., [place], :], place, axis=-2) for each in (draws, means)
        )
        clusters = clusters.delete(place)
    found = prediction.describe(draws, prob) | {"mean": means}
    index = pd.MultiIndex.from_product([names, clusters], names=["variable", "cluster"])
    return pd.DataFrame({key: each.T.ravel() for key, each in found.items()}, index)


def weighted_shares(
    identified: Relabelled, membership: Array, survey: dict[str, Any], as_is: Any
) -> Array:
    """Draw the population's shares (draw, cluster)."""
    with Reader(as_is) as reader:
        design = read_design(reader, identified.trace.lines, **survey)
    rng = stream_for("shares")
    totals = _totals(identified, membership, design.weights[:, None], design, rng)[..., 0]
    draws = totals / totals.sum(axis=1, keepdims=True)
    draws = _widened(draws, draws.mean(axis=0), design.freedom, rng).clip(0)
    return np.asarray(draws / draws.sum(axis=1, keepdims=True))


def _read_outcomes(reader: Reader, trace: MixtureTrace, values: Any) -> tuple[pd.Index, Array]:
    """Give each number a column, and each level of a category, with NaN in the gaps."""
    frame = by_line(trace.lines, values, "values")
    table, names, columns = reader.table(frame, {}, COVARIATE), list[Any](), []
    for name, cells, column in zip(
        table.columns, table.values.T, reader.columns(frame), strict=True
    ):
        with reader.noting():
            if not frame.is_nameless and name in trace.features:
                column.doubt(
                    "is a feature of the fit, and the correction does not hold for those. Read its "
                    "means in `summary()`."
                )
        if levels := table.levels.get(name):
            names += [f"{column.name}={level}" for level in levels]
            columns += [np.where(np.isnan(cells), np.nan, cells == j) for j in range(len(levels))]
        else:
            names.append(column.name)
            columns.append(cells)
    return pd.Index(names, tupleize_cols=False), np.transpose(columns)[trace.lines.of_row]


def _totals(
    identified: Relabelled, membership: Array, columns: Array, design: Design, rng: Generator
) -> Array:
    """Draw each cluster's totals (draw, cluster, column) of these columns of the rows."""
    scores, totals = _scores(identified, membership), []
    chosen = spaced(len(identified.draws), affordable(len(membership)))
    for probabilities in prediction.memberships_by_draw(identified, chosen):
        counts = design.replicate(rng)
        weighted = scores * counts
        confusion = weighted @ probabilities.T
        if not np.linalg.cond(confusion) < _MOST_CONDITION:
            raise ValueError(
                "The features cannot tell some of these clusters apart, so nothing can be said of "
                "each. Fit fewer, with `n_clusters`."
            )
        means = np.linalg.solve(confusion, weighted @ columns)
        totals.append((probabilities @ counts)[:, None] * means)
    return np.array(totals)


def _scores(identified: Relabelled, membership: Array) -> Array:
    """Give the memberships (cluster, N) without what covariates add, which may bear on y too."""
    if identified.trace.mixing.varies:
        prior = shares.mean_weights(identified, identified.trace.mixing.units)
        membership = membership * prior.mean(axis=0) / (prior + 1e-100)
    return np.ascontiguousarray((membership / membership.sum(axis=1, keepdims=True)).T)


def _widened(draws: Array, centre: Array, freedom: Any, rng: Generator) -> Array:
    """Allow for a variance that rests on few units, as Student's t does."""
    freedom = np.broadcast_to(freedom, centre.shape)
    quantiles = rng.random(len(draws)).reshape(-1, *[1] * centre.ndim)
    factors = np.sqrt(freedom / scipy.stats.chi2.ppf(quantiles, freedom))
    return np.asarray(centre + (draws - centre) * factors)
