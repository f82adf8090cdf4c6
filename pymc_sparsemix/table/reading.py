"""The one door: every column is read here, whatever its role, at the fit and in new rows."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from pymc_sparsemix.support.checks import quoted, warn
from pymc_sparsemix.support.limits import MOST_LEVELS
from pymc_sparsemix.table.coding import Floats, Harm, doubt_numbers
from pymc_sparsemix.table.faults import Column, Fault, error_of
from pymc_sparsemix.table.frames import Frame
from pymc_sparsemix.table.levels import entries_of, find_levels, means_missing, place_entries
from pymc_sparsemix.table.table import Table
from pymc_sparsemix.table.text import as_numbers, doubt_text, holds_categories

_MANY_COLUMNS = 20


class Reader:
    """Reads the columns of one call. On leaving its ``with`` block, it raises all their faults.

    ``as_is`` is that call's argument.
    """

    def __init__(self, as_is: Any) -> None:
        self.as_is = [as_is] if isinstance(as_is, str) or type(as_is) is int else as_is
        self.faults: list[Fault] = []

    def __enter__(self) -> "Reader":
        return self

    def __exit__(self, error_type: Any, error: Any, _: Any) -> None:
        if error_type is Fault:
            self.faults.append(error)
        # Another ValueError may follow from the faults.
        if self.faults and error_type in (None, Fault, ValueError):
            raise error_of(self.faults) from None

    @contextmanager
    def noting(self) -> Iterator[None]:
        """Keep a fault for later, and go on with the next column."""
        try:
            yield
        except Fault as fault:
            self.faults.append(fault)

    def is_meant(self, name: Any) -> bool:
        """Tell whether the user vouches for a column."""
        return bool(self.as_is) if isinstance(self.as_is, bool | None) else name in self.as_is

    def columns(self, frame: Frame) -> Iterator[Column]:
        """Go through a frame."""
        table, is_alone = frame.argument, frame.flat and frame.is_nameless
        for label, cells in frame.cells.items():
            name = table if is_alone else label
            subject = f"`{table}`" if is_alone else f"Column {str(label)!r} of `{table}`"
            code = table if frame.flat else f"{table}[{label!r}]"
            yield Column(cells, name, subject, table, code, self.is_meant(name))

    def single(self, frame: Frame) -> Column:
        """Give the column of an argument that has only one."""
        if (columns := frame.cells.columns).size != 1:
            raise ValueError(
                f"`{frame.argument}` must be one column, not the {len(columns)} {quoted(columns)}. "
                "Choose one, or combine them into one."
            )
        return next(self.columns(frame))

    def table(self, frame: Frame, kinds: Mapping[Any, str], harm: Harm) -> Table:
        """Read columns of these ``kinds``. The others are categorical or continuous by type."""
        cells, found, levels = frame.cells, dict[Any, str](), {}
        values = np.full(cells.shape, np.nan)
        # Among very many columns some tail goes far, and matters little.
        harm = harm._replace(reach=harm.reach * max(1, cells.shape[1] / _MANY_COLUMNS) ** 0.5)
        for j, (name, column) in enumerate(zip(cells.columns, self.columns(frame), strict=True)):
            with self.noting():
                kind = kinds.get(name)
                if kind == "categorical" or (kind is None and holds_categories(column.cells)):
                    values[:, j], levels[name] = _categories(column, is_declared=bool(kind))
                    kind = "categorical"
                else:
                    values[:, j] = _numbers(column, kind)
                    doubt_numbers(column, values[:, j], harm, None, kind)
                found |= {} if kind in (None, "continuous") else {name: kind}
        return Table(values, cells.index.copy(), cells.columns.copy(), frame.indexed, found, levels)

    def like(self, frame: Frame, fitted: Table, harm: Harm, needs_levels: bool = False) -> Table:
        """Read new rows, whose columns are in the order of the ``fitted`` ones.

        A new level is a gap, unless the caller ``needs_levels``, or it would be lost from a rating.
        """
        values = np.full(frame.cells.shape, np.nan)
        for j, (name, column) in enumerate(zip(fitted.columns, self.columns(frame), strict=True)):
            with self.noting():
                if name in fitted.levels:
                    is_strict = needs_levels or name in fitted.scales
                    values[:, j] = _known_categories(column, fitted.levels[name], is_strict)
                else:
                    values[:, j] = _numbers(column, kind := fitted.kinds.get(name))
                    doubt_numbers(column, values[:, j], harm, fitted.values[:, j], kind)
        return Table(values, frame.cells.index.copy(), fitted.columns, frame.indexed)


def _numbers(column: Column, kind: str | None) -> Floats:
    values = as_numbers(column)
    if kind == "count" and (wrong := (values < 0) | (values % 1 > 0)).any():
        raise column.fault(
            f"is to hold counts, but has {values[wrong][0]:g}. Round fractions and replace codes "
            'with NaN, or name it as "continuous" in `kinds`.'
        )
    return values


def _categories(column: Column, is_declared: bool) -> tuple[Floats, list[str]]:
    entries = entries_of(column)
    if not is_declared:
        doubt_text(column, entries)
    if len(levels := find_levels(column, entries)) > MOST_LEVELS:
        raise column.fault(
            f"has {len(levels)} categories, and the limit is {MOST_LEVELS}. Pool the rare ones, or "
            f"{column.dropping}"
        )
    return entries.spread(place_entries(column, entries, levels)), levels


def _known_categories(column: Column, levels: list[str], is_strict: bool) -> Floats:
    entries = entries_of(column)
    found = place_entries(column, entries, levels)
    unplaced = pd.Index(entries.names)[np.isnan(found)]
    if unseen := [name for name in unplaced if name and not means_missing(name)]:
        finding = f"has {quoted(unseen)}, which the fitted rows did not."
        if is_strict:
            raise column.fault(
                f"{finding} Recode it as one of {quoted(levels)}, or drop those rows."
            )
        warn(
            f"{column.subject} {finding} Such cells count as gaps. The known categories are "
            f"{quoted(levels)}."
        )
    return entries.spread(found)
