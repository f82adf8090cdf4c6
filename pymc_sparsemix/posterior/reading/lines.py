"""Answer for the lines of a table of patterns, whose repeated rows were sampled."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_sparsemix.table.frequencies import repeated
from pymc_sparsemix.table.predictors import Predictors

Array = NDArray[np.float64]


class Lines:
    """The lines that the user gave. Without ``frequencies``, each of them is one row."""

    def __init__(self, index: pd.Index, frequencies: Any = None, about: Any = None) -> None:
        self.index, self.about = index, about or {}
        self.frequencies = np.ones(len(index), int) if frequencies is None else frequencies
        self.occurred = self.frequencies > 0
        self.first_rows = (np.cumsum(self.frequencies) - self.frequencies)[self.occurred]
        self.of_row = repeated(self.frequencies)

    def average(self, values: Array, of_new_rows: Callable[[Array, Any], Array]) -> Array:
        """Average values (row, ...) by line.

        Lines that never occurred get the values ``of_new_rows``, from their cells and predictors.
        """
        if not self.about:
            return values
        result = np.empty((len(self.index), *values.shape[1:]))
        totals = np.add.reduceat(values, self.first_rows)
        result[self.occurred] = (totals.T / self.frequencies[self.occurred]).T
        if "unseen" in self.about:
            units = self.about.get("unseen_units")
            predictors = units and Predictors(np.array(units[0], float), np.array(units[1]))
            result[~self.occurred] = of_new_rows(np.array(self.about["unseen"], float), predictors)
        return result

    def commonest(self, labels: pd.Series) -> pd.Series:
        """Give each line that occurred the commonest of its rows' labels, which count from 0."""
        if not self.about:
            return labels.set_axis(self.index)
        votes = np.zeros((len(self.index), labels.max() + 1), int)
        np.add.at(votes, (self.of_row, labels.to_numpy()), 1)
        winners = pd.Series(votes.argmax(axis=1), self.index, labels.dtype, labels.name)
        return winners[self.occurred]
