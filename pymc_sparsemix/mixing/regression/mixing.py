"""The weights by covariates and groups, as PyMC variables and in a trace."""

from collections.abc import Mapping
from copy import copy
from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import scipy
from numpy.random import Generator
from pymc.distributions.transforms import log as log_transform

from pymc_sparsemix.mixing.regression.block import RegressionWeights
from pymc_sparsemix.mixing.regression.likelihood import log_likelihood
from pymc_sparsemix.mixing.regression.state import SLOPE_SCALE, Coefficients, Table, new_patterns
from pymc_sparsemix.mixing.sparse import SparseMixing
from pymc_sparsemix.model.density import Parameters, Tensor
from pymc_sparsemix.model.mixing import Mixing
from pymc_sparsemix.model.parts import Parts
from pymc_sparsemix.model.scalars import Gamma, Normal
from pymc_sparsemix.model.variables import log_total
from pymc_sparsemix.numerics.jit import compiled
from pymc_sparsemix.numerics.linalg import Floats
from pymc_sparsemix.sampler.workspace import Workspace
from pymc_sparsemix.table.predictors import INTERCEPT, Coding, Predictors

_NEW_GROUPS = 32  # over which the weights of a group that was not fitted are averaged, in each draw


def with_predictors(baseline: SparseMixing, predictors: tuple[Coding, Predictors] | None) -> Mixing:
    """Let the ``baseline`` weights vary with the units' covariates and groups, if there are any."""
    if predictors is None:
        return baseline
    coding, units = predictors
    center, basis = coding.standardisation(units.covariates)
    about = {"coding": asdict(coding), "center": center.tolist(), "basis": basis.tolist()}
    return Regression({**baseline.about, "regression": about}, units._asdict())


class Regression(Mixing):
    """The part ``"weights"`` is η, which holds at the mean covariates in a group without effect.

    The slopes are those of the standardised terms, ``(terms - center) @ basis``.
    """

    key, hyperparameters, varies = "regression", SparseMixing.hyperparameters, True

    def __init__(self, about: Mapping[str, Any], data: Mapping[str, Any]) -> None:
        super().__init__(about, data)
        own = about["regression"]
        self.baseline, self.coding = SparseMixing(about), Coding(**own["coding"])
        self.p, self.G = len(own["center"]), len(self.coding.group_labels)
        self.center, self.basis = (
            np.array(own["center"]),
            np.reshape(own["basis"], (self.p, self.p)),
        )
        self.axes = {"weights": 0}
        if self.coding.names:
            self.axes["slopes"] = 1
        if self.G:
            self.axes |= {"group_effects": 1, "group_spread": 0}
            self.common = frozenset({"group_spread"})
        n = max(map(len, data.values()), default=0)
        self.units = Predictors(
            np.asarray(data.get("covariates", np.zeros((n, 0))), float),
            np.asarray(data.get("groups", np.zeros(n)), np.int64),
        )

    @cached_property
    def terms(self) -> Floats:
        """The standardised terms (N, p)."""
        return np.asarray((self.coding.expand(self.units.covariates) - self.center) @ self.basis)

    def recorded(self) -> dict[str, Any]:
        wanted = {"covariates": bool(self.coding.names), "groups": bool(self.G)}
        return {name: values for name, values in self.units._asdict().items() if wanted[name]}

    def for_units(self, units: Predictors) -> "Regression":
        other = copy(self)
        vars(other).pop("terms", None)
        other.units = units
        return other

    def check_units(self, name: str, n: int) -> None:
        if n != len(self.units.groups):
            raise ValueError(
                f"The units of {name!r} no longer match its `covariates` or `groups`. Build the "
                "model anew."
            )
        self.coding.refuse_uninformative(self.units)

    # In the model

    def declare(self, parts: Parts, *inputs: Tensor) -> None:
        self.baseline.declare(parts, *inputs)
        if self.coding.names:
            parts.model.add_coord(dim := f"{parts.name}_term", range(self.p))
            dims = parts.component_dim, dim
            parts.add(Normal, "slopes", 0.0, SLOPE_SCALE, size=(parts.K, self.p), dims=dims)
        if self.G:
            parts.model.add_coord(dim := f"{parts.name}_group", self.coding.group_labels)
            spread = parts.add(Gamma, "group_spread", 1.0, 1.0, transform=log_transform)
            dims = parts.component_dim, dim
            parts.add(Normal, "group_effects", 0.0, spread, size=(parts.K, self.G), dims=dims)

    def check_maximum(self, name: str) -> None:
        self.baseline.check_maximum(name)

    def inputs_of(self, weights: Tensor) -> dict[str, Tensor]:
        return self.baseline.inputs_of(weights)

    def graph(self, parameters: Parameters) -> Tensor:
        logits = self.baseline.graph(parameters)[None]
        if self.coding.names:
            logits = logits + pt.dot(self.terms, parameters["slopes"].T)
        if self.G:
            logits = logits + parameters["group_effects"].T[self.units.groups]
        return logits - log_total(logits)

    def in_words(self, K: int) -> str:
        return self.baseline.in_words(K)

    def block(self, space: Workspace) -> RegressionWeights:
        baseline = self.baseline.block(space)
        return RegressionWeights(space, baseline, self.terms, self.units.groups, self.G)

    # For answers

    def log_weights(
        self, parameters: Parameters, rows: Any, rng: Generator | None = None
    ) -> Floats:
        rows = slice(None) if rows is None else rows
        logits, groups = self.baseline.log_weights(parameters, rows), self.units.groups[rows]
        if self.coding.names:
            logits = logits + parameters["slopes"] @ self.terms[rows].T
        if not self.G:
            return np.asarray(scipy.special.log_softmax(logits, axis=0))
        effects, spread = parameters["group_effects"], parameters["group_spread"][0]
        K, n_new = len(effects), max(groups.max(initial=0) + 1 - self.G, 0)
        drawn = np.zeros((K, n_new)) if rng is None else rng.normal(0, spread, (K, n_new))
        logits = scipy.special.log_softmax(logits + np.hstack([effects, drawn])[:, groups], axis=0)
        if n_new and rng is None:
            is_new = groups >= self.G
            logits[:, is_new] = _over_new_groups(logits[:, is_new], spread)
        return logits

    @np.errstate(divide="ignore")  # The weight of an empty component can underflow.
    def overall_weights(self, draws: Parameters) -> Floats:
        n_draws, K = draws["weights"].shape
        patterns = new_patterns(self.terms, self.units.groups, self.G)
        own, table = Coefficients(K=K, p=self.p, G=self.G), Table(K=K, M=patterns.n)
        tabulate = compiled(log_likelihood, patterns, own, table)
        shares, sizes = np.zeros((n_draws, K)), patterns.sizes[0] / len(self.terms)
        for m in range(n_draws):
            own.logs[...] = np.log(draws["weights"][m])
            own.slopes[...] = draws["slopes"][m] if self.p else 0
            own.effects[...] = draws["group_effects"][m] if self.G else 0
            tabulate()
            shares[m, table.order[: table.n_lines[0]]] = table.weights[: table.n_lines[0]] @ sizes
        return shares

    def coefficients(self, parameters: Parameters) -> tuple[pd.Index, Floats]:
        intercepts = np.log(parameters["weights"])[..., None]
        slopes = parameters["slopes"] @ self.basis.T if self.p else intercepts[..., :0]
        values = np.concatenate([intercepts - slopes @ self.center[:, None], slopes], axis=-1)
        return pd.Index([INTERCEPT, *self.coding.terms]), values


def _over_new_groups(log_weights: Floats, spread: float) -> Floats:
    """Average the weights (K, N) over effects from their prior, which are new in every draw."""
    rng = np.random.default_rng(np.float64(spread).view(np.uint64))
    half = rng.normal(0, spread, (_NEW_GROUPS // 2, len(log_weights), 1))
    each = [scipy.special.log_softmax(log_weights + effects, axis=0) for effects in (*half, *-half)]
    return np.asarray(scipy.special.logsumexp(each, axis=0) - np.log(_NEW_GROUPS))
