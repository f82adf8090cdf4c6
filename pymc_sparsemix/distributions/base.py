"""What the mixture's random variables have in common."""

from typing import Any

import numpy as np
from numpy.random import Generator
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from pymc_sparsemix.declaration import Declaration

Tensor = Any  # PyTensor's operators are untyped.

# The parts that are declared with a size: one entry for each row, component or feature.
_WITH_OWN_AXIS = ("rows", "allocations", "means", "precisions", "shrinkage")


class MixturePart(RandomVariable):
    """A random variable that knows its mixture and its role there, so that our step can claim it.

    Subclasses define ``draw``, ``log_density`` and ``support_point``.
    """

    __props__ = (*RandomVariable.__props__, "declaration", "part")  # type: ignore[assignment]
    dtype = "float64"

    def __init__(self, declaration: Declaration, part: str, **props: Any) -> None:
        self.declaration, self.part = declaration, part
        super().__init__(**({"name": f"sparsemix_{part}"} | props))

    def __str__(self) -> str:
        return str(self.name)

    def rng_fn(self, rng: Generator, *arguments: Any) -> Any:
        """Draw, in turn for each entry of any axes that vectorisation has put in front."""
        *parameters, size = arguments
        own = int(self.part in _WITH_OWN_AXIS)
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


def part_op(variable: Any) -> MixturePart | None:
    """Return the operation behind a variable, if it is a part of a mixture."""
    op = getattr(getattr(variable, "owner", None), "op", None)
    return op if isinstance(op, MixturePart) else None


def without_batch(parameter: Tensor, ndim: int) -> Tensor:
    """Drop the leading axes of length 1 that PyTensor gives a parameter shared by all rows."""
    return parameter.squeeze(tuple(range(parameter.ndim - ndim)))


@_logprob.register(MixturePart)
def _(op: MixturePart, values: Any, rng: Any, size: Any, *parameters: Any, **_: Any) -> Tensor:
    return op.log_density(values[0], *parameters)


@_support_point.register(MixturePart)
def _(op: MixturePart, rv: TensorVariable, rng: Any, size: Any, *parameters: Any) -> Tensor:
    return op.support_point(rv, size, *parameters)
