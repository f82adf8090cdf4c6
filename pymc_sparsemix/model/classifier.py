"""The mixture's distribution in NumPy: for forward draws, and for answers from a trace."""

from typing import Any, Protocol

import numpy as np
from numpy.random import Generator

from pymc_sparsemix.model.density import Density, Parameters
from pymc_sparsemix.model.mixing import Mixing
from pymc_sparsemix.numerics.categories import draw_categories, normalise
from pymc_sparsemix.numerics.lanes import padded
from pymc_sparsemix.numerics.linalg import Floats, Integers

_LEAST_SCORE = -1e120


class Mixture(Protocol):
    """A declaration or a trace."""

    @property
    def mixing(self) -> Mixing: ...

    @property
    def densities(self) -> list[Density]: ...

    @property
    def known(self) -> Any: ...


class Classifier:
    """Fixed rows (N, r) with NaN in their gaps, under one draw of the parameters after another.

    ``fitted`` says which of the mixture's own rows they are, or is None for new ones. Fitted rows
    keep any class that was given for them, and others the one that is ``known``. Rows without
    columns are scored by the weights alone.
    """

    def __init__(
        self,
        mixture: Mixture,
        rows: Floats,
        fitted: Any = None,
        as_recorded: bool = True,
        known: Any = None,
    ) -> None:
        self.mixing, self.densities = mixture.mixing, mixture.densities if rows.shape[1] else []
        self.rows, self.fitted, self.n = rows, fitted, len(rows)
        self.scorers = [each.scorer(rows[:, each.columns], as_recorded) for each in self.densities]
        if known is None and fitted is not None and mixture.known is not None:
            known = mixture.known[fitted]
        self.known = np.zeros(0, int) if known is None else known
        self.labelled = np.flatnonzero(self.known >= 0)

    def scores(self, parameters: Parameters) -> Floats:
        """Return log η_k + log p(y_i | k), as (K, N padded)."""
        log_weights = self.mixing.log_weights(parameters, self.fitted)
        scores = np.zeros((len(log_weights), padded(self.n)))
        scores[:, : self.n] = log_weights
        for add_scores in self.scorers:
            add_scores(parameters, scores)
        if len(self.labelled):
            own = self.known[self.labelled], self.labelled
            kept = np.maximum(scores[own], _LEAST_SCORE)
            scores[:, self.labelled] = -np.inf
            scores[own] = kept
        return scores

    def __call__(self, parameters: Parameters) -> tuple[Floats, Floats]:
        """Return each component's probability (K, N) and the mixture's log density (N,)."""
        scores = self.scores(parameters)
        totals = normalise(scores)
        return scores[:, : self.n], totals[: self.n]

    def impute(self, allocations: Integers, parameters: Parameters, rng: Generator) -> Floats:
        """Return the rows with their gaps drawn, given their components."""
        rows = np.empty(self.rows.shape)
        for d in self.densities:
            rows[:, d.columns] = d.impute(self.rows[:, d.columns], allocations, parameters, rng)
        return rows


def draw_allocations(
    mixture: Mixture, parameters: Parameters, n: int, rng: Generator, fitted: bool = True
) -> Integers:
    """Allocate ``n`` rows before their features are drawn. ``fitted`` ones keep a known class."""
    weights = np.exp(mixture.mixing.log_weights(parameters, slice(None) if fitted else None, rng))
    weights /= weights.sum(axis=0)
    allocations = draw_categories(np.broadcast_to(weights, (len(weights), n)), rng)
    known = mixture.known if fitted else None
    return allocations if known is None else np.where(known < 0, allocations, known)


def draw_rows(
    densities: list[Density], allocations: Integers, parameters: Parameters, rng: Generator
) -> Floats:
    """Draw a row from each of the given components."""
    rows = np.empty((len(allocations), sum(density.r for density in densities)))
    for density in densities:
        rows[:, density.columns] = density.draw(allocations, parameters, rng)
    return rows
