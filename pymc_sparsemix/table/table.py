"""What the reader gives, and the rest of the package trusts."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray


@dataclass(frozen=True)
class Table:
    """Rows by columns, in an array of our own, with NaN in the gaps."""

    values: NDArray[np.float64]
    index: pd.Index
    columns: pd.Index
    indexed: bool  # Whether the rows came with an index.
    kinds: dict[Any, str] = field(default_factory=dict)  # of the columns that are not continuous
    levels: dict[Any, list[str]] = field(default_factory=dict)  # which categorical cells count
    scales: frozenset[Any] = frozenset()  # the categorical columns that were taken for ratings

    def select(self, places: Any) -> "Table":
        """Keep the columns at these places."""
        return replace(self, values=self.values[:, places], columns=self.columns[places])

    def places_of(self, kind: str) -> NDArray[np.intp]:
        """Find the columns of a kind."""
        return np.flatnonzero([self.kinds.get(name, "continuous") == kind for name in self.columns])
