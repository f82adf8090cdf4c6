"""Pairs of columns that go together more than the clusters explain.

Every column is cut into a few bins, which gives each pair a table. What that table has beyond its
margins is compared with the same in posterior predictive replicates, like a bivariate residual.
"""

from typing import Any

import numpy as np
import pandas as pd

from pymc_sparsemix.model.classifier import draw_rows
from pymc_sparsemix.numerics.variates import spaced
from pymc_sparsemix.posterior.answers.relevance import effects_of
from pymc_sparsemix.posterior.follow_up.refitting import Refit
from pymc_sparsemix.posterior.reading.trace import Array
from pymc_sparsemix.posterior.relabelling.relabelled import Relabelled
from pymc_sparsemix.support.streams import stream_for

_REPLICATES, _MOST_ROWS, _MOST_COLUMNS = 200, 10_000, 50
_PLAIN, _SUSPECTS = 0.05, 6  # So many of the worst pairs, and of the most alike, are refitted.
_QUANTILES, _MOST_LEVELS = (0.25, 0.5, 0.75), 8


class _Bins:
    """The bins of some ``columns`` of the ``rows``; the rarest levels of a category share one."""

    def __init__(self, rows: Array, columns: Any, levels: dict[int, list[str]]) -> None:
        self.columns, self.is_seen = columns, ~np.isnan(rows)
        self.bounds: list[Any] = []
        self.bins: list[Any] = []
        for j in columns:
            seen = rows[self.is_seen[:, j], j]
            if j in levels:
                ranks = np.argsort(
                    -np.bincount(seen.astype(int), minlength=len(levels[j]))
                ).argsort()
                self.bounds.append(np.arange(len(ranks) - 1) + 0.5)
                self.bins.append(np.minimum(ranks, _MOST_LEVELS - 1))
            else:  # Bounds lie between recorded values, so that rounding makes no difference.
                distinct = np.unique(seen)
                middles = np.r_[(distinct[1:] + distinct[:-1]) / 2, np.inf]
                quantiles = np.quantile(seen, _QUANTILES) if len(seen) else [0]
                self.bounds.append(np.unique(middles[middles.searchsorted(quantiles)]))
                self.bins.append(np.arange(len(self.bounds[-1]) + 1))
        self.sizes = np.array([bins.max() + 1 for bins in self.bins])
        self.starts = self.sizes.cumsum() - self.sizes

    def tables(self, rows: Array) -> Array:
        """Cross all bins, in rows that get the gaps of the fitted ones."""
        ones, everyone = np.zeros((len(rows), self.sizes.sum()), np.float32), np.arange(len(rows))
        for j, bounds, bins, start in zip(
            self.columns, self.bounds, self.bins, self.starts, strict=True
        ):
            found = bounds.searchsorted(np.nan_to_num(rows[:, j]))
            ones[everyone, start + bins[found]] = self.is_seen[:, j]
        return np.asarray(ones.T @ ones, float)

    def by_pair(self, tables: Array) -> Array:
        """Add up each pair's table."""
        return np.add.reduceat(np.add.reduceat(tables, self.starts, -1), self.starts, -2)

    def if_independent(self, tables: Array) -> Array:
        """Give what each pair's margins would lead to."""
        owners = np.arange(len(self.sizes)).repeat(self.sizes)
        margins = np.add.reduceat(tables, self.starts, -1)[:, owners]
        return np.asarray(
            margins * margins.T / self.by_pair(tables)[np.ix_(owners, owners)].clip(1)
        )


def dependence(identified: Relabelled) -> pd.DataFrame:
    """Do the work of `Clustering.dependence`."""
    trace, rng = identified.trace, stream_for("dependence")
    if trace.r < 2 or not (trace.has_residuals and trace.rows_are_fixed):
        raise ValueError(
            "`dependence` needs two or more observed columns, with no offset that is sampled. To "
            "check another model, compare its data with `sample_posterior_predictive`."
        )
    some = np.sort(rng.permutation(trace.n_rows)[:_MOST_ROWS])
    effects = effects_of(identified, spaced(len(identified.draws), 20)).mean(axis=0)
    columns = np.sort(np.argsort(-effects, kind="stable")[:_MOST_COLUMNS])
    bins = _Bins(rows := trace.residuals(0)[some], columns, trace.profile.levels_by_column())
    draws = np.resize(identified.draws[spaced(len(identified.draws), _REPLICATES)], _REPLICATES)
    tables = [bins.tables(rows)] + [
        bins.tables(draw_rows(trace.densities, allocations, trace.parameters(draw), rng))
        for draw, allocations in zip(draws, trace.partitions(draws, some), strict=True)
    ]
    beyond = np.array([table - bins.if_independent(table) for table in tables])
    expected = np.mean(tables[1:], axis=0) + 1  # Cells that are nearly empty count for little.
    first, second = np.triu_indices(len(columns), 1)
    squares = bins.by_pair((beyond - beyond[1:].mean(axis=0)) ** 2 / expected)[:, first, second]
    roots = np.cbrt(squares)  # which makes a chi-square about normal
    scores = (roots - roots[1:].mean(axis=0)) / (roots[1:].std(axis=0) + 1e-9)
    most = bins.by_pair(tables[0]).clip(1) * (np.minimum.outer(bins.sizes, bins.sizes) - 1).clip(1)
    found = {
        "excess": np.sqrt((squares[0] - squares[1:].mean(axis=0)).clip(0) / most[first, second]),
        "probability": (scores[1:].max(axis=1)[:, None] >= scores[0]).mean(axis=0),
    }
    names = trace.features.to_flat_index()[columns]
    index = pd.MultiIndex.from_arrays([names[first], names[second]], names=["first", "second"])
    order = np.argsort(-scores[0], kind="stable")
    is_categorical = np.equal(trace.profile.kinds, "categorical")[columns]
    is_open = is_categorical[first] & is_categorical[second]
    if is_open[order[0]] and found["probability"][order[0]] < _PLAIN:
        raw = (bins.by_pair(beyond[0] ** 2 / expected) / most)[first, second]
        suspects = np.union1d(*(by[is_open[by]][:_SUSPECTS] for by in (order, np.argsort(-raw))))
        pairs = np.c_[columns[first], columns[second]][suspects]
        last = identified.draws[-1]
        refit = Refit(trace, trace.parameters(last, np.flatnonzero(trace.counts[last])), some)
        culprit = suspects[refit.gains_of_freeing(pairs).argmax()]
        order = np.r_[culprit, order[order != culprit]]
        found["probability"][culprit] = found["probability"].min()
    return pd.DataFrame(found, index).iloc[order]
