"""Choose the kind of the numeric columns that the user has left open."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from pymc_sparsemix.support.checks import one_of, quoted
from pymc_sparsemix.table.coding import zeros_stand_apart
from pymc_sparsemix.table.levels import level_name
from pymc_sparsemix.table.rounding import many_ties
from pymc_sparsemix.table.table import Table

_FEWEST_FOR_TWO_VALUES = 8  # cells; fewer can take two values by chance
# The rest was chosen on the tables of the benchmark `kinds`. Fits are log likelihoods a row.
_FEWEST_FOR_SCALES, _MOST_STEPS = 30, 11
_MOST_DISTINCT = 0.75  # of the cells
_MISFIT, _GAIN = 0.1, 0.05
_FARTHEST_FROM_ZERO = 3  # deviations


def given_kinds(kinds: Any, columns: pd.Index, on_offer: Collection[str]) -> dict[Any, str]:
    """Check the argument ``kinds``."""
    kinds = dict.fromkeys(columns, kinds) if isinstance(kinds, str) else kinds
    if not isinstance(kinds, Mapping | None):
        raise TypeError(f'`kinds` must be a dict such as {{"visits": "count"}}, not {kinds!r}.')
    if unknown := [name for name in kinds or {} if name not in columns]:
        raise ValueError(
            f"`kinds` names {quoted(unknown)}. Choose from the columns {quoted(columns)}. "
            'To make a covariate categorical, convert it with `.astype("category")`.'
        )
    return {
        name: one_of(f"kinds[{name!r}]", kind, on_offer) for name, kind in (kinds or {}).items()
    }


def _open_columns(table: Table, given: Collection[Any]) -> dict[int, Any]:
    """Give the seen values of each column whose kind is open."""
    places = [j for j in table.places_of("continuous") if table.columns[j] not in given]
    return {j: table.values[~np.isnan(table.values[:, j]), j] for j in places}


def _as_categorical(table: Table, places: list[int]) -> Table:
    values = table.values.copy() if places else table.values
    kinds, levels = dict(table.kinds), dict(table.levels)
    for j in places:
        codes, distinct = pd.factorize(values[:, j], sort=True)
        values[:, j] = np.where(codes < 0, np.nan, codes)
        kinds[table.columns[j]] = "categorical"
        levels[table.columns[j]] = [*map(level_name, distinct)]
    return replace(table, values=values, kinds=kinds, levels=levels)


def with_two_values(table: Table, given: Collection[Any]) -> Table:
    """Make those categorical that take just two values."""
    places = [
        j
        for j, seen in _open_columns(table, given).items()
        if len(seen) >= _FEWEST_FOR_TWO_VALUES and seen.min() < seen.max()
        if ((seen == seen.min()) | (seen == seen.max())).all()
    ]
    return _as_categorical(table, places)


class _Fit(NamedTuple):
    """How much better a column fits as this kind, in units of the least that counts."""

    kind: str
    gain: float
    has_three_values: bool
    has_many_ties: bool


def with_scales(table: Table, given: Collection[Any]) -> Table:
    """Take ratings and counts for such, where a rounded normal suits them ill.

    Columns of one sort are judged together, since clusters alone can bend any one of them. Among
    measurements, a column is taken for one more, and keeps its correlations, unless ties matter.
    """
    columns = _open_columns(table, given)
    fits = {j: fit for j, seen in columns.items() if (fit := _fit(seen, len(columns)))}
    if 2 * len(fits) <= len(columns):
        fits = {j: fit for j, fit in fits.items() if fit.has_many_ties}

    def chosen(kind: str) -> list[int]:
        own = {j: fit for j, fit in fits.items() if fit.kind == kind}
        fit_together = sum(fit.gain for fit in own.values()) > len(own)
        return [j for j, fit in own.items() if fit_together or fit.gain > 3 or fit.has_three_values]

    table = _as_categorical(table, ratings := chosen("categorical"))
    kinds = table.kinds | dict.fromkeys(table.columns[chosen("count")], "count")
    return replace(table, kinds=kinds, scales=frozenset(table.columns[ratings]))


def _fit(seen: Any, r: int) -> _Fit | None:
    distinct, ties = np.unique(seen, return_counts=True)
    has_ties = len(distinct) <= _MOST_DISTINCT * len(seen) or ties[0] >= len(seen) / 10
    if len(distinct) < 3 or len(seen) < _FEWEST_FOR_SCALES or not has_ties:
        return None
    steps = (distinct - distinct[0]) / np.diff(distinct).min()
    is_short = steps[-1] < _MOST_STEPS + 0.5 and np.allclose(steps, steps.round(), atol=0.01)
    gain = _gain_as_counts(distinct, ties)
    is_tied = bool(ties.max() >= max(many_ties(r), len(seen) / 10))
    trails_off = distinct[0] == 0 and steps[-1] > 3 and ties[-1] <= max(2, len(seen) / 200)
    if is_short and not (trails_off and gain > _GAIN):
        return _Fit("categorical", _misfit(steps.round(), ties) / _MISFIT, len(ties) == 3, is_tied)
    return _Fit("count", gain / _GAIN, False, is_tied) if gain > -np.inf else None


def _moments(distinct: Any, ties: Any) -> tuple[float, float]:
    mean = np.average(distinct, weights=ties)
    return mean, np.average((distinct - mean) ** 2, weights=ties)


def _as_rounded_normal(distinct: Any, ties: Any) -> float:
    """Give the mean log likelihood of whole numbers."""
    mean, variance = _moments(distinct, ties)
    deviation, gaps = np.sqrt(max(variance - 1 / 12, 0.05)), np.abs(distinct - mean)
    chances = np.subtract(*(scipy.special.ndtr((end - gaps) / deviation) for end in (0.5, -0.5)))
    return float(np.average(np.log(chances + 1e-12), weights=ties))


def _misfit(steps: Any, ties: Any) -> float:
    """Say how much better the levels' own shares fit, beyond what they would by chance."""
    chance = (len(steps) - 3) / (2 * ties.sum())
    return float(-scipy.stats.entropy(ties) - _as_rounded_normal(steps, ties) - chance)


def _gain_as_counts(distinct: Any, ties: Any) -> float:
    """Say how much better a negative binomial fits, if the values could be counts that reach 0."""
    mean, variance = _moments(distinct, ties)
    are_whole = distinct[0] >= 0 and (distinct % 1 == 0).all() and np.diff(distinct).min() == 1
    if not are_whole or mean > _FARTHEST_FROM_ZERO * np.sqrt(variance):
        return -np.inf
    if zeros_stand_apart(distinct, ties, by_ties=True):  # Only a count has extra zeros.
        return 4 * _GAIN
    dispersion = mean**2 / max(variance - mean, 1e-6 * mean)
    logs = scipy.stats.nbinom.logpmf(distinct, dispersion, dispersion / (dispersion + mean))
    return float(np.average(logs, weights=ties) - _as_rounded_normal(distinct, ties))
