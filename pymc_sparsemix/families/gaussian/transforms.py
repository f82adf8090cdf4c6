"""How samplers see the parameters: unconstrained, and free of the data's units."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.logprob.abstract import ValuedRV
from pymc.logprob.transform_value import TransformedValue
from pymc.logprob.transforms import Transform
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.elemwise import DimShuffle

from pymc_sparsemix.model.density import Tensor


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
        self.rows, self.columns = np.tril_indices(len(unit))
        self.on_diagonal = self.rows == self.columns

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        root = pt.linalg.cholesky(value / np.outer(self.unit, self.unit))
        packed = root[..., self.rows, self.columns]
        return pt.where(self.on_diagonal, pt.log(pt.where(self.on_diagonal, packed, 1)), packed)

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        r = len(self.unit)
        places = np.zeros((r, r), int)
        places[self.rows, self.columns] = np.arange(len(self.rows))
        entries, eye = pt.take(value, places.ravel(), axis=-1), np.eye(r).ravel()
        lower = (np.tri(r, k=-1) * self.unit[:, None]).ravel()
        root = pt.exp(entries * eye) * np.diag(self.unit).ravel() + entries * lower
        root = root.reshape((*value.shape[:-1], r, r))
        # For a few features, plain sums are quicker than a call to BLAS for each matrix.
        matrix = (root[..., None, :] * root[..., None, :, :]).sum(-1) if r <= 6 else root @ root.mT
        if value.name and not value.owner:
            matrix.tag.built_by, matrix.tag.built_from = self, value.name
        return matrix

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        r = len(self.unit)
        powers = np.where(self.on_diagonal, r + 1 - self.rows, 0)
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
