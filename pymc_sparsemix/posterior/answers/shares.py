"""Who is in which cluster: the weights' coefficients, and the shares at given covariates."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_sparsemix.numerics.variates import spaced
from pymc_sparsemix.posterior.answers.prediction import STATISTICS, describe
from pymc_sparsemix.posterior.reading.new_rows import (
    as_covariates,
    fitted_covariates,
    groups_of,
    refuse_unfitted,
)
from pymc_sparsemix.posterior.reading.trace import Array, affordable
from pymc_sparsemix.posterior.relabelling.relabelled import Relabelled
from pymc_sparsemix.table.frames import as_frame
from pymc_sparsemix.table.predictors import Predictors
from pymc_sparsemix.table.reading import Reader

_MOST_AVERAGED = 500  # fitted units, over which the covariates that were not given are averaged


def coefficients(identified: Relabelled, reference: Any, prob: float) -> pd.DataFrame:
    """Tabulate the log odds of each other cluster against the ``reference``."""
    names, (terms, draws) = identified.names, identified.coefficients
    place = identified.place_of(reference)
    log_odds = np.delete(draws - draws[:, [place]], place, axis=1)
    index = pd.MultiIndex.from_product([names.delete(place), terms], names=["cluster", "term"])
    return pd.DataFrame(describe(log_odds.reshape(len(draws), len(index)), prob), index)


def shares(
    identified: Relabelled, covariates: Any, groups: Any, as_is: Any, prob: float | None
) -> pd.DataFrame:
    """Tabulate the weights of the given lines, or else of the fitted groups or rows."""
    trace, coding, names = identified.trace, identified.trace.mixing.coding, identified.names
    refuse_unfitted(trace, covariates, groups)
    if not trace.mixing.varies:
        return tabulate_overall(identified.weights, names, prob)
    if covariates is None and coding.group_labels:
        means_all = groups is None or (isinstance(groups, str) and groups == coding.group_name)
        given = coding.group_labels if means_all else groups
        frame = as_frame([given] if np.isscalar(given) else given, "groups")
        with Reader(as_is) as reader:
            units = coding.read(reader, None, frame, trace.mixing.units)
        draws, labels = draws_by_group(identified, units.groups), frame.cells.iloc[:, 0]
        index = labels.index if frame.indexed else pd.Index(labels, name="group")
        found = draws.mean(axis=0).T if prob is None else _described(draws, prob)
        return _tabulate(found, index, names)

    def of_units(units: Predictors) -> Array:
        if prob is None:
            return mean_weights(identified, units)
        return _described(np.array([*_weights(identified, units, len(names))]), prob)

    if covariates is None:
        found = trace.lines.average(of_units(trace.mixing.units), lambda _, units: of_units(units))
        return _tabulate(found, trace.lines.index, names)
    frame = as_covariates(trace, covariates)
    own, groups = fitted_covariates(trace, frame), groups_of(trace, frame, groups)
    with Reader(as_is) as reader:
        units = coding.read(reader, own, groups, trace.mixing.units)
    if groups is None:
        units = units._replace(groups=units.groups + len(coding.group_labels))
    return _tabulate(of_units(units), frame.cells.index, names)


def tabulate_overall(draws: Array, names: pd.Index, prob: float | None) -> pd.DataFrame:
    """Tabulate shares (draw, cluster) that hold for all rows."""
    if prob is None:
        return pd.DataFrame([draws.mean(axis=0)], columns=names)
    return pd.DataFrame(describe(draws, prob), names)


def _described(draws: Array, prob: float) -> Array:
    """Go from (draw, cluster, line) to (line, cluster, statistic)."""
    return np.array([*describe(draws / draws.sum(axis=1, keepdims=True), prob).values()]).T


def _tabulate(found: Array, lines: pd.Index, names: pd.Index) -> pd.DataFrame:
    if found.ndim == 2:
        return pd.DataFrame(found, lines, names)
    index = pd.MultiIndex.from_product([lines.to_flat_index(), names])
    return pd.DataFrame(found.reshape(len(index), -1), index, STATISTICS)


def _weights(identified: Relabelled, units: Predictors, cost: int = 1) -> Any:
    """Yield the clusters' weights (cluster, unit), for as many draws as are affordable."""
    trace, mixing = identified.trace, identified.trace.mixing.for_units(units)
    chosen = spaced(len(identified.draws), affordable(cost * len(units.groups)))
    for m in trace.watched(chosen, "Computing the shares"):
        members = identified.members(m)
        filled = np.flatnonzero(members.any(axis=0))
        logs = mixing.log_weights(trace.parameters(identified.draws[m], filled), None)
        yield members[:, filled] @ np.exp(logs)


def mean_weights(identified: Relabelled, units: Predictors) -> Array:
    """Average the weights (unit, cluster) over the draws."""
    total = np.asarray(sum(_weights(identified, units)))
    return np.asarray((total / total.sum(axis=0)).T)


def _averaged(identified: Relabelled, lines: list[Predictors]) -> Array:
    """Give draws (draw, cluster, line) of the mean weights over the units of each line."""
    units = Predictors(*(np.concatenate(each) for each in zip(*lines, strict=True)))
    sizes = np.array([len(line.groups) for line in lines])
    starts = np.cumsum(sizes) - sizes
    return np.array(
        [np.add.reduceat(w, starts, axis=1) / sizes for w in _weights(identified, units)]
    )


def _some(units: Predictors) -> Predictors:
    """Thin out units at even steps along their covariates, so that the rest are typical."""
    if not units.covariates.size:
        return units.take(spaced(len(units.groups), 1))
    order = np.lexsort([units.groups, *units.covariates.T])
    return units.take(order[spaced(len(order), _MOST_AVERAGED)])


def draws_by_group(identified: Relabelled, groups: Any) -> Array:
    """Average groups' shares over their own units' covariates; a new group's over all units'."""
    fitted, (distinct, places) = (
        identified.trace.mixing.units,
        np.unique(groups, return_inverse=True),
    )
    lines = []
    for group in distinct:
        own = fitted.groups == group
        units = _some(fitted.take(own) if own.any() else fitted)
        lines.append(units._replace(groups=np.full(len(units.groups), group)))
    return _averaged(identified, lines)[..., places]


def draws_along(identified: Relabelled, j: int, values: Array) -> Array:
    """Give the shares of the fitted units if covariate j had each of these values in all."""
    fitted, lines = identified.trace.mixing.units, []
    is_alone = fitted.covariates.shape[1] == 1 and not fitted.groups.any()
    units = fitted.take([0]) if is_alone else _some(fitted)
    for value in values:
        lines.append(units._replace(covariates=units.covariates.copy()))
        lines[-1].covariates[:, j] = value
    return _averaged(identified, lines)
