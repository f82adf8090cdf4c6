"""Find the covariates and groups of new units: among the arguments, in their rows or in a model."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_sparsemix.posterior import models
from pymc_sparsemix.posterior.trace import MixtureTrace
from pymc_sparsemix.support.checks import quoted
from pymc_sparsemix.table.alignment import match_columns
from pymc_sparsemix.table.companions import aligned, take_named_columns
from pymc_sparsemix.table.predictors import Predictors
from pymc_sparsemix.table.reading import Table, as_frame, is_indexed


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


def matched_covariates(trace: MixtureTrace, covariates: Any) -> pd.DataFrame:
    """Pick the fitted covariates by name, or by position from an array."""
    names = pd.Index(trace.mixing.coding.names)
    covariates = [covariates] if np.isscalar(covariates) else covariates
    return match_columns(covariates, names, [True] * len(names), "covariates")


def of_new_rows(
    trace: MixtureTrace, rows: Any, table: Table, covariates: Any, groups: Any
) -> Predictors | None:
    """Read the arguments that came with ``rows``, or else the columns of those by their names."""
    refuse_unfitted(trace, covariates, groups)
    coding = trace.mixing.coding
    if not trace.mixing.varies:
        return None
    frame, has_names = as_frame(rows.to_frame().T if _is_record(rows, table) else rows, "rows")
    columns = {str(name): name for name in frame.columns} if has_names else {}
    if covariates is None and coding.names and columns.keys() >= set(coding.names):
        covariates = [columns[name] for name in coding.names]
    if groups is None and coding.group_name in columns:
        groups = columns[str(coding.group_name)]
    if covariates is None and coding.names:
        raise TypeError(
            f"New rows need their covariates {quoted(coding.names)}. Pass them as `covariates=`, "
            "or as columns of `rows`."
        )
    if groups is None and coding.group_labels:
        raise TypeError(
            "New rows need their groups. Pass them as `groups=`; a label that was not fitted "
            "stands for a new group."
        )
    # A single label stands for all rows, unless it may be a misspelt name of their column.
    if np.isscalar(groups) and str(groups) not in columns:
        is_label = coding.group_name not in columns or groups in coding.group_labels
        groups = np.full(len(table.index), groups) if is_label else groups
    if has_names:
        _, named = take_named_columns(frame, covariates=covariates, groups=groups)
        covariates, groups = named["covariates"], named["groups"]
    if covariates is not None:
        matched = matched_covariates(trace, covariates)
        has_index = is_indexed(covariates) and not _is_record(covariates, table)
        matched = matched if has_index else dict(matched.reset_index(drop=True).items())
        covariates = aligned(matched, "covariates", table.index, table.indexed)
    if groups is not None:
        groups = aligned(groups, "groups", table.index, table.indexed)
    return coding.read(covariates, groups)


def _is_record(values: Any, table: Table) -> bool:
    """Tell whether a Series runs along the columns of a single row."""
    return isinstance(values, pd.Series) and len(table.index) == 1 < len(values)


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
    return coding.recode(theirs.units if theirs.varies else None, theirs.coding)


def groups_beside(trace: MixtureTrace, covariates: Any, groups: Any) -> Any:
    """Look the groups up among the columns of ``covariates``, if they were left out or named."""
    frame, has_names = as_frame(
        [covariates] if np.isscalar(covariates) else covariates, "covariates"
    )
    name = trace.mixing.coding.group_name if groups is None else groups
    columns = {str(each): each for each in frame.columns} if has_names else {}
    return frame[columns[name]].to_numpy() if isinstance(name, str) and name in columns else groups
