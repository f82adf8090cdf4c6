"""Drop the columns that say nothing, or nothing new."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_sparsemix.support.checks import quoted, warn
from pymc_sparsemix.table.screening import dependent_columns
from pymc_sparsemix.table.table import Table

_FEW_TIES = 0.05  # of the rows
_FEWEST_FOR_COPIES = 20  # rows; in fewer, two columns can agree by chance


def useful_columns(table: Table, combinations: bool) -> NDArray[np.bool_]:
    """Flag the columns to keep, and warn of the others. Linear ``combinations`` may go too."""
    if len(table.index) == 1:
        raise ValueError(
            f"The table has a single row, of {len(table.columns)} values. If they are cases of one "
            "feature, pass them as a column, as in `np.ravel(data)`."
        )
    least, most = (pick.reduce(table.values, axis=0) for pick in (np.fmin, np.fmax))
    reasons = {"empty": np.isnan(least), "constant": least == most}
    kept = least < most
    if not kept.any():
        raise ValueError(
            f"Every column is empty or constant: {quoted(table.columns)}. Pass rows that differ."
        )
    repeats, first = np.zeros(len(kept), bool), dict[tuple[str, bytes], np.intp]()
    for j in np.flatnonzero(kept) if len(table.index) >= _FEWEST_FOR_COPIES else []:
        kind, cells = table.kinds.get(table.columns[j], ""), table.values[:, j]
        cells = pd.factorize(cells)[0] if kind == "categorical" else cells
        repeats[j] = first.setdefault((kind, cells.tobytes()), j) != j
    are_numbers = ~table.columns.isin([name for name in table.levels if name not in table.scales])
    while combinations:
        places = np.flatnonzero(kept & ~repeats & are_numbers)
        if not (involved := dependent_columns(table.values, places)).size:
            break
        repeats[max(involved, key=lambda j: (_variety(table.values[:, j]), j))] = True
    reasons["a copy or combination of others"] = repeats
    if dropped := [
        f"{quoted(table.columns[flags], 20)} ({why})"
        for why, flags in reasons.items()
        if flags.any()
    ]:
        warn(f"Dropped the columns {'; '.join(dropped)}. Drop them yourself to silence this.")
    return np.asarray(kept & ~repeats)


def _variety(values: NDArray[np.float64]) -> float:
    """Say how well a column can be spared: best if few of its rows have its commonest value.

    Those rows would lie in a plane of the remaining columns, and there make a cluster.
    """
    commonest = np.unique(values[~np.isnan(values)], return_counts=True)[1].max()
    return -max(float(commonest) / len(values), _FEW_TIES)
