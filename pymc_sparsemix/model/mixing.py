"""What the model and the post-processor ask of the weights."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pymc_sparsemix.model.density import Parameters, Tensor
from pymc_sparsemix.numerics.linalg import Floats
from pymc_sparsemix.sampler.block import Weights
from pymc_sparsemix.sampler.workspace import Workspace
from pymc_sparsemix.table.predictors import INTERCEPT, Coding, Predictors

_MIXINGS: dict[str, type["Mixing"]] = {}
_USUAL = "sparse"  # A trace names only other mixings.


class Mixing:
    """The prior of the allocations. A trace records ``about``, and the ``data`` of each unit.

    The weights of a given row come only from `graph`, `log_weights` and `block`.
    """

    key: ClassVar[str]  # the name under which traces refer to the class
    hyperparameters: ClassVar[tuple[str, ...]] = ()
    varies: ClassVar[bool] = False  # whether the weights differ between units
    axes: Mapping[str, int] = {"weights": 0}  # each part, and its axes in one component
    common: frozenset[str] = frozenset()  # those of them that all components share
    coding: Coding = Coding([], {}, None, [])
    units: Predictors  # those of `log_weights`, if the mixing ``varies``

    def __init_subclass__(cls) -> None:
        _MIXINGS[cls.key] = cls

    def __init__(self, about: Mapping[str, Any], data: Mapping[str, Any] | None = None) -> None:
        self.about = about
        self.imposed = bool(about.get("imposed"))  # whether no component may be empty

    def describe(self) -> dict[str, Any]:
        """Say what a trace must hold for `rebuild_mixing`."""
        return {**self.about} if self.key == _USUAL else {**self.about, "mixing": self.key}

    def recorded(self) -> dict[str, Any]:
        """Give the ``data`` for `rebuild_mixing`: arrays named like the fields of `Predictors`."""
        return {}

    def check_units(self, name: str, n: int) -> None:
        """Refuse to be sampled with the ``n`` units that the mixture has now."""

    def check_maximum(self, name: str) -> None:
        """Refuse an optimiser, if the density of the weights has no maximum."""

    def for_units(self, units: Predictors) -> "Mixing":
        """Give the same mixing for other units."""
        return self

    def declare(self, parts: Any, *inputs: Tensor) -> None:
        """Add the variables through `Parts`. The ``inputs`` are any tensors that the user gave."""
        raise NotImplementedError

    def inputs_of(self, weights: Tensor) -> dict[str, Tensor]:
        """Read the hyperparameters off the weights' variable, as the block holds them."""
        return {}

    def graph(self, parameters: Parameters) -> Tensor:
        """Compute the log weights (K,), or those of each row (N, K), in PyTensor."""
        raise NotImplementedError

    def log_weights(self, parameters: Parameters, rows: Any, rng: Any = None) -> Floats:
        """Compute the log weights (K, 1) or (K, row) of some fitted ``rows``; None for new ones.

        What is unknown of new units is averaged over, or with an ``rng`` drawn.
        """
        raise NotImplementedError

    def overall_weights(self, draws: Parameters) -> Floats:
        """Average the weights (draw, K) over the units. Clusters are ranked and summarised so."""
        return np.asarray(draws["weights"])

    def coefficients(self, parameters: Parameters) -> tuple[pd.Index, Floats]:
        """Name the terms of the log weights, and give their coefficients (..., K, term)."""
        return pd.Index([INTERCEPT]), np.log(parameters["weights"])[..., None]

    def count_prior(self, n: int, K: int, draws_of: Callable[[str], Any]) -> pd.Series | None:
        """Give the prior of the number of clusters, if the trace and its draws tell it."""
        return None

    def in_words(self, K: int) -> str:
        """State the prior for the report, as far as the trace tells it."""
        return ""

    def block(self, space: Workspace) -> Weights:
        """Make one chain's state."""
        raise NotImplementedError


def rebuild_mixing(about: Mapping[str, Any], data: Mapping[str, Any]) -> Mixing:
    """Undo `Mixing.describe` and `Mixing.recorded`."""
    return _MIXINGS[about.get("mixing", _USUAL)](about, data)
