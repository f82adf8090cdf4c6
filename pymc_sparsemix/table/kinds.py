"""Tell continuous, categorical and count columns apart, and number the categories."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types as dtypes

from pymc_sparsemix.support.checks import one_of, quoted
from pymc_sparsemix.table.levels import level_numbers, levels_of
from pymc_sparsemix.table.reading import NUMBER_TYPES, Table, as_numbers, checked_frame, is_indexed
from pymc_sparsemix.table.text import refuse_false_categories

_FEWEST_FOR_TWO_VALUES = 8  # cells; fewer can take two values by chance


def read_table(
    data: Any,
    kinds: Any,
    argument: str,
    on_offer: Collection[str] = ("continuous", "categorical", "count"),
    two_valued: bool = True,
) -> Table:
    """Read a table whose columns have any of the kinds ``on_offer``.

    All but categorical ones hold numbers. If ``two_valued``, numbers that take just two values are
    categorical unless ``kinds`` says otherwise.
    """
    frame = checked_frame(data, argument)
    given, levels, values = _read_kinds(kinds, frame, on_offer), {}, np.empty(frame.shape)
    found: dict[Any, str] = {}
    for j, (name, column) in enumerate(frame.items()):
        subject, kind = f"Column {str(name)!r}", given.get(name)
        if kind is None and holds_categories(column):
            refuse_false_categories(column, subject)
            kind = "categorical"
        if kind != "categorical":
            values[:, j] = _as_kind(column, kind, subject)
        if kind is None and two_valued and _has_two_values(values[:, j]):
            kind = "categorical"
        if kind == "categorical":
            levels[name] = levels_of(column, subject)
            values[:, j] = level_numbers(column, levels[name], subject)
        found |= {name: kind} if kind not in (None, "continuous") else {}
    return Table(values, frame.index.copy(), frame.columns.copy(), is_indexed(data), found, levels)


def read_new_rows(
    frame: pd.DataFrame, kinds: list[str], levels: Mapping[int, list[str]], indexed: bool
) -> Table:
    """Read columns as the fitted ones were, whose ``levels`` are listed by place."""
    values = np.empty(frame.shape)
    for j, ((name, column), kind) in enumerate(zip(frame.items(), kinds, strict=True)):
        subject = f"Column {str(name)!r} of `rows`"
        values[:, j] = (
            level_numbers(column, levels[j], subject)
            if j in levels
            else _as_kind(column, kind, subject)
        )
    return Table(values, frame.index.copy(), frame.columns.copy(), indexed)


def _read_kinds(kinds: Any, frame: pd.DataFrame, on_offer: Collection[str]) -> dict[Any, str]:
    kinds = dict.fromkeys(frame.columns, kinds) if isinstance(kinds, str) else kinds
    if not isinstance(kinds, Mapping | None):
        raise TypeError(f'`kinds` must be a dict such as {{"visits": "count"}}, not {kinds!r}.')
    if unknown := [name for name in kinds or {} if name not in frame.columns]:
        raise ValueError(
            f"`kinds` names {quoted(unknown)}. Choose from the columns {quoted(frame.columns)}. "
            'To make a covariate categorical, convert it with `.astype("category")`.'
        )
    return {
        name: one_of(f"kinds[{name!r}]", kind, on_offer) for name, kind in (kinds or {}).items()
    }


def _as_kind(column: pd.Series, kind: str | None, subject: str) -> NDArray[np.float64]:
    values = as_numbers(column, subject)
    if kind == "count" and (wrong := (values < 0) | (values % 1 > 0)).any():
        raise ValueError(
            f"{subject} is to hold counts, but has {values[wrong][0]:g}. Round fractions and "
            "replace codes with NaN, or take it as continuous."
        )
    return values


def _has_two_values(values: NDArray[np.float64]) -> bool:
    seen = values[~np.isnan(values)]
    if len(seen) < _FEWEST_FOR_TWO_VALUES or seen.min() == seen.max():
        return False
    return bool(((seen == seen.min()) | (seen == seen.max())).all())


def holds_categories(column: pd.Series) -> bool:
    """Tell whether a column's type or its entries are those of categories."""
    if isinstance(column.dtype, pd.CategoricalDtype) or dtypes.is_bool_dtype(column.dtype):
        return True
    if dtypes.is_numeric_dtype(column.dtype):
        return False
    seen = column.dropna().to_numpy(object)
    plain = all(isinstance(value, (str, *NUMBER_TYPES)) for value in seen)
    return plain and any(isinstance(value, str | bool | np.bool_) for value in seen)
