"""How samplers see the parameters: unconstrained, and free of the data's units.

Each transform's ``restore`` is its ``backward`` for arrays of draws.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.logprob.abstract import ValuedRV
from pymc.logprob.transform_value import TransformedValue
from pymc.logprob.transforms import Transform
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.elemwise import DimShuffle

from pymc_sparsemix.changes import guarded
from pymc_sparsemix.distributions.base import Tensor, part_op


def log_total(logs: Tensor) -> Tensor:
    """Compute log Σ exp over the last axis, which is kept; stable without any graph rewrite."""
    best = pt.max(logs, axis=-1, keepdims=True)
    return best + pt.log(pt.sum(pt.exp(logs - best), axis=-1, keepdims=True))


def bounded_sum(log_weights: Tensor) -> Tensor:
    """Add up log weights for the term that the Dirichlet density and its Jacobian share.

    The two cancel, but for a tiny e0 their rounding errors would swamp the rest of the model's
    log density. Both therefore stop at the same bound, far below the smallest double's logarithm.
    """
    return pt.maximum(log_weights, -1e6).sum(-1)


class LogWeights(Transform):
    """Weights as their K logarithms, up to a common shift.

    The usual K - 1 log ratios would drown the filled components' weights in those of the empty
    ones, whose logarithms are of order 1 / e0. The shift is spare, so it gets a normal density
    of its own, which leaves the weights' distribution as it is.
    """

    name = "logs"
    ndim_supp = 1

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        if op := part_op(value):  # A draw from the prior, from which `pm.sample_smc` starts.
            value = guarded(
                value,
                (value > 0).all(),
                f"A prior draw of '{op.declaration.name}_weights' underflowed to 0, and no sampler "
                "can start from there. Pass a larger `e0`, such as 1.",
            )
        return pt.log(value)

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        return pt.exp(value - pt.log(pt.exp(value).sum(-1, keepdims=True)))

    def restore(self, draws: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.asarray(np.exp(draws - np.logaddexp.reduce(draws, axis=-1, keepdims=True)))

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        shift = log_total(value)
        return bounded_sum(value - shift) + pm.logp(pm.Normal.dist(0, 0.1), shift[..., 0])


class Standardised(Transform):
    """A vector of features, as its distance from ``center`` in multiples of ``unit``."""

    name = "standardised"
    ndim_supp = 1

    def __init__(self, center: NDArray[np.float64], unit: NDArray[np.float64]) -> None:
        self.center, self.unit = center, unit

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        return (value - self.center) / self.unit

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        return value * self.unit + self.center

    restore = backward

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        return pt.zeros_like(value.sum(-1)) + np.log(self.unit).sum()


class LogCholesky(Transform):
    """A positive definite matrix as its Cholesky factor, row by row, with a log diagonal.

    Row j of the factor is measured in ``unit[j]``.
    """

    name = "cholesky"
    ndim_supp = 2

    def __init__(self, unit: NDArray[np.float64]) -> None:
        self.unit = unit
        self.lines, self.columns = np.tril_indices(len(unit))
        self.on_diagonal = self.lines == self.columns

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        root = pt.linalg.cholesky(value / np.outer(self.unit, self.unit))
        packed = root[..., self.lines, self.columns]
        return pt.where(self.on_diagonal, pt.log(pt.where(self.on_diagonal, packed, 1)), packed)

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        r = len(self.unit)
        places = np.zeros((r, r), int)
        places[self.lines, self.columns] = np.arange(len(self.lines))
        entries, eye = pt.take(value, places.ravel(), axis=-1), np.eye(r).ravel()
        lower = (np.tri(r, k=-1) * self.unit[:, None]).ravel()
        root = pt.exp(entries * eye) * np.diag(self.unit).ravel() + entries * lower
        root = root.reshape((*value.shape[:-1], r, r))
        # For a few features, plain sums are quicker than a call to BLAS for each matrix.
        matrix = (root[..., None, :] * root[..., None, :, :]).sum(-1) if r <= 6 else root @ root.mT
        if value.name and not value.owner:
            matrix.tag.built_by, matrix.tag.built_from = self, value.name
        return matrix

    def restore(self, draws: NDArray[np.float64]) -> NDArray[np.float64]:
        r = len(self.unit)
        root = np.zeros((*draws.shape[:-1], r, r))
        root[..., self.lines, self.columns] = draws
        root[..., range(r), range(r)] = np.exp(draws[..., self.on_diagonal])
        root *= self.unit[:, None]
        return root @ root.mT

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        r = len(self.unit)
        powers = np.where(self.on_diagonal, r + 1 - self.lines, 0)
        return (value * powers).sum(-1) + r * np.log(2) + (r + 1) * np.log(self.unit).sum()


def log_root_diagonal(matrix: Tensor) -> Tensor:
    """Return the log diagonal of the Cholesky factor, or NaN if there is none.

    Where the matrix was built from its factor, that is read back, which spares every log density
    and gradient the decomposition.
    """
    source = matrix
    while source.owner and _only_wraps(source.owner.op):
        source = source.owner.inputs[0]
    if transform := getattr(source.tag, "built_by", None):
        for packed in graph_inputs([source]):
            if packed.ndim == source.ndim - 1 and packed.name == source.tag.built_from:
                logs = pt.take(packed, np.flatnonzero(transform.on_diagonal), axis=-1)
                return pt.atleast_Nd(logs + np.log(transform.unit), n=matrix.ndim - 1)
    return pt.log(pt.diagonal(pt.linalg.cholesky(matrix), axis1=-2, axis2=-1))


def _only_wraps(op: Any) -> bool:
    """Tell whether an operation does no more than mark a value, or add or drop leading axes."""
    if isinstance(op, DimShuffle):
        return list(op.new_order) in (["x", *range(op.input_ndim)], [*range(1, op.input_ndim)])
    return isinstance(op, TransformedValue | ValuedRV)
