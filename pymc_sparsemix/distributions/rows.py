"""The rows, by their marginal mixture density, and what is latent given them.

The joint density p(y, S | θ) is declared as p(y | θ) p(S | y, θ). So the rows' own term is the
pointwise log likelihood, and leaving out the allocations S leaves the model for NUTS.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.random import Generator
from numpy.typing import NDArray
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.tensor.blas import BatchedDot

from pymc_sparsemix.callers import continuous_tool
from pymc_sparsemix.changes import check_cells
from pymc_sparsemix.classifier import Classifier, draw_categories, draw_from_weights, draw_rows
from pymc_sparsemix.declaration import Declaration
from pymc_sparsemix.distributions.base import MixturePart, Tensor, without_batch
from pymc_sparsemix.distributions.transforms import log_root_diagonal, log_total

Array = NDArray[np.float64]

_LOG_ROOT_2PI = np.log(2 * np.pi) / 2
_batched_dot = BatchedDot()  # What `@` compiles to, but far quicker to differentiate.


def _normal_densities(
    rows: Tensor, means: Tensor, precisions: Tensor, missing: NDArray[np.bool_] | None
) -> Tensor:
    """Compute the log density (N, K) of each row's seen cells under each component."""
    if missing is None:
        residuals = rows - means[:, None, :]
    else:
        residuals = (pt.where(missing, 0, rows) - means[:, None, :]) * ~missing
    pulls = _batched_dot(residuals, precisions)
    peaks = (log_root_diagonal(precisions) - _LOG_ROOT_2PI).sum(-1)
    densities = peaks[:, None] - (pulls * residuals).sum(-1) / 2
    if missing is None:
        return densities.T
    # So far the gaps stood at the mean. Integrate them out, once for each pattern of gaps.
    patterns, pattern_of = np.unique(missing, axis=0, return_inverse=True)
    among_gaps = patterns[:, :, None] & patterns[:, None, :]
    blocks = pt.where(among_gaps, precisions[:, None], np.eye(missing.shape[1]))
    volumes = patterns.sum(-1) * _LOG_ROOT_2PI - log_root_diagonal(blocks).sum(-1)
    pulls, inverses = pulls * missing, pt.linalg.inv(blocks)[:, pattern_of.ravel()]
    gains = (pulls[..., :, None] * inverses * pulls[..., None, :]).sum((-2, -1)) / 2
    return (densities + gains + volumes[:, pattern_of.ravel()]).T


def _scores(declaration: Declaration, rows: Tensor, *parameters: Tensor) -> Tensor:
    """Compute log η_k + log N(y_i; μ_k, Σ_k), as (N, K)."""
    weights, means, precisions = map(without_batch, parameters[:3], (1, 2, 3))
    densities = _normal_densities(rows - parameters[3], means, precisions, declaration.missing)
    scores = pt.log(weights) + densities
    if declaration.blur.any():
        scores -= (pt.diagonal(precisions, axis1=-2, axis2=-1) * declaration.blur).sum(-1) / 2
    if (known := declaration.known) is not None:
        allowed = (known[:, None] < 0) | (known[:, None] == np.arange(declaration.K))
        scores = pt.where(allowed, scores, -np.inf)
    return scores


def _at(scores: Tensor, allocations: Tensor) -> Tensor:
    """Pick each row's entry of (N, K)."""
    return scores[pt.arange(scores.shape[0]), allocations]


def _given(value: Tensor) -> NDArray[Any] | None:
    """Return the numbers behind an observed value, or None for one that is sampled or computed."""
    if isinstance(value, SharedVariable):
        return np.asarray(value.get_value(borrow=True))
    return value.data if isinstance(value, Constant) else None


def _classifier(declaration: Declaration, rows: Array) -> Classifier:
    if declaration.missing is not None:
        rows = np.where(declaration.missing, np.nan, rows)
    return Classifier(rows, declaration.known, declaration.blur)


class Rows(MixturePart):
    """Rows from a Gaussian mixture (eq. 1), each shifted by its offset."""

    signature = "(k),(k,r),(k,r,r),(r)->(r)"
    _print_name = ("GaussianMixture", r"\operatorname{GaussianMixture}")

    def draw(
        self,
        rng: Generator,
        weights: Array,
        means: Array,
        precisions: Array,
        offset: Array,
        size: Any,
    ) -> Array:
        allocations = draw_from_weights(weights[0], size[0], self.declaration.known, rng)
        return draw_rows(allocations, means[0], precisions[0], rng) + offset

    def log_density(self, value: Tensor, *parameters: Tensor) -> Tensor:
        if (rows := _given(value)) is not None:
            check_cells(
                self.declaration.name,
                rows,
                self.declaration.r,
                self.declaration.missing,
                self.declaration.known,
            )
        return log_total(_scores(self.declaration, value, *parameters))[:, 0]

    def support_point(self, rv: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
        center = self.declaration.prior.center
        return pt.broadcast_to(center + parameters[3], (size[0], len(center)))


class Allocations(MixturePart):
    """Each row's component, given the row and the parameters (step 2 of Appendix 1)."""

    signature = "(r),(k),(k,r),(k,r,r),(r)->()"
    _print_name = ("Categorical", r"\operatorname{Categorical}")

    def _refuse_continuous_tools(self) -> None:
        if tool := continuous_tool():
            raise ValueError(
                f"{tool} cannot move the allocations of mixture {self.declaration.name!r}. Use "
                "`pm.sample` with its own samplers, or declare the mixture with "
                "`marginalize=True`, best with a small `K` and `e0=1`."
            )

    def draw(self, rng: Generator, *arguments: Any) -> NDArray[np.integer]:
        rows, weights, means, precisions, offset, _ = arguments
        classifier = _classifier(self.declaration, rows - offset)
        return draw_categories(classifier(weights[0], means[0], precisions[0])[0], rng)

    def log_density(self, value: Tensor, *parameters: Tensor) -> Tensor:
        if _given(value) is None:
            self._refuse_continuous_tools()
        scores, last = _scores(self.declaration, *parameters), self.declaration.K - 1
        density = _at(scores, pt.clip(value, 0, last)) - log_total(scores)[:, 0]
        return pt.where((value >= 0) & (value <= last), density, -np.inf)

    def support_point(self, rv: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
        self._refuse_continuous_tools()
        if (known := self.declaration.known) is not None:
            return pt.constant(self.declaration.first_allocations(len(known)))
        return pt.arange(size[0]) % self.declaration.K


class Imputed(MixturePart):
    """The missing cells, row by row, given the cells seen and the allocations."""

    signature = "(n,r),(n),(k,r),(k,r,r),(o,r)->(m)"
    _print_name = ("ConditionalNormal", r"\operatorname{ConditionalNormal}")

    @property
    def cells(self) -> tuple[NDArray[np.intp], ...]:
        """The rows and the columns of the gaps."""
        return np.nonzero(np.asarray(self.declaration.missing))

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> Any:
        return (len(self.cells[0]),)

    def draw(self, rng: Generator, *arguments: Any) -> Array:
        rows, allocations, means, precisions, offset, _ = arguments
        classifier = _classifier(self.declaration, rows - offset)
        residuals = classifier.impute(allocations, means, precisions, rng)
        return np.asarray(residuals + np.broadcast_to(offset, rows.shape)[self.cells])

    def log_density(self, value: Tensor, *parameters: Tensor) -> Tensor:
        rows, allocations, means, precisions, offset = parameters
        whole = _normal_densities(rows[self.cells].set(value) - offset, means, precisions, None)
        seen = _normal_densities(rows - offset, means, precisions, self.declaration.missing)
        return _at(whole - seen, allocations).sum()

    def support_point(self, rv: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
        return pt.constant(self.declaration.prior.center[self.cells[1]])
