"""What the model and the post-processor ask of the weights."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from pymc_sparsemix.model.family import Parameters, Tensor
from pymc_sparsemix.numerics.linalg import Floats
from pymc_sparsemix.sampler.block import Weights
from pymc_sparsemix.sampler.workspace import Workspace

if TYPE_CHECKING:
    from pymc_sparsemix.model.parts import Parts

_MIXINGS: dict[str, type["Mixing"]] = {}
_USUAL = "sparse"  # A trace names only other mixings.


class Mixing:
    """The prior of the allocations. ``about`` holds its constants, which a trace records.

    Its part ``"weights"`` has the components' overall shares, by which clusters are ranked and
    summarised. The weights of a given row come only from `graph`, `log_weights` and `block`.
    """

    key: ClassVar[str]  # the name under which traces refer to the class
    axes: ClassVar[dict[str, int]] = {"weights": 0}  # each part, and its axes in one component
    hyperparameters: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        _MIXINGS[cls.key] = cls

    def __init__(self, about: Mapping[str, Any]) -> None:
        self.about = about

    def describe(self) -> dict[str, Any]:
        """Say what a trace must hold for `rebuild_mixing`."""
        return {**self.about} if self.key == _USUAL else {**self.about, "mixing": self.key}

    def declare(self, parts: "Parts", *inputs: Tensor) -> None:
        """Add the parts to the model. The ``inputs`` are any tensors that the user gave."""
        raise NotImplementedError

    def inputs_of(self, weights: Tensor) -> dict[str, Tensor]:
        """Read the hyperparameters off the weights' variable, as the block holds them."""
        return {}

    def graph(self, parameters: Parameters) -> Tensor:
        """Compute the log weights (K,), or those of each row (N, K), in PyTensor."""
        raise NotImplementedError

    def log_weights(self, parameters: Parameters, rows: Any) -> Floats:
        """Compute the log weights (K, 1) or (K, row) of some fitted ``rows``; None for new ones."""
        raise NotImplementedError

    def count_prior(self, n: int, K: int, draws_of: Callable[[str], Any]) -> pd.Series | None:
        """Give the prior of the number of clusters, if the trace and its draws tell it."""
        return None

    def block(self, space: Workspace) -> Weights:
        """Make one chain's state."""
        raise NotImplementedError


def rebuild_mixing(about: Mapping[str, Any]) -> Mixing:
    """Undo `Mixing.describe`."""
    return _MIXINGS[about.get("mixing", _USUAL)](about)
