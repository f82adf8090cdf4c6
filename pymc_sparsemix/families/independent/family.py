"""The prior of independent columns: conjugate, given the strength of each column's prior.

That is one of a few strengths, with which the parameters of all components are drawn towards those
of the column as a whole. An irrelevant column gets the strongest, and then has next to no say in
the allocations. This does for any conjugate prior what λ does for Gaussian means. The number of a
column's strength is called its *tie*, as in the trace.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.random import Generator

from pymc_sparsemix.families.independent.density import IndependentDensity
from pymc_sparsemix.model.density import Tensor
from pymc_sparsemix.model.family import Family
from pymc_sparsemix.model.parts import Parts
from pymc_sparsemix.model.rows import at_allocations
from pymc_sparsemix.model.variables import MixturePart
from pymc_sparsemix.numerics.categories import draw_categories
from pymc_sparsemix.numerics.linalg import Floats
from pymc_sparsemix.support.limits import check_cells

_MANY_COLUMNS = 50


class Tie(MixturePart):
    """A draw from 0, 1, ... for each column, with the given probabilities."""

    signature, dtype = "(g)->()", "int64"
    law = "Categorical"

    def draw(self, rng: Generator, chances: Floats, size: Any) -> Any:
        return draw_categories(chances.T, rng).astype(int)

    def log_density(self, value: Tensor, *parameters: Tensor) -> Tensor:
        return pt.log(at_allocations(parameters[0], value))

    def support_point(self, rv: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
        return pt.zeros(rv.type.shape, "int64")


class Independent(Family):
    """Each such family makes an `IndependentBlock` of its own kind."""

    density: IndependentDensity
    paced = True

    def __init__(self, density: IndependentDensity, n_rows: int) -> None:
        check_cells(n_rows, density.r, len(density.entries))
        self.density, self.typical_row = density, np.zeros(density.r)
        self.strengths, self.tie = np.array(density.strengths), f"{density.key}_tie"
        # All ties are alike, until so many columns would be loose that some differ by chance.
        loose = np.full(
            len(self.strengths) - 1, min(1, _MANY_COLUMNS / density.r) / len(self.strengths)
        )
        self.chances = np.tile(np.r_[loose, 1 - loose.sum()], (density.r, 1))  # (column, tie)

    def declare(self, parts: Parts) -> None:
        dim = parts.feature_dim(self.density)
        ties = parts.add(Tie, self.tie, self.chances, size=(self.density.r,), dims=(dim,))
        self.declare_components(
            parts, ties, {"size": (parts.K, self.density.r), "dims": (parts.component_dim, dim)}
        )

    def declare_components(self, parts: Parts, ties: Tensor, each: dict[str, Any]) -> None:
        """Add the parameters. ``each`` lays one out by component and column."""
        raise NotImplementedError

    def declare_gaps(self, parts: Parts, allocations: Tensor, offset: Tensor) -> None:
        return None
