"""Averages over draws, row by row: memberships, densities and missing cells."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import scipy

from pymc_sparsemix.model.classifier import Classifier
from pymc_sparsemix.numerics.variates import spaced
from pymc_sparsemix.posterior.reading.trace import Array, Indices, MixtureTrace, affordable
from pymc_sparsemix.posterior.relabelling.relabelled import Relabelled
from pymc_sparsemix.support.streams import stream_for

STATISTICS = ["mean", "sd", "lower", "upper"]


def _classified(identified: Relabelled, m: int, classifier: Classifier) -> Array:
    members = identified.members(m)
    filled = np.flatnonzero(members.any(axis=0))  # Known classes come first, as they must.
    parameters = identified.trace.parameters(identified.draws[m], filled)
    return np.asarray(members[:, filled].astype(float) @ classifier(parameters)[0])


def memberships_by_draw(identified: Relabelled, chosen: Indices) -> Iterator[Array]:
    """Yield the fitted rows' probabilities (cluster, N) in these of the identified draws."""
    each = identified.trace.shares(identified.draws[chosen])
    for m, (filled, shares) in zip(chosen, each, strict=True):
        yield identified.members(m)[:, filled].astype(float) @ shares


def _average(identified: Relabelled, draws: Iterable[Array], is_blank: Any) -> Array:
    total = np.asarray(sum(draws))
    probabilities = (total / total.sum(axis=0)).T
    if not identified.trace.mixing.varies:
        probabilities[is_blank] = identified.weights.mean(axis=0)  # of all draws, as in `summary`
    return np.asarray(probabilities)


def membership(identified: Relabelled) -> Array:
    """Compute each row's probability (N, cluster) of belonging to each cluster."""
    trace, n_draws = identified.trace, len(identified.draws)
    chosen, is_blank = np.arange(n_draws), np.zeros(trace.n_rows, bool)
    if trace.rows_suffice:
        chosen = spaced(n_draws, affordable(trace.n_rows))
        is_blank = np.isnan(trace.residuals(0)).all(axis=1)
        is_blank &= trace.known is None or trace.known < 0
    return _average(identified, memberships_by_draw(identified, chosen), is_blank)


def probabilities(identified: Relabelled, rows: Array) -> Array:
    """Compute the clusters' probabilities (N, cluster) for new rows."""
    chosen = spaced(len(identified.draws), affordable(identified.trace.n_rows))
    classifier = Classifier(identified.trace, rows)
    watched = identified.trace.watched(chosen, "Predicting")
    draws = (_classified(identified, m, classifier) for m in watched)
    return _average(identified, draws, np.isnan(rows).all(axis=1))


def log_density(trace: MixtureTrace, rows: Array) -> Array:
    """Compute the log posterior predictive density of new rows, whatever the number of clusters."""
    chosen = spaced(trace.size, affordable(trace.n_rows, 4000))
    classifier = Classifier(trace, rows, as_recorded=False)
    total = np.full(len(rows), -np.inf)
    for draw in trace.watched(chosen, "Scoring"):
        np.logaddexp(total, classifier(trace.parameters(draw))[1], out=total)
    return np.asarray(total - np.log(len(chosen)))


def imputed(trace: MixtureTrace, prob: float) -> pd.DataFrame:
    """Summarise the posterior of the missing cells, recorded or else drawn now."""
    missing = np.zeros((0, 0), bool) if trace.rows is None else np.isnan(trace.rows[0])
    gap_rows, columns = np.nonzero(missing)
    values = trace.draws(f"{trace.name}_imputed", 1) if len(gap_rows) else np.zeros((1, 0))
    if values is None or values.shape[1] < len(gap_rows):  # Some blocks record none.
        rng, gappy = stream_for("gaps"), np.unique(gap_rows)
        chosen = spaced(trace.size, affordable(len(gap_rows), 4000))
        values = np.empty((len(chosen), len(gap_rows)))
        pairs = zip(trace.classifiers(chosen, gappy), trace.partitions(chosen, gappy), strict=True)
        for m, ((draw, classifier), allocations) in enumerate(pairs):
            values[m] = classifier.impute(allocations, trace.parameters(draw), rng)[missing[gappy]]
            if trace.offsets is not None:
                values[m] += np.broadcast_to(trace.offsets[draw], missing.shape)[missing]
    is_first = np.isin(gap_rows, trace.lines.first_rows)  # Repeated rows have one answer.
    gap_rows, columns, values = gap_rows[is_first], columns[is_first], values[:, is_first]
    labels = trace.lines.index[trace.lines.of_row[gap_rows]]
    index = pd.MultiIndex.from_arrays(
        [labels.to_flat_index(), trace.features[columns].to_flat_index()],
        names=["row", "feature"],
    )
    table = pd.DataFrame(describe(values, prob), index=index)
    levels = trace.profile.levels_by_column()
    if (categorical := np.isin(columns, list(levels))).any():
        likeliest = np.full((len(gap_rows), 2), None)
        for cell in np.flatnonzero(categorical):
            shares = np.bincount(values[:, cell].astype(int)) / len(values)
            likeliest[cell] = levels[columns[cell]][shares.argmax()], shares.max()
        table[categorical] = np.nan
        table["level"], table["probability"] = likeliest[:, 0], likeliest[:, 1].astype(float)
    return table


def describe(draws: Array, prob: float) -> dict[str, Array]:
    """Give the mean, the deviation and the central interval along the first axis."""
    if not 0 < prob < 1:
        raise ValueError(f"`prob` must lie between 0 and 1, not {prob}.")
    lower, upper = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    return dict(zip(STATISTICS, (draws.mean(axis=0), draws.std(axis=0), lower, upper), strict=True))


def outlyingness(trace: MixtureTrace, rows: Array | None) -> Array:
    """Average each row's distance from its component, for the trace's own rows or new ones."""
    chosen = spaced(trace.size, affordable(4 * trace.n_rows, 400))
    total = np.zeros(1)
    last = None
    fixed = None if rows is None else Classifier(trace, rows)
    pairs = trace.classifiers(chosen) if fixed is None else ((draw, fixed) for draw in chosen)
    for draw, classifier in pairs:
        if classifier is not last:
            offers = [d.distances(classifier.rows[:, d.columns]) for d in trace.densities]
            measures, last = [offer for offer in offers if offer], classifier
        if not measures:
            raise ValueError(
                'Outlying rows are scored under `family="student-t"`, since other components '
                "stretch to cover them. Look for a low `score_samples`, or fit that family to "
                "continuous columns with full covariances."
            )
        parameters = trace.parameters(draw)
        total = total + (classifier(parameters)[0] * measures[0](parameters)).sum(axis=0)
    return np.asarray(total / len(chosen))


def entropy(membership: Array) -> float:
    """Give 1 less the rows' mean entropy as a share of the largest possible."""
    if membership.shape[1] == 1:
        return 1.0
    return float(
        1 - scipy.special.entr(membership).sum(axis=1).mean() / np.log(membership.shape[1])
    )
