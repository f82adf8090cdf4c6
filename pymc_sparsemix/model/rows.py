"""The allocations S, and the rows y that are drawn given them.

Forward draws go from S to y, so that a replicate of a row and one of its outcome come from the same
component. The joint density is divided the other way, as p(y | θ) p(S | y, θ); see `factors.py`. So
the rows' own term is the pointwise log likelihood, and a model can do without the variable S.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.random import Generator
from numpy.typing import NDArray
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Apply, Constant

from pymc_sparsemix.model.changes import check_cells
from pymc_sparsemix.model.classifier import draw_allocations, draw_rows
from pymc_sparsemix.model.declaration import Declaration
from pymc_sparsemix.model.density import Tensor
from pymc_sparsemix.model.variables import MixturePart, log_total, without_batch
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.support.pytensor_private import VectorOfFixedLength


def core_shapes(axes: dict[str, int]) -> str:
    """Write the signature of parameters that have these ``axes`` in each component."""
    shapes = [["k", *(f"{part}{i}" for i in range(n))] for part, n in axes.items()]
    return ",".join(f"({','.join(names)})" for names in shapes)


def _by_name(declaration: Declaration, parameters: Sequence[Any]) -> dict[str, Any]:
    """Name the parameters, tensors or arrays. Those of the weights come first."""
    pairs = zip(declaration.axes.items(), parameters, strict=False)
    return {part: without_batch(values, 1 + n) for (part, n), values in pairs}


def _scores(declaration: Declaration, rows: Tensor, *parameters: Tensor) -> Tensor:
    """Compute log η_k + log p(y_i | k), as (N, K). The last parameter is the offset."""
    named = _by_name(declaration, parameters)
    residuals = rows - parameters[-1]
    missing = declaration.missing
    scores = declaration.mixing.graph(named)
    for density in declaration.densities:
        own = residuals if len(declaration.densities) == 1 else residuals[:, density.columns]
        gaps = None if missing is None else missing[:, density.columns]
        scores = scores + density.graph(own, named, gaps if np.any(gaps) else None)
    if (known := declaration.known) is not None:
        allowed = (known[:, None] < 0) | (known[:, None] == np.arange(declaration.K))
        scores = pt.where(allowed, scores, -np.inf)
    return scores


def at_allocations(scores: Tensor, allocations: Tensor) -> Tensor:
    """Pick each row's entry of (N, K)."""
    return scores[pt.arange(scores.shape[0]), allocations]


def allocations_of(rows: Tensor) -> Tensor:
    """Give the allocations behind a mixture's rows, also if they are no variable of the model."""
    return rows.owner.inputs[2]


def parameters_of(rows: Tensor) -> list[Tensor]:
    """Give the weights behind them, the parameters of each block in turn, and the offset."""
    return list(rows.owner.inputs[4:])


def without_allocations(rows: Tensor) -> Tensor:
    """Give the same rows as draws from the whole mixture."""
    rng, size = rows.owner.inputs[:2]
    return rows.owner.op.make_node(rng, size, 0, np.array(False), *parameters_of(rows)).outputs[1]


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
    """Rows from a finite mixture (eq. 1), each shifted by its offset.

    They take the allocations, whether those belong to the present data, and their `parameters_of`.
    """

    law = "Mixture"

    def signature_for(self, declaration: Declaration) -> str:
        return f"(),(),{core_shapes(declaration.axes)},(r)->(r)"

    def draw(self, rng: Generator, *arguments: Any) -> Floats:
        allocations, are_current, *parameters, offset, (n,) = arguments
        named = _by_name(self.declaration, parameters)
        if not (are_current.all() and len(allocations) == n):
            allocations = draw_allocations(self.declaration, named, n, rng)
        return np.asarray(draw_rows(self.declaration.densities, allocations, named, rng) + offset)

    def log_density(self, value: Tensor, *parameters: Tensor) -> Tensor:
        if (rows := _given(value)) is not None:
            check_cells(self.declaration, rows)
        return log_total(_scores(self.declaration, value, *parameters[2:]))[:, 0]

    def support_point(self, rv: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
        center = np.concatenate([family.typical_row for family in self.declaration.families])
        return pt.broadcast_to(center + parameters[-1], (size[0], len(center)))

    def refuse_optimiser(self, value: Tensor) -> None:
        if self.declaration.marginalize:
            self.declaration.mixing.check_maximum(self.declaration.name)


class Allocations(MixturePart):
    """Each row's component, given the weights. The last parameter is the data's `checksum`."""

    dtype = "int64"
    law = "Categorical"

    def signature_for(self, declaration: Declaration) -> str:
        return f"{core_shapes(dict(declaration.mixing.axes))},()->()"

    def draw(self, rng: Generator, *arguments: Any) -> Integers:
        *parameters, _, (n,) = arguments
        return draw_allocations(self.declaration, _by_name(self.declaration, parameters), n, rng)

    def scores(self, n: Tensor, *parameters: Tensor) -> Tensor:
        """Compute the log probabilities (N, K), up to a constant for each row."""
        declaration = self.declaration
        if declaration.r:
            raise NotImplementedError(
                f"The allocations of {declaration.name!r} have a density only given its rows. Use "
                "`model.logp`, and fix the rows with `pm.observe`, not with `pm.do`."
            )
        return declaration.mixing.graph(_by_name(declaration, parameters[:-1])) + pt.zeros((n, 1))

    def log_density(self, value: Tensor, *parameters: Tensor) -> Tensor:
        scores, last = self.scores(value.shape[0], *parameters), self.declaration.K - 1
        density = at_allocations(scores, pt.clip(value, 0, last)) - log_total(scores)[:, 0]
        return pt.where((value >= 0) & (value <= last), density, -np.inf)

    def support_point(self, rv: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
        """Deal out the rows in turn, which no real start resembles."""
        dealt, known = pt.arange(size[0]) % self.declaration.K, self.declaration.known
        return dealt if known is None else pt.where(known < 0, dealt, known)

    def given_rows(self, node: Apply, rows: Tensor, parameters: list[Tensor]) -> Tensor:
        op = _AllocationsGivenRows(self.declaration, self.part, None)
        return op.make_node(*node.inputs[:2], rows, *parameters).outputs[1]

    def refuse_optimiser(self, value: Tensor) -> None:
        if _given(value) is None:
            raise _no_maximum(self.declaration.name)


class _AllocationsGivenRows(Allocations):
    """Step 2 of Appendix 1. It exists only while PyMC derives the model's density."""

    def signature_for(self, declaration: Declaration) -> str:
        return f"(r),{core_shapes(declaration.axes)},(r)->()"

    def scores(self, n: Tensor, *parameters: Tensor) -> Tensor:
        return _scores(self.declaration, *parameters)


def log_memberships(allocations: Tensor, rows: Tensor | None) -> Tensor:
    """Compute log p(S_i = k | y_i, θ), as (N, K). ``rows`` is None for a mixture without any."""
    _, size, *parameters = allocations.owner.inputs
    op = allocations.owner.op
    if rows is None:
        scores = op.scores(size[0], *parameters)
    else:
        scores = _scores(op.declaration, rows, *parameters_of(rows))
    return scores - log_total(scores)


class Counts(MixturePart, VectorOfFixedLength):
    """The components' sizes N_k, in a model that has no variable for the allocations.

    The step writes them. Nothing may depend on them, so they add nothing to the density.
    """

    signature, dtype = "(n)->(k)", "int64"
    law = "Counts"

    @property
    def length(self) -> int:
        return self.declaration.K

    def draw(self, rng: Generator, allocations: Integers, size: Any) -> Integers:
        return np.bincount(allocations, minlength=self.declaration.K)

    def log_density(self, value: Tensor, *parameters: Tensor) -> Tensor:
        return 0.0 * value.sum()

    def support_point(self, rv: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
        return pt.zeros(self.declaration.K, "int64")

    def refuse_optimiser(self, value: Tensor) -> None:
        raise _no_maximum(self.declaration.name)


def _no_maximum(name: str) -> ValueError:
    return ValueError(
        f"An optimiser, such as `pm.find_MAP`, cannot move the allocations of mixture {name!r}, so "
        "its result would depend on an arbitrary start. Use `pm.sample`; or declare the mixture "
        "with a small `K` and `e0=1`, and optimise `smx.marginalize(model)`."
    )
