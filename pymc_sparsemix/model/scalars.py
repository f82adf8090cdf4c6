"""Parts whose entries are independent, each from one of PyMC's own distributions."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from numpy.random import Generator

from pymc_sparsemix.model.density import Tensor
from pymc_sparsemix.model.variables import MixturePart
from pymc_sparsemix.numerics.linalg import Floats


class Scalar(MixturePart):
    """PyMC's distribution of the name ``law``, by its first two parameters.

    It is drawn by NumPy's of the same name, and samplers start from its first parameter.
    """

    signature = "(),()->()"

    def draw(self, rng: Generator, *arguments: Any) -> Any:
        return getattr(rng, self.law.lower())(*arguments)

    def log_density(self, value: Tensor, *parameters: Tensor) -> Tensor:
        return pm.logp(getattr(pm, self.law).dist(*parameters), value)

    def support_point(self, rv: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
        shape = [size[axis] if n is None else n for axis, n in enumerate(rv.type.shape)]
        return pt.full(tuple(shape), self.start(*parameters))

    def start(self, first: Tensor, second: Tensor) -> Tensor:
        """Give the value from which samplers start."""
        return first


class Normal(Scalar):
    """By mean and deviation."""

    law = "Normal"


class LogNormal(Scalar):
    """By the mean and deviation of its logarithm."""

    law = "LogNormal"

    def start(self, mean: Tensor, deviation: Tensor) -> Tensor:
        return pt.exp(mean)


class Uniform(Scalar):
    """By its two ends."""

    law = "Uniform"

    def start(self, lower: Tensor, upper: Tensor) -> Tensor:
        return (lower + upper) / 2


class Binomial(Scalar):
    """By its number of trials, and their chance."""

    law, dtype = "Binomial", "int64"


class Gamma(Scalar):
    """By shape and rate, as for e0 (eq. 3) and the shrinkage λ (eq. 6)."""

    law = "Gamma"

    def draw(self, rng: Generator, shape: Floats, rate: Floats, size: Any) -> Any:
        return rng.gamma(shape, 1 / rate, size)

    def start(self, shape: Tensor, rate: Tensor) -> Tensor:
        return shape / rate
