"""The memberships and densities of the units of a model that was declared anew."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_sparsemix.model.density import describe
from pymc_sparsemix.numerics.variates import spaced
from pymc_sparsemix.posterior.answers.prediction import log_density, probabilities
from pymc_sparsemix.posterior.reading import new_rows
from pymc_sparsemix.posterior.reading.profile import Profile
from pymc_sparsemix.posterior.reading.trace import Array, Indices, MixtureTrace, affordable
from pymc_sparsemix.posterior.relabelling.relabelled import Relabelled
from pymc_sparsemix.posterior.with_model import models
from pymc_sparsemix.posterior.with_model.offsets import offsets_in, without_offset
from pymc_sparsemix.posterior.with_model.units.anatomy import Anatomy
from pymc_sparsemix.posterior.with_model.units.integrals import Integrals, log_sum
from pymc_sparsemix.posterior.with_model.units.levels import check_levels
from pymc_sparsemix.posterior.with_model.units.weights import FirstScores
from pymc_sparsemix.support.checks import quoted
from pymc_sparsemix.table.alignment import places_of_labels
from pymc_sparsemix.table.table import Table


class Newcomers:
    """The units of a model, under the draws of a trace that has their covariates and groups.

    Any ``rows`` stand for the model's own observed ones.
    """

    def __init__(
        self,
        trace: MixtureTrace,
        model: pm.Model,
        rows: Array | None = None,
        rows_have_offset: bool = True,
        as_recorded: bool = True,
    ) -> None:
        self.trace, self.model, self.n = trace, model, models.count_units(trace, model)
        models.check_lengths(model)
        self.anatomy = Anatomy(trace, model)
        self.integrals, offsets = Integrals(self.anatomy, fitted=False), None
        check_levels(self.anatomy)
        if rows is not None and self.anatomy.rows_are_a_term:
            raise ValueError(
                f"The rows of {trace.name!r} are latent or have random effects in this model, so "
                "they cannot be given. Pass only `model`, or only `rows`."
            )
        if rows is None and model.named_vars.get(trace.name) in model.observed_RVs:
            rows = _rows_of(trace, model)
        if self.anatomy.rows_are_a_term:
            rows = None
        elif rows is not None and rows_have_offset:
            offsets = offsets_in(trace, model)
        known = _known_classes(trace, model)
        self.first = FirstScores(trace, self.n, rows, offsets, known, False, as_recorded)

    def prepare(self, draws: Indices) -> None:
        """Get ready for these draws."""
        if self.integrals.names:
            self.integrals.prepare(draws, self.first.log_weights)

    def scores(self, draw: int, among: Any = True) -> Array:
        """Give the joint log density (K, N) of the data and each component, ``among`` some."""
        scores = np.where(np.reshape(among, (-1, 1)), self.first.log_weights(draw), -np.inf)
        return self.integrals.joint(draw, scores) if self.integrals.names else scores

    def log_density(self, draw: int) -> Array:
        """Give the log density (N,) of each unit's data."""
        if not self.integrals.names:
            return self.first.log_density(draw)
        return np.asarray(self.integrals.stepwise(draw, self.first.log_weights(draw))[-1])

    def refuse(self, is_impossible: Any, where: str) -> None:
        """Name the units whose data have no density, if there are any."""
        if is_impossible.any():
            labels = models.index_of_units(self.trace, self.model)[is_impossible]
            raise ValueError(
                f"What was observed of the units {quoted(labels)} is impossible {where}. "
                "Check their data, or leave them out."
            )


def memberships(
    identified: Relabelled, model: pm.Model, given: Table | None, offset: Any
) -> pd.DataFrame:
    """Give each line of the model's table its probabilities, from all that is observed of it.

    The ``given`` rows stand for the model's own observed ones, and their ``offset`` for its offset.
    """

    def of_units(trace: MixtureTrace, rows: Array | None) -> Array:
        return _probabilities(identified, Newcomers(trace, model, rows, offset is None))

    def of_rows(trace: MixtureTrace, rows: Array) -> Array:
        return probabilities(replace(identified, trace=trace), rows)

    values, index = _by_line(identified.trace, model, given, offset, of_units, of_rows)
    return pd.DataFrame(values, index, identified.names)


def log_densities(
    trace: MixtureTrace, model: pm.Model, given: Table | None, offset: Any
) -> pd.Series:
    """Give each line the log predictive density of all that; the arguments are as above."""

    def of_units(trace: MixtureTrace, rows: Array | None) -> Array:
        return _log_density(Newcomers(trace, model, rows, offset is None, as_recorded=False))

    return pd.Series(*_by_line(trace, model, given, offset, of_units, log_density))


def _by_line(
    trace: MixtureTrace,
    model: pm.Model,
    given: Table | None,
    offset: Any,
    of_units: Callable[[MixtureTrace, Array | None], Array],
    of_rows: Callable[[MixtureTrace, Array], Array],
) -> tuple[Array, pd.Index]:
    """Answer for the model's units, and from their rows alone for lines that never occurred."""
    lines = models.lines_of(trace, model)
    index, rows, places = lines.index, None, np.arange(len(lines.index))
    if given is not None:
        if len(given.index) != len(index):
            raise ValueError(
                f"`rows` has {len(given.index)} rows, and `model` {len(index)} units. Pass one "
                "of them."
            )
        if given.indexed:
            has_labels = models.declaration_of(trace, model).has_labels
            places = places[places_of_labels(given.index, index, has_labels, "index", "rows")]
        index = given.index
        rows = (given.values if offset is None else without_offset(trace, given, offset))[places]

    def of_unseen(cells: Array, units: Any) -> Array:
        recoded = units and trace.mixing.coding.recode(units, theirs.coding, trace.mixing.units)
        return of_rows(trace.for_units(recoded), cells if rows is None else rows[~lines.occurred])

    theirs = models.declaration_of(trace, model).mixing
    repeated = None if rows is None else rows[lines.of_row]
    values = of_units(trace.for_units(new_rows.of_model(trace, model)), repeated)
    return lines.average(values, of_unseen)[np.argsort(places)], index


def _probabilities(identified: Relabelled, units: Newcomers) -> Array:
    chosen = spaced(len(identified.draws), affordable(10 * units.n))
    units.prepare(identified.draws[chosen])
    total = np.zeros((identified.components.shape[1], units.n))
    for m in units.trace.watched(chosen, "Predicting"):
        members = identified.members(m)
        scores = units.scores(identified.draws[m], members.any(axis=0))
        best = scores.max(axis=0)
        shares = np.exp(scores - np.where(best > -np.inf, best, 0))
        total += members @ (shares / np.maximum(shares.sum(axis=0), 1))
    units.refuse(total.sum(axis=0) == 0, "in every cluster")
    return np.asarray((total / total.sum(axis=0)).T)


def _log_density(units: Newcomers) -> Array:
    chosen = spaced(units.trace.size, affordable(10 * units.n, 4000))
    units.prepare(chosen)
    densities = [units.log_density(draw) for draw in units.trace.watched(chosen, "Scoring")]
    return np.asarray(log_sum(np.array(densities)) - np.log(len(chosen)))


def _rows_of(trace: MixtureTrace, model: pm.Model) -> Array:
    """Give the model's observed rows, if their columns are coded like the trace's."""
    densities, about = models.declaration_of(trace, model).densities, models.about_of(trace, model)
    labels = model.coords.get(about["dims"][1])
    recorded = trace.observed.coords.get(trace.feature_dim)
    if (
        describe(densities)["blocks"] != describe(trace.densities)["blocks"]
        or Profile(densities).levels != trace.profile.levels
        or not (labels is None or recorded is None or list(labels) == list(recorded.values))
    ):
        raise ValueError(
            f"The columns of {trace.name!r} differ from those that were sampled, in their names, "
            "order, kinds or levels. Give the model the same; or, for probabilities and densities, "
            "pass the new rows as `rows=` too, which are matched by name."
        )
    return np.asarray(models.value_of(model, model[trace.name]))


def _known_classes(trace: MixtureTrace, model: pm.Model) -> Any:
    """Give the classes that the model knows for its units, by the trace's numbers."""
    known, classes = models.declaration_of(trace, model).known, trace.about["classes"]
    if known is None:
        return None
    theirs = models.about_of(trace, model)["classes"]
    if unknown := [name for name in theirs if name not in classes]:
        raise ValueError(
            f"The model's `labels` have the classes {quoted(unknown)}, which the trace lacks. "
            "Leave those units without a label."
        )
    return np.array([*map(classes.index, theirs), -1])[known]
