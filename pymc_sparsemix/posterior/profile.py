"""A component in numbers: the mean of each column, or the probability of each of its levels."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_sparsemix.model.family import Density, Parameters
from pymc_sparsemix.numerics.linalg import Floats, Integers


class Profile:
    """The entries of all blocks, in the order of the table.

    Attributes
    ----------
    owners, levels
        For each entry, its column, and its level or None.
    kinds
        For each column, its kind.
    """

    def __init__(self, densities: list[Density]) -> None:
        entries = [entry for density in densities for entry in density.entries]
        owners = np.array([place for place, _ in entries], int)
        self.densities, self.order = densities, owners.argsort(kind="stable")
        self.owners, self.levels = owners[self.order], [entries[at][1] for at in self.order]
        self.starts = np.flatnonzero(np.diff(self.owners, prepend=-1))
        kinds = {place: density.kind for density in densities for place in density.places.tolist()}
        self.kinds = [kinds[place] for place in range(len(kinds))]

    def levels_by_column(self) -> dict[int, list[str]]:
        """List the levels of each categorical column."""
        found: dict[int, list[str]] = {}
        for place, level in zip(self.owners.tolist(), self.levels, strict=True):
            if level is not None:
                found.setdefault(place, []).append(level)
        return found

    def names(self, features: pd.Index) -> list[Any]:
        """Name the entries: by their column, or as "column=level"."""
        pairs = zip(features.to_flat_index()[self.owners], self.levels, strict=True)
        return [name if level is None else f"{name}={level}" for name, level in pairs]

    def _join(self, parameters: Parameters, parts: list[Floats]) -> Floats:
        none = np.zeros((*parameters["weights"].shape, 0))
        return np.concatenate([none, *parts], axis=-1)[..., self.order]

    def means(self, parameters: Parameters) -> Floats:
        """Compute the components' means (..., entry)."""
        return self._join(parameters, [density.means(parameters) for density in self.densities])

    def variances(self, parameters: Parameters) -> Floats:
        """Compute the components' variances (..., entry)."""
        return self._join(parameters, [density.variances(parameters) for density in self.densities])

    def covariances(self, parameters: Parameters, columns: Integers) -> Floats:
        """Compute the covariances among a few numeric columns. Blocks are independent."""
        result = np.zeros((*parameters["weights"].shape, len(columns), len(columns)))
        for density in self.densities:
            if len(own := np.flatnonzero(np.isin(columns, density.places))):
                chosen = density.places.searchsorted(columns[own])
                result[..., own[:, None], own] = density.covariances(parameters, chosen)
        return result

    def by_column(self, values: Floats) -> Floats:
        """Add up the entries of each column, along the last axis."""
        return np.add.reduceat(values, self.starts, axis=-1)
