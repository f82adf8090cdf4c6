"""The priors of the weights, the means, the precisions and their hyperparameters."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy
from numpy.random import Generator
from numpy.typing import NDArray

from pymc_sparsemix.changes import guarded
from pymc_sparsemix.distributions.base import MixturePart, Tensor
from pymc_sparsemix.distributions.transforms import bounded_sum, log_root_diagonal

Array = NDArray[np.float64]


class Gamma(MixturePart):
    """The prior of e0 (eq. 3) and of the shrinkage λ (eq. 6)."""

    signature = "(),()->()"
    _print_name = ("Gamma", r"\operatorname{Gamma}")

    def draw(self, rng: Generator, shape: Array, rate: Array, size: Any) -> Any:
        return rng.gamma(shape, 1 / rate, size)

    def log_density(self, value: Tensor, *parameters: Tensor) -> Tensor:
        return pm.logp(pm.Gamma.dist(*parameters), value)

    def support_point(self, rv: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
        return pt.full(rv.type.shape, parameters[0] / parameters[1])


class LogNormal(MixturePart):
    """The prior of the pooling, c0 - (r + 1) / 2."""

    signature = "(),()->()"
    _print_name = ("LogNormal", r"\operatorname{LogNormal}")

    def draw(self, rng: Generator, mu: Array, sigma: Array, size: Any) -> Any:
        return rng.lognormal(mu, sigma, size)

    def log_density(self, value: Tensor, *parameters: Tensor) -> Tensor:
        return pm.logp(pm.LogNormal.dist(*parameters), value)

    def support_point(self, rv: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
        return pt.exp(parameters[0])


class SparseDirichlet(MixturePart):
    """A symmetric Dirichlet that works in logarithms, and so holds for a tiny e0."""

    signature = "()->(k)"
    _print_name = ("Dirichlet", r"\operatorname{Dirichlet}")

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> Any:
        return (self.declaration.K,)

    def draw(self, rng: Generator, e0: Array, size: Any) -> Any:
        K = self.declaration.K
        logs = np.log(rng.gamma(e0 + 1, size=K)) - rng.exponential(size=K) / e0
        return scipy.special.softmax(logs)

    def log_density(self, value: Tensor, *parameters: Tensor) -> Tensor:
        (e0,), K = parameters, self.declaration.K
        if value.owner is None:  # Without the transform, as in `pm.stats.compute_log_prior`.
            value = guarded(
                value,
                pt.neq(value, 0).all(),
                f"Some of '{self.declaration.name}_weights' underflowed to 0, as those of empty "
                "components do, so their log prior density is lost. Leave them out with "
                "`var_names`, or sample with a larger `e0`, such as 0.1.",
            )
        # PyTensor cancels this log against the transform's exp, so underflow does no harm.
        logs = pt.log(value)
        density = pt.gammaln(K * e0) - K * pt.gammaln(e0) + e0 * logs.sum(-1) - bounded_sum(logs)
        return pt.where((e0 > 0) & pt.isclose(value.sum(-1), 1), density, -np.inf)

    def support_point(self, rv: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
        return pt.constant(np.full(self.declaration.K, 1 / self.declaration.K))


class Center(MixturePart):
    """The prior of b0, N(center, M0), which is flat for an infinite M0."""

    signature = "(r)->(r)"
    _print_name = ("Normal", r"\operatorname{Normal}")

    def draw(self, rng: Generator, center: Array, size: Any) -> Any:
        if np.ndim(M0 := self.declaration.prior.M0) == 0:
            raise ValueError("A flat prior has no draws. Give `MixturePrior` a finite `M0`.")
        return center + np.linalg.cholesky(M0) @ rng.standard_normal(len(center))

    def log_density(self, value: Tensor, *parameters: Tensor) -> Tensor:
        if np.ndim(M0 := self.declaration.prior.M0) == 0:
            return 0 * value.sum(-1)
        root = np.linalg.cholesky(M0)
        whitened = np.linalg.inv(root) @ (value - parameters[0])
        return pm.logp(pm.Normal.dist(), whitened).sum() - np.log(np.diag(root)).sum()

    def support_point(self, rv: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
        return parameters[0]


class Means(MixturePart):
    """The prior of the means (eqs. 5 and 6): independent normals about b0."""

    signature = "(r),(r)->(r)"
    _print_name = ("Normal", r"\operatorname{Normal}")

    def draw(self, rng: Generator, center: Array, spread: Array, size: Any) -> Any:
        return rng.normal(center, spread, (*size, center.shape[-1]))

    def log_density(self, value: Tensor, *parameters: Tensor) -> Tensor:
        return pm.logp(pm.Normal.dist(*parameters), value).sum(-1)

    def support_point(self, rv: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
        return pt.constant(self.declaration.first_means)


class Wishart(MixturePart):
    """The paper's W(c, C), with density ∝ |X|^(c - (r+1)/2) exp(-tr CX), for any real c."""

    signature = "(),(r,r)->(r,r)"
    _print_name = ("Wishart", r"\operatorname{Wishart}")

    def draw(self, rng: Generator, shape: Array, rate: Array, size: Any) -> Any:
        r, batch = rate.shape[-1], size or ()
        bartlett = np.tril(rng.normal(0, np.sqrt(0.5), (*batch, r, r)))
        diagonal = rng.gamma(shape[..., None] - np.arange(r) / 2, size=(*batch, r))
        bartlett[..., range(r), range(r)] = np.sqrt(diagonal)
        factor = np.linalg.solve(np.linalg.cholesky(rate).mT, bartlett)
        return factor @ factor.mT

    def log_density(self, value: Tensor, *parameters: Tensor) -> Tensor:
        (shape, rate), r = parameters, self.declaration.r
        diagonal = log_root_diagonal(value)
        density = (
            2 * shape * log_root_diagonal(rate).sum(-1)
            + (2 * shape - r - 1) * diagonal.sum(-1)
            - (rate * value).sum((-2, -1))
            - pt.gammaln(shape[..., None] - np.arange(r) / 2).sum(-1)
            - r * (r - 1) / 4 * np.log(np.pi)
        )
        least = np.log(self.declaration.floor) - 1e-3 if self.part == "scale" else -np.inf
        return pt.where((diagonal > least).all(-1), density, -np.inf)

    def support_point(self, rv: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
        shape, rate = parameters
        diagonal = shape[..., None, None] / pt.diagonal(rate, axis1=-2, axis2=-1)[..., None]
        return pt.broadcast_to(diagonal * np.eye(self.declaration.r), rv.type.shape)
