"""The rows, by their marginal mixture density, and the allocations given them.

The joint density p(y, S | θ) is declared as p(y | θ) p(S | y, θ). So the rows' own term is the
pointwise log likelihood, and leaving out the allocations S leaves the model for NUTS. Both
variables take the weights, the parameters of each block in turn, and the offset.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.random import Generator
from numpy.typing import NDArray
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant

from pymc_sparsemix.model.changes import check_cells
from pymc_sparsemix.model.classifier import Classifier, draw_allocations, draw_rows
from pymc_sparsemix.model.declaration import Declaration
from pymc_sparsemix.model.variables import MixturePart, Tensor, log_total, without_batch
from pymc_sparsemix.numerics.categories import draw_categories
from pymc_sparsemix.numerics.linalg import Floats


def core_shapes(axes: dict[str, int]) -> str:
    """Write the signature of parameters that have these ``axes`` in each component."""
    shapes = [["k", *(f"{part}{i}" for i in range(n))] for part, n in axes.items()]
    return ",".join(f"({','.join(names)})" for names in shapes)


def _signature(declaration: Declaration) -> str:
    return f"{core_shapes(declaration.axes)},(r)"


def _by_name(declaration: Declaration, parameters: Sequence[Any]) -> dict[str, Any]:
    """Name the parameters, tensors or arrays. The offset at their end is left out."""
    pairs = zip(declaration.axes.items(), parameters, strict=False)
    return {part: without_batch(values, 1 + n) for (part, n), values in pairs}


def _scores(declaration: Declaration, rows: Tensor, *parameters: Tensor) -> Tensor:
    """Compute log η_k + log p(y_i | k), as (N, K)."""
    named = _by_name(declaration, parameters)
    residuals = rows - parameters[-1]
    missing = declaration.missing
    scores = declaration.mixing.graph(named)
    if not declaration.densities:
        scores = scores + pt.zeros_like(residuals.sum(axis=1, keepdims=True))
    for density in declaration.densities:
        own = residuals if len(declaration.densities) == 1 else residuals[:, density.columns]
        gaps = None if missing is None else missing[:, density.columns]
        scores = scores + density.graph(own, named, gaps if np.any(gaps) else None)
    if (known := declaration.known) is not None:
        allowed = (known[:, None] < 0) | (known[:, None] == np.arange(declaration.K))
        scores = pt.where(allowed, scores, -np.inf)
    return scores


def log_memberships(declaration: Declaration, rows: Tensor, *parameters: Tensor) -> Tensor:
    """Compute log p(S_i = k | y_i, θ), as (N, K), from the parameters of `Allocations`."""
    scores = _scores(declaration, rows, *parameters)
    return scores - log_total(scores)


def at_allocations(scores: Tensor, allocations: Tensor) -> Tensor:
    """Pick each row's entry of (N, K)."""
    return scores[pt.arange(scores.shape[0]), allocations]


def declared_offset(rows: Tensor) -> Tensor:
    """Give the offset of a mixture's rows, without the rounding errors that it also carries."""
    offset = rows.owner.inputs[-1]
    return offset.owner.inputs[0] if "rounding" in rows.owner.op.declaration.parts else offset


def _given(value: Tensor) -> NDArray[Any] | None:
    """Return the numbers behind an observed value, or None for one that is sampled or computed."""
    if isinstance(value, SharedVariable):
        return np.asarray(value.get_value(borrow=True))
    return value.data if isinstance(value, Constant) else None


class Rows(MixturePart):
    """Rows from a finite mixture (eq. 1), each shifted by its offset."""

    _print_name = ("Mixture", r"\operatorname{Mixture}")

    def signature_for(self, declaration: Declaration) -> str:
        return f"{_signature(declaration)}->(r)"

    def draw(self, rng: Generator, *arguments: Any) -> Floats:
        *parameters, offset, (n,) = arguments
        named = _by_name(self.declaration, parameters)
        allocations = draw_allocations(self.declaration, named, n, rng)
        return np.asarray(draw_rows(self.declaration.densities, allocations, named, rng) + offset)

    def log_density(self, value: Tensor, *parameters: Tensor) -> Tensor:
        if (rows := _given(value)) is not None:
            check_cells(self.declaration, rows)
        return log_total(_scores(self.declaration, value, *parameters))[:, 0]

    def support_point(self, rv: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
        center = np.concatenate([family.typical_row for family in self.declaration.families])
        return pt.broadcast_to(center + parameters[-1], (size[0], len(center)))


class Allocations(MixturePart):
    """Each row's component, given the row and the parameters (step 2 of Appendix 1)."""

    _print_name = ("Categorical", r"\operatorname{Categorical}")

    def signature_for(self, declaration: Declaration) -> str:
        return f"(r),{_signature(declaration)}->()"

    def draw(self, rng: Generator, *arguments: Any) -> NDArray[np.integer]:
        declaration, (rows, *parameters, offset, _) = self.declaration, arguments
        if declaration.missing is not None:
            rows = np.where(declaration.missing, np.nan, rows)
        classifier = Classifier(declaration, rows - offset, slice(None), as_recorded=False)
        return draw_categories(classifier(_by_name(declaration, parameters))[0], rng)

    def log_density(self, value: Tensor, *parameters: Tensor) -> Tensor:
        scores, last = _scores(self.declaration, *parameters), self.declaration.K - 1
        density = at_allocations(scores, pt.clip(value, 0, last)) - log_total(scores)[:, 0]
        return pt.where((value >= 0) & (value <= last), density, -np.inf)

    def support_point(self, rv: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
        """Deal out the rows in turn, which no real start resembles."""
        dealt, known = pt.arange(size[0]) % self.declaration.K, self.declaration.known
        return dealt if known is None else pt.where(known < 0, dealt, known)
