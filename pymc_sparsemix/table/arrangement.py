"""Doubt tables that are not one row a case and one column a variable."""

import re
from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from pymc_sparsemix.support.checks import quoted
from pymc_sparsemix.table.coding import doubt_zeros, zeros_stand_apart
from pymc_sparsemix.table.faults import Fault
from pymc_sparsemix.table.frames import Frame
from pymc_sparsemix.table.reading import Reader
from pymc_sparsemix.table.screening import dependent_columns
from pymc_sparsemix.table.table import Table

# So many coincidences would have happened in an ordinary table. Fewer do, if the names agree.
_SURPRISING, _SURPRISING_IF_NAMED = 5, 2
_FREQUENCY = re.compile(r"counts?|freq(uency)?|n", re.IGNORECASE)
_FEWEST_ADDED = 4  # lines that are not 0, in a total
_OFTEN = 0.05  # of the rows
_MOST_ANSWERS = 12  # in a column of a table of patterns


def doubt_arrangement(reader: Reader, frame: Frame, table: Table, has_frequencies: bool) -> None:
    """Look for dummies, shares with zeros, a line of totals, and frequencies among the features."""
    data = frame.argument

    def doubt(names: Any, message: str) -> None:
        if not all(map(reader.is_meant, names)):
            reader.faults.append(Fault(message, names, is_doubt=True))

    for places in _dummy_sets(table):
        doubt(names := table.columns[places].tolist(), _about_dummies(data, names))
    _doubt_other_zeros(reader, frame, table)
    shares, rare = _shares_and_rare_ones(table)
    if rare:  # This is the cause of any doubt about their zeros.
        reader.faults[:] = [each for each in reader.faults if not set(each.names) <= set(rare)]
        doubt(rare, _about_shares(data, shares, rare))
    if has_frequencies:
        return
    numbers = table.select([name not in table.levels for name in table.columns])
    totals = np.array([line_of_totals(column) for column in numbers.values.T], int)
    if 2 * np.sum(totals >= 0) > len(totals) and np.ptp(totals[totals >= 0]) == 0:
        doubt(numbers.columns[totals >= 0], about_totals(frame, int(totals.max())))
    if (name := _frequencies_among(table)) is not None:
        source = f"`{data}.reset_index()` with " * (len(table.columns) == 1)
        doubt(
            [name],
            f"No two rows agree in all but {str(name)!r}, as in a table of patterns. If that "
            f"column says how often each occurred, pass {source}`frequencies={name!r}`.",
        )


def _doubt_other_zeros(reader: Reader, frame: Frame, table: Table) -> None:
    """Where 0 may mean unmeasured in one column, so it may in any in which it stands apart."""
    faulted = {name for fault in reader.faults for name in fault.names}
    columns = (
        zip(reader.columns(frame), table.columns, table.values.T, strict=True) if faulted else ()
    )
    tallies = [
        (column, *np.unique(cells[~np.isnan(cells)], return_counts=True))
        for column, name, cells in columns
        if name not in table.kinds
    ]
    if any(c.name in faulted and zeros_stand_apart(d, n, False) for c, d, n in tallies):
        for column, distinct, counts in tallies:
            with reader.noting():
                if column.name not in faulted and zeros_stand_apart(distinct, counts, True):
                    doubt_zeros(column, distinct, int(counts[0]), True)


def _about_dummies(data: str, names: list[Any]) -> str:
    joined = "/".join(map(str, names[:2]))
    return (
        f"The columns {quoted(names, 20)} are never 1 together, like the dummies of a category, "
        f"and would make a cluster each. If so, join them: `ones = {data}[{names!r}].eq(1); "
        f"{data} = {data}.drop(columns=ones.columns); {data}[{joined!r}] = "
        "pd.Categorical(ones.idxmax(axis=1).where(ones.any(axis=1), 'other').map(str))`"
    )


def _shares_and_rare_ones(table: Table) -> tuple[list[Any], list[Any]]:
    """Find varied amounts with a constant sum, and those of them that are often 0."""
    places = table.places_of("continuous")
    if not (table.values[:, places] == 0).mean(axis=0).max(initial=0) > _OFTEN:
        return [], []
    shares = table.select(dependent_columns(table.values, places))
    cells = pd.DataFrame(shares.values, columns=shares.columns).dropna()
    sums = cells.sum(axis=1)
    if not (cells.nunique().max() > _MOST_ANSWERS and sums.std() < 1e-4 * sums.mean()):
        return [], []
    return cells.columns.tolist(), cells.columns[(cells == 0).mean() > _OFTEN].tolist()


def _about_shares(data: str, shares: list[Any], rare: list[Any]) -> str:
    return (
        f"The columns {quoted(shares)} have a constant sum, and {quoted(rare)} are often 0. Such "
        "rows lie in a plane of the other columns, and would make clusters. Leave the rare ones "
        f"out, and take roots: `{data} = {data}.drop(columns={rare!r}); shares = "
        f"{[name for name in shares if name not in rare]!r}; {data}[shares] **= 0.5`"
    )


def line_of_totals(values: Any) -> int:
    """Find a line that is the sum of the others but for rounding, or give -1."""
    sizes = np.abs(values := np.nan_to_num(values))
    if np.count_nonzero(sizes) <= _FEWEST_ADDED:
        return -1
    line = int(sizes.argmax())
    return line if abs(np.sum(values / values[line]) - 2) < 1e-3 else -1


def about_totals(frame: Frame, line: int) -> str:
    """Describe such a line."""
    data = frame.argument
    return (
        f"Row {frame.cells.index[line]} of `{data}` is the sum of the others, like a line of "
        f"totals. If so: `{data} = {data}[np.arange(len({data})) != {line}]`"
    )


def _frequencies_among(table: Table) -> Any:
    """Find a column of counts beside patterns that all differ, though many should coincide."""
    cells = pd.DataFrame(table.values[:100_000])
    if cells.shape[1] == 1:  # `value_counts` puts the patterns in the index.
        return "count" if table.columns[0] == "count" and table.index.nlevels > 1 else None
    if cells.shape[1] > 50 or np.sum((sizes := cells.nunique()) > _MOST_ANSWERS) > 1:
        return None
    if (sizes > _MOST_ANSWERS).any() and (cells[sizes.argmax()].dropna() % 1 != 0).any():
        return None  # Rows differ in any case by a measurement.
    named = [j for j, name in enumerate(table.columns) if _FREQUENCY.fullmatch(str(name))]
    j = named[0] if named else sizes.argmax()
    counts, n = cells.pop(j), len(cells)
    if table.columns[j] in table.levels or ((counts < 0) | (counts % 1 != 0)).any():
        return None
    alike = np.prod([(cells[k].value_counts(dropna=False) ** 2).sum() / n**2 for k in cells])
    is_surprising = (named and n > 2) or alike * n * (n - 1) / 2 >= _SURPRISING
    is_surprising = is_surprising and alike * n * n >= _SURPRISING_IF_NAMED
    return table.columns.tolist()[j] if is_surprising and not cells.duplicated().any() else None


def _dummy_sets(table: Table) -> Iterator[list[int]]:
    """Look among the columns that share a prefix, and among the remaining neighbours."""
    names, values = table.columns, table.values
    is_binary = ((values == 0) | (values == 1) | np.isnan(values)).all(axis=0)
    binary = [
        j
        for j in np.flatnonzero(is_binary & (values == 1).any(axis=0)).tolist()
        if table.levels.get(names[j]) in (None, ["0", "1"], ["False", "True"])
    ]
    by_prefix: dict[str, list[int]] = {}
    for j in binary:
        if prefix := re.match(r".+[_=:.\[]", str(names[j])):
            by_prefix.setdefault(prefix[0], []).append(j)
    for places in by_prefix.values():
        if _exclude_each_other(table, places, _SURPRISING_IF_NAMED):
            binary = [j for j in binary if j not in places]
            yield places
    for _, neighbours in groupby(enumerate(binary), lambda pair: pair[1] - pair[0]):
        yield from _exclusive_runs(table, [j for _, j in neighbours])


def _exclusive_runs(table: Table, places: list[int]) -> Iterator[list[int]]:
    runs: list[list[int]] = [[]]
    taken = np.zeros(len(table.index), bool)
    for j in places:
        ones = table.values[:, j] == 1
        if (taken & ones).any():
            runs.append([])
            taken[:] = False
        runs[-1].append(j)
        taken |= ones
    return (run for run in runs if _exclude_each_other(table, run, _SURPRISING))


def _exclude_each_other(table: Table, places: list[int], surprising: float) -> bool:
    """Tell whether no row has two ones, though so many would if the columns were independent."""
    ones = table.values[:, places] == 1
    counts = ones.sum(axis=0)
    expected = (counts.sum() ** 2 - np.square(counts).sum()) / (2 * len(ones))
    is_copy = len(places) == 2 and counts.sum() == len(ones)  # One of those is dropped.
    return bool(expected >= surprising and ones.sum(axis=1).max() == 1 and not is_copy)
