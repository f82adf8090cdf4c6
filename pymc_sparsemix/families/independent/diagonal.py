"""Continuous columns that are independent within a component, so they can outnumber the rows."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from numpy.random import Generator

from pymc_sparsemix.families.independent.density import IndependentDensity
from pymc_sparsemix.families.independent.family import Independent
from pymc_sparsemix.families.independent.normal_gamma import NormalGamma, RoundedCells
from pymc_sparsemix.families.rounding import declare_errors
from pymc_sparsemix.model.density import Columns, Parameters, Scorer, Tensor, average
from pymc_sparsemix.model.parts import Parts
from pymc_sparsemix.model.scalars import Gamma, Normal
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.sampler.workspace import Workspace
from pymc_sparsemix.table.rounding import find_resolution
from pymc_sparsemix.table.screening import screen_ranges
from pymc_sparsemix.table.table import Table

# For each tie, the shape and the rate of a precision's prior, where the column has variance 1.
_SHAPES, _RATES = np.array([1.0, 2.0, 10.0, 1e5]), np.array([0.03, 0.8, 8.0, 1e5])

_REPEATS = 1.5  # From here on, correlation has counted the features' evidence too often.
_FEWEST_PAIRS = 10


class DiagonalDensity(IndependentDensity):
    """N(μ_kj, 1 / τ_kj) in each column j."""

    key = "diagonal"
    axes: ClassVar[dict[str, int]] = {"means": 1, "precisions": 1}
    strengths = (0.02, 0.3, 3.0, 1e5)

    def __init__(self, columns: Columns, about: Mapping[str, Any]) -> None:
        super().__init__(columns, about)
        self.center, self.unit = np.array(about["center"]), np.array(about["deviation"])
        self.steps = np.array(about.get("resolution", np.zeros(self.r)))  # of any rounding

    def statistics(self, xp: Any, rows: Any, seen: Any) -> Any:
        standard = (rows - self.center) / self.unit * seen
        return xp.concatenate([seen, standard, standard**2], axis=1)

    def coefficients(self, xp: Any, parameters: Parameters) -> Any:
        means = (parameters["means"] - self.center) / self.unit
        precisions = parameters["precisions"]
        peaks, precisions = xp.log(precisions / (2 * np.pi)) / 2, precisions * self.unit**2
        pulls = precisions * means
        return xp.concatenate([peaks - pulls * means / 2, pulls, -precisions / 2], axis=1)

    def scorer(self, rows: Floats, as_recorded: bool) -> Scorer:
        """Widen the components by the rounding error (Sheppard's correction)."""
        add, blur = super().scorer(rows, as_recorded), as_recorded * self.steps**2 / 12
        return lambda parameters, table: add(
            {**parameters, "precisions": 1 / (self.variances(parameters) + blur)}, table
        )

    def draw(self, allocations: Integers, parameters: Parameters, rng: Generator) -> Floats:
        return rng.normal(
            parameters["means"][allocations], parameters["precisions"][allocations] ** -0.5
        )

    def means(self, parameters: Parameters) -> Floats:
        return np.asarray(parameters["means"])

    def variances(self, parameters: Parameters) -> Floats:
        return np.asarray(1 / parameters["precisions"])

    def log_volumes(self, parameters: Parameters) -> Floats:
        return np.asarray(-np.log(parameters["precisions"]).sum(axis=-1))

    def derived(self, parameters: Parameters) -> dict[str, tuple[str, Floats]]:
        return {"variances": ("precisions", self.variances(parameters))}

    def pooled(self, parameters: Parameters, shares: Floats) -> dict[str, Floats]:
        """Match the moments."""
        gaps = parameters["means"] - self.center
        means = average(gaps, shares)
        squares = average(gaps**2 + self.variances(parameters), shares)
        return {"means": means + self.center, "precisions": 1 / (squares - means**2)}

    def misfits(self, rows: Floats, labels: Integers, features: pd.Index) -> list[str]:
        """Notice correlation within the clusters, from differences between two rows of one.

        The mean square product of two such differences is the sum of all squared correlations.
        """
        order = np.argsort(labels, kind="stable")[: len(labels) // 2 * 2].reshape(-1, 2)
        first, second = order[labels[order[:, 0]] == labels[order[:, 1]]].T
        if (m := len(first)) < _FEWEST_PAIRS:
            return []
        differences = np.nan_to_num((rows[first] - rows[second]) / self.unit)
        differences /= np.sqrt(np.mean(differences**2, axis=0)) + 1e-100
        products = (differences @ differences.T)[np.triu_indices(m, 1)]
        if (repeats := np.mean(products**2) / self.r) < _REPEATS + _FEWEST_PAIRS / m:
            return []
        return [
            f"Within the clusters the features are correlated: the {self.r:,} hold about as much "
            f'as {self.r / repeats:,.0f} independent ones. `covariance="diagonal"` then cuts a '
            "group into many clusters, and is too sure of them. Cluster a few principal "
            "components with full covariances instead."
        ]


class Diagonal(Independent):
    """τ ~ Gamma and μ ~ N(the column's mean, 1 / (strength × τ)). The tie holds both in place."""

    density: DiagonalDensity

    def __init__(self, columns: Columns, table: Table) -> None:
        screen_ranges(table)
        steps = find_resolution(table, independent=True)
        variances = np.nanvar(table.values, axis=0)
        # Sheppard's correction fails once a step is over two deviations.
        deviation = np.sqrt(np.maximum(variances - steps**2 / 12, 0.75 * variances))
        about = {
            "center": np.nanmean(table.values, axis=0).tolist(),
            "deviation": deviation.tolist(),
        }
        about |= {"resolution": steps.tolist()} if steps.any() else {}
        super().__init__(DiagonalDensity(columns, about), len(table.values))

    def block(self, space: Workspace) -> NormalGamma:
        density, by_tie = self.density, np.column_stack([self.strengths, _SHAPES, _RATES])
        given = space, self, by_tie, density.center, density.unit
        return RoundedCells(density.steps, *given) if density.steps.any() else NormalGamma(*given)

    def declare_rounding(self, parts: Parts) -> Tensor | None:
        return declare_errors(parts, self.density.places, self.density.steps)

    def declare_components(self, parts: Parts, ties: Tensor, each: dict[str, Any]) -> None:
        shapes, rates, strengths = (
            pt.constant(table)[ties] for table in (_SHAPES, _RATES, self.strengths)
        )
        precisions = parts.add(Gamma, "precisions", shapes, rates * self.density.unit**2, **each)
        parts.add(Normal, "means", self.density.center, (strengths * precisions) ** -0.5, **each)
