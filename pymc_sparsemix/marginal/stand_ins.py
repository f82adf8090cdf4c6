"""Free variables whose prior has moved into the sum over the components."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pymc.pytensorf import rvs_in_graph

from pymc_sparsemix.model.density import Tensor


def flat_like(rv: Tensor, start: Any) -> Tensor:
    """Give a variable of the same type, with a constant density, that starts at ``start``."""
    return pm.CustomDist.dist(
        pt.constant(np.asarray(start, rv.dtype)),
        logp=_no_density,
        support_point=_start,
        dtype=rv.dtype,
        class_name="Summed",
    )


def _no_density(value: Tensor, start: Tensor) -> Tensor:
    return pt.zeros(start.type.shape)


def _start(rv: Tensor, size: Tensor, start: Tensor) -> Tensor:
    return start


class KeptTransform(Transform):
    """The ``transform`` of ``rv``, with the bounds that it has there, for another variable."""

    def __init__(self, transform: Transform, rv: Tensor) -> None:
        self.transform, self.inputs = transform, list(rv.owner.inputs)
        self.name, self.ndim_supp = transform.name, getattr(transform, "ndim_supp", 0)
        if rvs_in_graph(self.forward(rv.type())):
            raise ValueError(
                f"The prior of {rv.name!r} depends on the allocations, and its bounds are random, "
                "so it cannot be summed over them. Give it fixed bounds, and scale it afterwards."
            )

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        """Give the value that samplers hold."""
        return self.transform.forward(value, *self.inputs)

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        """Undo `forward`."""
        return self.transform.backward(value, *self.inputs)

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        """Give the log Jacobian of `backward`."""
        return self.transform.log_jac_det(value, *self.inputs)
