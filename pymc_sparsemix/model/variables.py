"""What the mixture's random variables have in common."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.random import Generator
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from pymc_sparsemix.model.declaration import Declaration
from pymc_sparsemix.model.density import Tensor
from pymc_sparsemix.support.pymc_private import (
    Printed,
    register_log_density,
    register_support_point,
)


class MixturePart(Printed, RandomVariable):
    """A random variable that knows its mixture and its role there, so that our step can claim it.

    Subclasses name their ``law``, and define ``draw``, ``log_density`` and ``support_point``.
    """

    __props__ = (*RandomVariable.__props__, "declaration", "part", "constants")  # type: ignore[assignment]
    dtype = "float64"

    def __init__(self, declaration: Declaration, part: str, constants: Any, **props: Any) -> None:
        self.declaration, self.part, self.constants = declaration, part, constants
        super().__init__(
            **({"name": f"sparsemix_{part}", "signature": self.signature_for(declaration)} | props)
        )

    def signature_for(self, declaration: Declaration) -> str:
        """Give the core shapes of the parameters and of a draw; by default ``signature``."""
        return str(self.signature)

    def __str__(self) -> str:
        return str(self.name)

    def rng_fn(self, rng: Generator, *arguments: Any) -> Any:
        """Draw, in turn for each entry of any axes that vectorisation has put in front."""
        *parameters, size = arguments
        own = self.declaration.parts[self.part].n_sized
        batches = [
            p.shape[: p.ndim - n] for p, n in zip(parameters, self.ndims_params, strict=True)
        ]
        size = np.broadcast_shapes(*batches) if size is None else tuple(size)
        leading, size = size[: len(size) - own], size[len(size) - own :]
        if not leading:
            return self.draw(rng, *parameters, size)
        parameters = [np.broadcast_to(p, leading + p.shape[len(leading) :]) for p in parameters]
        draws = [self.draw(rng, *(p[at] for p in parameters), size) for at in np.ndindex(leading)]
        return np.reshape(draws, leading + np.shape(draws[0]))

    def draw(self, rng: Generator, *arguments: Any) -> Any:
        """Draw the variable once, given its parameters and then its size."""
        raise NotImplementedError

    def log_density(self, value: Tensor, *parameters: Tensor) -> Tensor:
        """Return the log density of each independent entry of ``value``."""
        raise NotImplementedError

    def support_point(self, rv: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
        """Return a value of positive density, from which samplers can start."""
        raise NotImplementedError

    def given_rows(self, node: Apply, rows: Tensor, parameters: list[Tensor]) -> Tensor:
        """Give the variable of ``node`` anew, conditional on the rows with these parameters."""
        raise NotImplementedError

    def refuse_optimiser(self, value: Tensor) -> None:
        """Raise if this variable makes a search for the density's maximum meaningless."""


def part_op(variable: Any) -> MixturePart | None:
    """Return the operation behind a variable, if it is a part of a mixture."""
    op = getattr(getattr(variable, "owner", None), "op", None)
    return op if isinstance(op, MixturePart) else None


def without_batch(parameter: Tensor, ndim: int) -> Tensor:
    """Drop the leading axes of length 1 that PyTensor gives a parameter shared by all rows."""
    return parameter.squeeze(tuple(range(parameter.ndim - ndim)))


def log_total(logs: Tensor) -> Tensor:
    """Compute log Σ exp over the last axis, which is kept; stable without any graph rewrite."""
    best = pt.max(logs, axis=-1, keepdims=True)
    return best + pt.log(pt.sum(pt.exp(logs - best), axis=-1, keepdims=True))


@register_log_density(MixturePart)
def _(
    op: MixturePart, values: Any, rng: Any, size: Any, *parameters: Any, **options: Any
) -> Tensor:
    if not options.get("use_jacobian", True):  # as `pm.find_MAP` asks
        op.refuse_optimiser(values[0])
    return op.log_density(values[0], *parameters)


@register_support_point(MixturePart)
def _(op: MixturePart, rv: TensorVariable, rng: Any, size: Any, *parameters: Any) -> Tensor:
    return op.support_point(rv, size, *parameters)
