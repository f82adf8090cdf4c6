"""The constants of one mixture, which its random variables carry through copies of the model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pymc_sparsemix.kernels.state import SPAN
from pymc_sparsemix.prior import MixturePrior

FORMAT_VERSION = 1  # of what a trace holds; see docs/architecture.md


@dataclass(frozen=True, eq=False, repr=False)
class Declaration:
    """What `sparse_mixture` was asked for, apart from the tensors."""

    name: str
    K: int
    prior: MixturePrior
    shrinks: bool  # whether the means have the normal-gamma prior
    adaptive: bool
    marginalize: bool
    floor: NDArray[np.float64]  # (r,), the least diagonal of the Cholesky factor of C0
    first_means: NDArray[np.float64]  # (K, r), the means' support point
    known: NDArray[np.int16] | None  # (N,), each row's given class or -1
    missing: NDArray[np.bool_] | None  # (N, r)
    extremes: NDArray[np.float64] | None  # (2, r), of the rows that the prior was taken from

    def __repr__(self) -> str:
        return self.name

    @property
    def r(self) -> int:
        """Number of features."""
        return len(self.prior.center)

    def has(self, part: str) -> bool:
        """Tell whether a part was declared; if not, its name is free for the user's own use."""
        optional = {
            "shrinkage": self.shrinks,
            "center": self.shrinks,
            "pooling": self.adaptive,
            "imputed": self.missing is not None,
        }
        return optional.get(part, True)

    @cached_property
    def unit(self) -> NDArray[np.float64]:
        """The length, feature by feature, in which samplers measure."""
        return np.asarray(self.prior.span / SPAN)

    @cached_property
    def blur(self) -> NDArray[np.float64]:
        """The variance of each feature's rounding error."""
        return np.asarray(self.prior.resolution**2 / 12)

    @property
    def allocation_dtype(self) -> str:
        """The smallest signed type that holds a component's number."""
        return "int8" if self.K <= 128 else "int16"

    def first_allocations(self, n: int) -> NDArray[np.integer]:
        """Deal out the rows in turn: a support point that no real start resembles."""
        dealt = np.arange(n) % self.K
        return dealt if self.known is None else np.where(self.known < 0, dealt, self.known)
