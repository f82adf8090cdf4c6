"""The memberships of the units of a model that was declared anew."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_sparsemix.model.family import describe
from pymc_sparsemix.numerics.variates import spaced
from pymc_sparsemix.posterior import models, predictors
from pymc_sparsemix.posterior.offsets import offsets_in, without_offset
from pymc_sparsemix.posterior.prediction import probabilities
from pymc_sparsemix.posterior.profile import Profile
from pymc_sparsemix.posterior.relabelled import Relabelled
from pymc_sparsemix.posterior.trace import Array, MixtureTrace, affordable
from pymc_sparsemix.posterior.units.anatomy import Anatomy
from pymc_sparsemix.posterior.units.integrals import Integrals
from pymc_sparsemix.posterior.units.levels import check_levels
from pymc_sparsemix.posterior.units.weights import FirstScores
from pymc_sparsemix.support.checks import quoted
from pymc_sparsemix.support.progress import watched
from pymc_sparsemix.table.alignment import places_of_labels
from pymc_sparsemix.table.reading import Table


def memberships(
    identified: Relabelled, model: pm.Model, given: Table | None, offset: Any
) -> pd.DataFrame:
    """Give each line of the model's table its probabilities, from all that is observed of it.

    The ``given`` rows stand for the model's own observed ones, and their ``offset`` for its offset.
    """
    trace, lines = identified.trace, models.lines_of(identified.trace, model)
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
        recoded = units and trace.mixing.coding.recode(units, theirs.coding)
        unseen = cells if rows is None else rows[~lines.occurred]
        return probabilities(identified.for_units(recoded), unseen)

    theirs = models.declaration_of(trace, model).mixing
    repeated = None if rows is None else rows[lines.of_row]
    of_units = identified.for_units(predictors.of_model(trace, model))
    values = lines.average(_of_units(of_units, model, repeated, offset is None), of_unseen)
    return pd.DataFrame(values[np.argsort(places)], index, identified.names)


def _of_units(
    identified: Relabelled, model: pm.Model, rows: Array | None, rows_have_offset: bool
) -> Array:
    trace = identified.trace
    n = models.count_units(trace, model)
    models.check_lengths(model)
    integrals, offsets = Integrals(Anatomy(trace, model), fitted=False), None
    check_levels(integrals.anatomy)
    if rows is not None and integrals.anatomy.rows_are_a_term:
        raise ValueError(
            f"The rows of {trace.name!r} are latent or have random effects in this model, so they "
            "cannot be given. Pass only `model`, or only `rows`."
        )
    if rows is None and model.named_vars.get(trace.name) in model.observed_RVs:
        rows = _rows_of(trace, model)
    if integrals.anatomy.rows_are_a_term:
        rows = None
    elif rows is not None and rows_have_offset:
        offsets = offsets_in(trace, model)
    first = FirstScores(trace, n, rows, offsets, _known_classes(trace, model), fitted=False)
    chosen = spaced(len(identified.draws), affordable(10 * n))
    if integrals.names:
        integrals.prepare(identified.draws[chosen], first.log_weights)
    total = np.zeros((identified.components.shape[1], n))
    for m in watched(chosen, "Predicting"):
        draw, members = identified.draws[m], identified.members(m)
        scores = np.where(members.any(axis=0)[:, None], first.log_weights(draw), -np.inf)
        scores = integrals.joint(draw, scores) if integrals.names else scores
        best = scores.max(axis=0)
        shares = np.exp(scores - np.where(best > -np.inf, best, 0))
        total += members @ (shares / np.maximum(shares.sum(axis=0), 1))
    if len(impossible := np.flatnonzero(total.sum(axis=0) == 0)):
        labels = models.index_of_units(trace, model)[impossible]
        raise ValueError(
            f"What was observed of the units {quoted(labels)} is impossible in every cluster. "
            "Check their data, or leave them out."
        )
    return np.asarray((total / total.sum(axis=0)).T)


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
            "order, kinds or levels. Pass the new rows as `rows=` too, which are matched by name."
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
