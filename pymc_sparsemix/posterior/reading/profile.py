"""A component in numbers: the mean of each column, or the probability of each of its levels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy

from pymc_sparsemix.model.density import Density, Parameters
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.table.levels import number_in

_REACH = np.arange(0.5, 6)  # the bounds between recorded values that a narrow normal can reach


class Profile:
    """The entries of all blocks, in the order of the table.

    Attributes
    ----------
    owners, levels
        For each entry, its column, and its level or None.
    kinds
        For each column, its kind.
    steps
        For each column, that to which it was rounded, or 0.
    """

    def __init__(self, densities: list[Density], scales: Sequence[int] = ()) -> None:
        entries = [entry for density in densities for entry in density.entries]
        owners = np.array([place for place, _ in entries], int)
        self.densities, self.order = densities, owners.argsort(kind="stable")
        self.owners, self.levels = owners[self.order], [entries[at][1] for at in self.order]
        self.starts = np.flatnonzero(np.diff(self.owners, prepend=-1))
        kinds = {place: density.kind for density in densities for place in density.places.tolist()}
        self.kinds = [kinds[place] for place in range(len(kinds))]
        self.steps, self._scales = np.zeros(len(kinds)), scales
        for density in densities:
            if density.kind == "continuous":
                self.steps[density.places] = density.about.get("resolution", 0)

    def levels_by_column(self) -> dict[int, list[str]]:
        """List the levels of each categorical column."""
        found: dict[int, list[str]] = {}
        for place, level in zip(self.owners.tolist(), self.levels, strict=True):
            if level is not None:
                found.setdefault(place, []).append(level)
        return found

    def scored(self, scores: bool | None) -> list[int]:
        """List the categorical columns to show by their score; see `Clustering.summary`."""
        if scores is None:
            return list(self._scales)
        levels = self.levels_by_column() if scores else {}
        return [place for place, names in levels.items() if None not in map(number_in, names)]

    def sizes(self, scored: list[int]) -> Floats:
        """Give the entries of the ``scored`` columns their levels' numbers, and the others 1."""
        sizes, chosen = np.ones(len(self.owners)), np.isin(self.owners, scored)
        sizes[chosen] = np.array(self.levels, object)[chosen]
        return sizes

    def shown(
        self, means: Floats, features: pd.Index, scored: list[int]
    ) -> tuple[list[Any], Floats]:
        """Name the entries by their column, or as "column=level". A scored column has only one."""
        is_score, weighted = np.isin(self.owners, scored), means * self.sizes(scored)
        firsts = np.union1d(np.flatnonzero(~is_score), self.starts)
        names = features.to_flat_index()[self.owners[firsts]]
        levels = [None if is_score[entry] else self.levels[entry] for entry in firsts]
        pairs = zip(names, levels, strict=True)
        return (
            [name if level is None else f"{name}={level}" for name, level in pairs],
            np.add.reduceat(weighted, firsts, axis=-1) if len(firsts) else weighted,
        )

    def _join(self, parameters: Parameters, parts: list[Floats]) -> Floats:
        none = np.zeros((*parameters["weights"].shape, 0))
        return np.concatenate([none, *parts], axis=-1)[..., self.order]

    def means(self, parameters: Parameters) -> Floats:
        """Compute the components' means (..., entry)."""
        return self._join(parameters, [density.means(parameters) for density in self.densities])

    def recorded_means(self, parameters: Parameters, rows: Floats) -> Floats:
        """Give the means after rounding, to the grid through the nearest value of these ``rows``.

        They differ where a component is narrower than a step, as at the end of a scale.
        """
        means, deviations = self.means(parameters), np.sqrt(self.variances(parameters))
        for place in np.flatnonzero(self.steps):
            step, entry = self.steps[place], self.starts[place]
            seen, own = np.unique(rows[~np.isnan(rows[:, place]), place]), means[..., entry]
            is_narrow = deviations[..., entry] < step
            nearest = seen[((seen[1:] + seen[:-1]) / 2).searchsorted(own[is_narrow])]
            gaps = (own[is_narrow] - nearest) / step
            gaps, widths = gaps - gaps.round(), deviations[..., entry][is_narrow, None] / step
            above, below = (
                scipy.special.ndtr((sign * gaps[:, None] - _REACH) / widths) for sign in (1, -1)
            )
            own[is_narrow] += step * ((above - below).sum(axis=1) - gaps)
        return means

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
