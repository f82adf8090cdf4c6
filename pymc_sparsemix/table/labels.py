"""Read the columns that name a row's known class or its group."""

import numbers
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_sparsemix.table.faults import Column
from pymc_sparsemix.table.levels import entries_of, find_levels, number_in, place_entries


def read_labels(column: Column) -> tuple[NDArray[np.float64], list[Any]]:
    """Give each cell its label's place, and list the labels: as numbers if all are."""
    entries = entries_of(column)
    levels = find_levels(column, entries)
    seen = {name: value for name, value in zip(entries.names, entries.values, strict=True) if name}
    codes = entries.spread(place_entries(column, entries, levels))
    if all(isinstance(each, numbers.Real) and not isinstance(each, bool) for each in seen.values()):
        # Whole numbers turn into floats when NaN stands beside them.
        return codes, [int(seen[name]) if seen[name] % 1 == 0 else seen[name] for name in levels]
    return codes, levels


def read_classes(column: Column) -> tuple[NDArray[np.int16], list[Any]]:
    """Count the known classes from 0 as they come, with -1 for unknown rows, and list them."""
    codes, labels = read_labels(column)
    signed = [each for each in labels if (number_in(str(each)) or 0) < 0 or str(each) == "999"]
    if len(signed) == 1:  # as in scikit-learn, however near the other classes are
        column.doubt(
            f"has {signed[0]!r} as a class, which may mean unknown. If so: "
            f"{column.replacing({signed[0]: None})}"
        )
    known, order = pd.factorize(codes)
    return known.astype(np.int16), [labels[int(place)] for place in order]
