"""What comes beside the features with a line for each row: covariates, groups and frequencies."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable

from pymc_sparsemix.support.checks import no_tensor, quoted
from pymc_sparsemix.table.alignment import places_of_labels
from pymc_sparsemix.table.reading import as_frame, checked_frame, is_indexed


def take_named_columns(data: Any, **arguments: Any) -> tuple[Any, dict[str, Any]]:
    """Replace the arguments that name columns of the data by those columns, and drop them there."""
    arguments = {key: None if _is_empty(value) else value for key, value in arguments.items()}
    names = {key: found for key, value in arguments.items() if (found := _names(data, key, value))}
    if not names:
        return data, arguments
    frame = checked_frame(data, "data")
    taken = [name for each in names.values() for name in each]
    if len(set(taken)) < len(taken):
        twice = {name for name in taken if taken.count(name) > 1}
        raise ValueError(f"The column {quoted(twice)} is named twice. Give it one role.")
    if len(taken) == frame.shape[1]:
        raise ValueError(
            f"{quoted(taken)} are all the columns, so no feature is left to cluster. Pass a table "
            "that has the features too."
        )
    return frame.drop(columns=taken), arguments | {key: frame[each] for key, each in names.items()}


def _is_empty(value: Any) -> bool:
    return isinstance(value, list | tuple | pd.Index) and not len(value)


def _names(data: Any, argument: str, value: Any) -> list[Any]:
    """Give the columns that an argument names; none if it holds values."""
    no_tensor(argument, value)
    is_one = np.isscalar(value)
    if not (is_one or isinstance(value, list | tuple | pd.Index)):
        return []
    wanted = [value] if is_one else list(value)
    is_table = data is not None and not isinstance(data, Variable)
    frame, has_names = as_frame(data, "data") if is_table else (pd.DataFrame(), False)
    has_one_for_each_row = argument != "covariates" and not is_one and len(wanted) == len(frame)
    if has_one_for_each_row or not all(isinstance(name, Hashable) for name in wanted):
        return []
    lacking = [name for name in wanted if not (has_names and name in frame.columns)]
    if not lacking and len(set(wanted)) == len(wanted):
        return wanted
    is_distinct = len(set(wanted)) == len(wanted)
    if is_one or (is_distinct and len(wanted) < len(frame) and isinstance(wanted[0], str)):
        remedy = f"Choose from {quoted(frame.columns)}" if has_names else "Pass the values instead"
        raise ValueError(f"`{argument}` names {quoted(lacking)}, which the data lack. {remedy}.")
    return []


def aligned(values: Any, argument: str, index: pd.Index, indexed: bool) -> pd.DataFrame:
    """Read a table that has a line for each row, and order it like the rows, which have ``index``.

    The columns of an array are named x0, x1 and so on.
    """
    frame, has_names = checked_frame(values, argument), as_frame(values, argument)[1]
    if not (has_names or getattr(values, "name", None) is not None):
        frame = frame.set_axis([f"x{j}" for j in range(frame.shape[1])], axis=1)
    if is_indexed(values):
        frame = frame.iloc[places_of_labels(frame.index, index, indexed, "index", argument)]
    if len(frame) != len(index):
        raise ValueError(
            f"`{argument}` has {len(frame)} lines for {len(index)} rows. Pass one for each row; in "
            "a model with several visits, one for each subject."
        )
    return frame.set_axis(index)


def single_column(frame: pd.DataFrame, argument: str) -> tuple[pd.Series, str]:
    """Give the only column, and what messages call it."""
    if frame.shape[1] != 1:
        raise ValueError(
            f"`{argument}` must be one column, not the {frame.shape[1]} {quoted(frame.columns)}. "
            "Choose one, or combine them into one."
        )
    name = str(frame.columns[0])
    return frame.iloc[:, 0], f"`{argument}`" if name == "x0" else f"Column {name!r} of `{argument}`"


def refuse_gaps(gaps: Any, index: pd.Index, subject: str, remedy: str) -> None:
    """Name the first rows in which a value is missing."""
    if np.any(gaps):
        raise ValueError(
            f"{subject} is missing in {np.sum(gaps)} of {len(index)} rows, such as "
            f"{quoted(index[gaps], 3)}. {remedy}"
        )
