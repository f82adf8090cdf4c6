"""The random variables of a Gaussian block. Their ``constants`` are the `Gaussian` itself."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy
from numpy.random import Generator
from numpy.typing import NDArray
from pytensor.graph.basic import Apply

from pymc_sparsemix.families.gaussian.transforms import log_root_diagonal
from pymc_sparsemix.model.declaration import Declaration
from pymc_sparsemix.model.density import Tensor
from pymc_sparsemix.model.family import Family
from pymc_sparsemix.model.parts import Parts
from pymc_sparsemix.model.rows import at_allocations, core_shapes
from pymc_sparsemix.model.variables import MixturePart
from pymc_sparsemix.support.pytensor_private import VectorOfFixedLength

Array = NDArray[np.float64]


class Center(MixturePart):
    """The prior of b0, N(center, M0), which is flat for an infinite M0."""

    signature = "(r)->(r)"
    law = "Normal"

    def draw(self, rng: Generator, center: Array, size: Any) -> Any:
        if np.ndim(M0 := self.constants.prior.M0) == 0:
            raise ValueError("A flat prior has no draws. Give `MixturePrior` a finite `M0`.")
        return center + np.linalg.cholesky(M0) @ rng.standard_normal(len(center))

    def log_density(self, value: Tensor, *parameters: Tensor) -> Tensor:
        if np.ndim(M0 := self.constants.prior.M0) == 0:
            return 0 * value.sum(-1)
        root = np.linalg.cholesky(M0)
        whitened = np.linalg.inv(root) @ (value - parameters[0])
        return pm.logp(pm.Normal.dist(), whitened).sum() - np.log(np.diag(root)).sum()

    def support_point(self, rv: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
        return parameters[0]


class Means(MixturePart):
    """The prior of the means (eqs. 5 and 6): independent normals about b0."""

    signature = "(r),(r)->(r)"
    law = "Normal"

    def draw(self, rng: Generator, center: Array, spread: Array, size: Any) -> Any:
        return rng.normal(center, spread, (*size, center.shape[-1]))

    def log_density(self, value: Tensor, *parameters: Tensor) -> Tensor:
        return pm.logp(pm.Normal.dist(*parameters), value).sum(-1)

    def support_point(self, rv: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
        return pt.constant(self.constants.first_means)


class Wishart(MixturePart):
    """The paper's W(c, C), with density ∝ |X|^(c - (r+1)/2) exp(-tr CX), for any real c."""

    signature = "(),(r,r)->(r,r)"
    law = "Wishart"

    def draw(self, rng: Generator, shape: Array, rate: Array, size: Any) -> Any:
        # SciPy would invert and factor the rate, which a prior draw of C0 may leave near singular.
        r, root = rate.shape[-1], np.linalg.inv(np.linalg.cholesky(rate))
        standard = scipy.stats.wishart(2 * shape.item(), np.eye(r) / 2).rvs(size or 1, rng)
        return root.mT @ np.reshape(standard, (*size, r, r)) @ root

    def log_density(self, value: Tensor, *parameters: Tensor) -> Tensor:
        (shape, rate), r = parameters, self.constants.density.r
        diagonal = log_root_diagonal(value)
        density = (
            2 * shape * log_root_diagonal(rate).sum(-1)
            + (2 * shape - r - 1) * diagonal.sum(-1)
            - (rate * value).sum((-2, -1))
            - pt.gammaln(shape[..., None] - np.arange(r) / 2).sum(-1)
            - r * (r - 1) / 4 * np.log(np.pi)
        )
        least = np.log(self.constants.floor) - 1e-3 if self.part == "scale" else -np.inf
        return pt.where((diagonal > least).all(-1), density, -np.inf)

    def support_point(self, rv: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
        shape, rate = parameters
        diagonal = shape[..., None, None] / pt.diagonal(rate, axis1=-2, axis2=-1)[..., None]
        return pt.broadcast_to(diagonal * np.eye(self.constants.density.r), rv.type.shape)


class Imputed(MixturePart, VectorOfFixedLength):
    """The missing cells, row by row, given the cells seen and the allocations.

    Forward draws have seen no cell, and only the density is `given_rows`.
    """

    law = "Conditional"

    def signature_for(self, declaration: Declaration) -> str:
        return f"(n,r),(n),{core_shapes(self.constants.density.axes)},(o,r)->(m)"

    @property
    def missing(self) -> NDArray[np.bool_]:
        """Where the block's gaps are."""
        return np.asarray(self.declaration.missing)[:, self.constants.density.columns]

    @property
    def cells(self) -> tuple[NDArray[np.intp], ...]:
        """The rows and the columns of the gaps."""
        return np.nonzero(self.missing)

    @property
    def length(self) -> int:
        return len(self.cells[0])

    def draw(self, rng: Generator, *arguments: Any) -> Array:
        density, (rows, allocations, *own, offset, _) = self.constants.density, arguments
        residuals = np.where(self.missing, np.nan, rows - offset)
        named = dict(zip(density.axes, own, strict=True))
        return np.asarray((density.impute(residuals, allocations, named, rng) + offset)[self.cells])

    def log_density(self, value: Tensor, *parameters: Tensor) -> Tensor:
        density, (rows, allocations, *own, offset) = self.constants.density, parameters
        named = dict(zip(density.axes, own, strict=True))
        whole = density.graph(rows[self.cells].set(value) - offset, named, None)
        seen = density.graph(rows - offset, named, self.missing)
        return at_allocations(whole - seen, allocations).sum()

    def support_point(self, rv: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
        return pt.constant(self.constants.typical_row[self.cells[1]])

    def given_rows(self, node: Apply, rows: Tensor, parameters: list[Tensor]) -> Tensor:
        rng, size, _, *others = node.inputs
        own = rows[:, self.constants.density.columns]
        return self.make_node(rng, size, own, *others).outputs[1]


def declare_imputed(family: Family, parts: Parts, allocations: Tensor, offset: Tensor) -> Tensor:
    """Make a family's missing cells a part of the mixture."""
    missing = np.asarray(parts.declaration.missing)[:, family.density.columns]
    parts.model.add_coord(f"{parts.name}_gap", range(missing.sum()))
    unseen = pt.full(missing.shape, np.float64(np.nan))
    given = unseen, allocations, *parts.per_component(family.density.axes), offset
    return parts.make(Imputed, "imputed", *given, constants=family)
