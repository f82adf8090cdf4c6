"""The paper's weights: one vector for all rows, η ~ Dirichlet(e0, ..., e0)."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import log as log_transform
from pytensor.graph.basic import Variable

from pymc_sparsemix.mixing.block import SparseWeights
from pymc_sparsemix.mixing.count_prior import n_clusters_prior
from pymc_sparsemix.mixing.dirichlet import LogWeights, SparseDirichlet
from pymc_sparsemix.model.density import Parameters, Tensor
from pymc_sparsemix.model.layout import by_position
from pymc_sparsemix.model.mixing import Mixing
from pymc_sparsemix.model.parts import Parts
from pymc_sparsemix.model.scalars import Gamma
from pymc_sparsemix.numerics.linalg import Floats
from pymc_sparsemix.sampler.workspace import Workspace
from pymc_sparsemix.support.checks import one_of, positive_number


def default_e0(K: int, charge: float, shrinks: bool = True, paper: bool = False) -> float | str:
    """Give a cluster the families' ``charge``, within bounds; or take the ``paper``'s e0.

    A prior that ``shrinks`` the means puts spare components near the data, so it needs a smaller e0
    (Section 3.2).
    """
    if paper:
        return 0.01 if shrinks else "gamma"
    exponent = (1.0 if shrinks else 0.7) * np.clip(charge, 2.5, 13)
    return float(15 / K * 10**-exponent)


# In place of e0, `fit` passes this to impose K clusters, with uniform weights and none empty.
ALL_FILLED = object()


def sparse_mixing(e0: Any, a: float) -> tuple["SparseMixing", tuple[Tensor, ...]]:
    """Check the argument ``e0``, and give the mixing with the inputs for its `declare`."""
    if e0 is ALL_FILLED:
        return SparseMixing({"e0": {"e0": 1.0, "a": float(a)}, "imposed": True}), ()
    e0 = by_position(e0)
    if not isinstance(e0, Variable):
        e0 = one_of("e0", e0, ["gamma"]) if isinstance(e0, str) else positive_number("e0", e0)
        return SparseMixing({"e0": {"e0": e0, "a": float(a)}}), ()
    if e0.type.ndim:
        raise ValueError(f"`e0` must be a scalar, but it has {e0.type.ndim} dimensions.")
    return SparseMixing({"e0": None}), (pt.cast(e0, "float64"),)


class SparseMixing(Mixing):
    """``about["e0"]`` holds e0 or ``"gamma"``, and the shape a of that hyperprior (eq. 3).

    It is None if e0 is a variable of the user's.
    """

    key, hyperparameters = "sparse", ("e0",)

    def declare(self, parts: Parts, *inputs: Tensor) -> None:
        if inputs:
            (e0,), name = inputs, f"{parts.name}_e0"
            e0 = e0 if name in parts.model.named_vars else pm.Deterministic(name, e0)
        elif (e0 := self.about["e0"]["e0"]) == "gamma":
            a = self.about["e0"]["a"]
            e0 = parts.add(Gamma, "e0", a, a * parts.K, transform=log_transform)
        dims = (parts.component_dim,)
        parts.add(SparseDirichlet, "weights", e0, transform=LogWeights(), dims=dims)

    def check_maximum(self, name: str) -> None:
        e0 = (self.about["e0"] or {}).get("e0", 1)
        if e0 == "gamma" or e0 < 1:
            raise ValueError(
                f"The density of mixture {name!r} has no maximum for `pm.find_MAP` to find: with "
                "an e0 below 1, it grows without bound as a weight goes to 0. Use `pm.sample`, or "
                "pass `e0=1` and a small `K`."
            )

    def inputs_of(self, weights: Tensor) -> dict[str, Tensor]:
        return {"e0": pt.log(weights.owner.inputs[-1])}

    def graph(self, parameters: Parameters) -> Tensor:
        return pt.log(parameters["weights"])

    @np.errstate(divide="ignore")  # The weight of an empty component can underflow.
    def log_weights(self, parameters: Parameters, rows: Any, rng: Any = None) -> Floats:
        return np.asarray(np.log(parameters["weights"])[:, None])

    def count_prior(self, n: int, K: int, draws_of: Callable[[str], Any]) -> pd.Series | None:
        if self.imposed:
            return pd.Series(np.arange(1, K + 1) == K, pd.RangeIndex(1, K + 1), float)
        declared, draws = self.about.get("e0"), draws_of("e0")
        if draws is not None and len(draws) > 1 and np.ptp(draws) == 0:  # as after `pm.do`
            declared = {"e0": float(draws[0])}
        return n_clusters_prior(n, K, **declared) if declared else None

    def in_words(self, K: int) -> str:
        if K == 1 or self.imposed or not (declared := self.about.get("e0")):
            return ""
        value = "has a gamma prior" if declared["e0"] == "gamma" else f"= {declared['e0']:.2g}"
        return f"K = {K}, and e0 {value}."

    def block(self, space: Workspace) -> SparseWeights:
        return SparseWeights(space, (self.about["e0"] or {}).get("a", np.nan), self.imposed)
