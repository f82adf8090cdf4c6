"""The random variables of a selective block."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy
from numpy.random import Generator

from pymc_sparsemix.families.gaussian.transforms import log_root_diagonal
from pymc_sparsemix.families.selective.prior import DEGREES, STRENGTH
from pymc_sparsemix.model.density import Tensor
from pymc_sparsemix.model.variables import MixturePart
from pymc_sparsemix.numerics.linalg import Floats


class Subset(MixturePart):
    """Flags for the features, given the probabilities that 1, 2, ..., r of them are set."""

    signature, dtype = "(r)->(r)", "int64"
    law = "Subset"

    def draw(self, rng: Generator, chances: Floats, size: Any) -> Any:
        return (rng.permutation(len(chances)) <= rng.choice(len(chances), p=chances)).astype(int)

    def log_density(self, value: Tensor, *parameters: Tensor) -> Tensor:
        size, r = pt.cast(value.sum(-1), "float64"), np.float64(self.constants.density.r)
        log_sets = pt.gammaln(r + 1) - pt.gammaln(size + 1) - pt.gammaln(r - size + 1)
        return pt.log(pt.concatenate([[0.0], parameters[0]])[value.sum(-1)]) - log_sets

    def support_point(self, rv: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
        return pt.constant((np.arange(self.constants.density.r) == 0).astype("int64"))


class InverseWishart(MixturePart):
    """Matrices with a given scale. If they are equal, they are one draw, and count as one."""

    signature = "(m,m),()->(m,m)"
    law = "InverseWishart"

    def draw(self, rng: Generator, scale: Floats, are_equal: Floats, size: Any) -> Any:
        m = scale.shape[-1]
        law = scipy.stats.invwishart(DEGREES + m - 1, scale.reshape(m, m))
        found = law.rvs(1 if are_equal.all() else size or 1, rng)
        return np.broadcast_to(np.reshape(found, (-1,) * len(size) + (m, m)), (*size, m, m)).copy()

    def log_density(self, value: Tensor, *parameters: Tensor) -> Tensor:
        (scale, are_equal), m = parameters, value.type.shape[-1]
        shape = (DEGREES + m - 1) / 2
        density = (
            2 * shape * log_root_diagonal(scale / 2).sum(-1)
            - (2 * shape + m + 1) * log_root_diagonal(value).sum(-1)
            - (scale * pt.linalg.inv(value)).sum((-2, -1)) / 2
            - pt.gammaln(shape - np.arange(m) / 2).sum()
            - m * (m - 1) / 4 * np.log(np.pi)
        )
        return density / pt.where(are_equal, density.size, 1)

    def support_point(self, rv: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
        return pt.broadcast_to(np.eye(rv.type.shape[-1]), rv.type.shape)


class Mean(MixturePart):
    """Normal about 0, with the covariance of the rows that it is the mean of, over a strength."""

    signature = "(m,m)->(m)"
    law = "Normal"

    def draw(self, rng: Generator, covariance: Floats, size: Any) -> Any:
        noise = rng.standard_normal((*covariance.shape[:-1], 1))
        return (np.linalg.cholesky(covariance / STRENGTH) @ noise)[..., 0]

    def log_density(self, value: Tensor, *parameters: Tensor) -> Tensor:
        covariance = parameters[0] / STRENGTH
        pulls = (pt.linalg.inv(covariance) * value[..., None, :]).sum(-1)
        return -(pulls * value / 2 + log_root_diagonal(covariance) + np.log(2 * np.pi) / 2).sum(-1)

    def support_point(self, rv: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
        return pt.zeros(rv.type.shape)
