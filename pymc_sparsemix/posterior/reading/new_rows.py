"""Read new units like the fitted ones: their rows, and their covariates and groups."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_sparsemix.posterior.reading.trace import MixtureTrace
from pymc_sparsemix.posterior.with_model import models
from pymc_sparsemix.support.checks import quoted
from pymc_sparsemix.table.alignment import aligned, match_columns, names_in
from pymc_sparsemix.table.coding import TOLERANT, Harm
from pymc_sparsemix.table.frames import Frame, as_frame, as_lines
from pymc_sparsemix.table.predictors import Predictors
from pymc_sparsemix.table.reading import Reader
from pymc_sparsemix.table.table import Table


def _as_rows(trace: MixtureTrace, rows: Any) -> Frame:
    trace.require_features("Predicting for new rows")
    return as_lines(rows, "rows", trace.features)


def _features(trace: MixtureTrace, reader: Reader, frame: Frame, harm: Harm) -> Table:
    names, profile = trace.features, trace.profile
    values = trace.rows[0] if trace.rows is not None else np.zeros((0, trace.r))
    kinds = dict(zip(names, profile.kinds, strict=True))
    levels = {names[place]: each for place, each in profile.levels_by_column().items()}
    scales = frozenset(names[profile.scored(None)])
    fitted = Table(values, pd.RangeIndex(len(values)), names, False, kinds, levels, scales)
    frame = match_columns(frame, names, trace.about.get("dropped", ()))
    return reader.like(frame, fitted, TOLERANT if trace.about["has_offset"] else harm)


def read_rows(trace: MixtureTrace, rows: Any, as_is: Any, harm: Harm) -> Table:
    """Read the features alone."""
    with Reader(as_is) as reader:
        return _features(trace, reader, _as_rows(trace, rows), harm)


def read_units(
    trace: MixtureTrace, rows: Any, covariates: Any, groups: Any, as_is: Any, harm: Harm
) -> tuple[Table, MixtureTrace]:
    """Read new rows with their covariates and groups, and give the trace with their weights."""
    frame, mixing = _as_rows(trace, rows), trace.mixing
    refuse_unfitted(trace, covariates, groups)
    with Reader(as_is) as reader:
        table = _features(trace, reader, frame, harm)
        if not mixing.varies:
            return table, trace
        own = _covariates_of(trace, frame, covariates) if mixing.coding.names else None
        labels = groups_of(trace, frame, groups)
        if labels is None and mixing.coding.group_labels:
            raise TypeError(
                "New rows need their groups. Pass them as `groups=`; a label that was not fitted "
                "stands for a new group."
            )
        return table, trace.for_units(mixing.coding.read(reader, own, labels, mixing.units))


def refuse_unfitted(trace: MixtureTrace, covariates: Any, groups: Any) -> None:
    """Refuse an argument that the fit did not have."""
    coding = trace.mixing.coding
    for argument, given, fitted in (
        ("covariates", covariates, coding.names),
        ("groups", groups, coding.group_labels),
    ):
        if given is not None and not fitted:
            raise TypeError(
                f"The mixture was fitted without `{argument}`. Leave them out, or fit it with them."
            )


def as_covariates(trace: MixtureTrace, covariates: Any) -> Frame:
    """Take a line for each unit, or a single one."""
    lines = [covariates] if np.isscalar(covariates) else covariates
    return as_lines(lines, "covariates", trace.mixing.coding.names)


def fitted_covariates(trace: MixtureTrace, frame: Frame) -> Frame:
    """Pick them by name, or by position from an array."""
    return match_columns(frame, pd.Index(trace.mixing.coding.names), what="covariates")


def _covariates_of(trace: MixtureTrace, rows: Frame, covariates: Any) -> Frame:
    names = trace.mixing.coding.names
    if covariates is None:
        if not (rows.named and set(names) <= set(map(str, rows.cells.columns))):
            raise TypeError(
                f"New rows need their covariates {quoted(names)}. Pass them as `covariates=`, "
                "or as columns of `rows`."
            )
        return fitted_covariates(trace, rows)
    are_numbers = np.isscalar(covariates) and not isinstance(covariates, str)
    if rows.named and not are_numbers and (named := names_in(rows, "covariates", covariates)):
        return fitted_covariates(trace, rows.of(rows.cells[named]))
    frame = fitted_covariates(trace, as_covariates(trace, covariates))
    return aligned(frame, rows.cells.index, rows.indexed)


def groups_of(trace: MixtureTrace, lines: Frame, groups: Any) -> Frame | None:
    """Find the groups of some lines: as given, or else among their columns."""
    coding = trace.mixing.coding
    columns = {str(name): name for name in lines.cells.columns} if lines.named else {}
    if isinstance(name := coding.group_name if groups is None else groups, str) and name in columns:
        return lines.of(lines.cells[[columns[name]]])
    if groups is None:
        return None
    if np.isscalar(groups):  # It stands for all lines, unless it may be their column, misspelt.
        if coding.group_name in columns and groups not in coding.group_labels:
            names_in(lines, "groups", groups)
        groups = [groups] * len(lines.cells)
    return aligned(as_frame(groups, "groups"), lines.cells.index, lines.indexed)


def of_model(trace: MixtureTrace, model: pm.Model) -> Predictors | None:
    """Code the units of a model that was declared anew, as the trace's own were."""
    theirs, coding = models.declaration_of(trace, model).mixing, trace.mixing.coding
    if not (theirs.varies or trace.mixing.varies):
        return None
    if theirs.varies and len(theirs.units.groups) != models.count_units(trace, model):
        raise ValueError(
            f"`pm.set_data` does not reach the `covariates` and `groups` of {trace.name!r}. "
            "Declare the model anew with those of the new units."
        )
    units = theirs.units if theirs.varies else None
    return coding.recode(units, theirs.coding, trace.mixing.units)
