"""The weights as a PyMC variable, and the form in which samplers hold them."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy
from numpy.random import Generator
from pymc.logprob.transform_value import TransformedValue
from pymc.logprob.transforms import Transform

from pymc_sparsemix.model.changes import guarded
from pymc_sparsemix.model.density import Tensor
from pymc_sparsemix.model.variables import MixturePart, log_total, part_op
from pymc_sparsemix.numerics.linalg import Floats
from pymc_sparsemix.numerics.variates import log_gamma_variates
from pymc_sparsemix.support.pytensor_private import VectorOfFixedLength


class SparseDirichlet(MixturePart, VectorOfFixedLength):
    """A symmetric Dirichlet that works in logarithms, and so holds for a tiny e0."""

    signature = "()->(k)"
    law = "Dirichlet"

    @property
    def length(self) -> int:
        return self.declaration.K

    def draw(self, rng: Generator, e0: Floats, size: Any) -> Any:
        return scipy.special.softmax(log_gamma_variates(rng, np.full(self.declaration.K, e0)))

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
        logs = pt.log(value)
        if isinstance(getattr(value.owner, "op", None), TransformedValue):  # The value underflows.
            logs = value.owner.inputs[1] - log_total(value.owner.inputs[1])
        density = pt.gammaln(K * e0) - K * pt.gammaln(e0) + e0 * logs.sum(-1) - bounded_sum(logs)
        return pt.where((e0 > 0) & pt.isclose(value.sum(-1), 1), density, -np.inf)

    def support_point(self, rv: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
        return pt.constant(np.full(self.declaration.K, 1 / self.declaration.K))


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
            name = op.declaration.name
            value = guarded(
                value,
                np.array(op.declaration.marginalize),
                f"A sampler that starts from prior draws, as `pm.sample_smc` does, cannot move the "
                f"allocations of mixture {name!r}. Use `pm.sample` without such `initvals`, or "
                "declare the mixture with `marginalize=True`, best with a small `K` and `e0=1`.",
            )
            value = guarded(
                value,
                (value > 0).all(),
                f"A prior draw of '{name}_weights' underflowed to 0, and no sampler can start from "
                "there. Pass a larger `e0`, such as 1.",
            )
        return pt.log(value)

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        return pt.exp(value - pt.log(pt.exp(value).sum(-1, keepdims=True)))

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        shift = log_total(value)
        return bounded_sum(value - shift) + pm.logp(pm.Normal.dist(0, 0.1), shift[..., 0])
