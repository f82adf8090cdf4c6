"""The mixture's distribution in NumPy: for forward draws, and for answers from a trace."""

import numpy as np
from numpy.random import Generator

from pymc_sparsemix.model.family import Density, Parameters
from pymc_sparsemix.numerics.categories import normalise
from pymc_sparsemix.numerics.lanes import padded
from pymc_sparsemix.numerics.linalg import Floats, Integers

_LEAST_SCORE = -1e120


class Classifier:
    """Fixed rows (N, r) with NaN in their gaps, under one draw of the parameters after another.

    ``known`` (N,) holds the component to which a row is tied, or -1.
    """

    def __init__(
        self,
        densities: list[Density],
        rows: Floats,
        known: Integers | None = None,
        as_recorded: bool = True,
    ) -> None:
        self.densities, self.rows, self.n = densities, rows, len(rows)
        self.scorers = [
            density.scorer(rows[:, density.columns], as_recorded) for density in densities
        ]
        self.known = np.zeros(0, int) if known is None else known
        self.tied = np.flatnonzero(self.known >= 0)

    def __call__(self, parameters: Parameters) -> tuple[Floats, Floats]:
        """Return each component's probability (K, N) and the mixture's log density (N,)."""
        scores = np.empty((len(parameters["weights"]), padded(self.n)))
        with np.errstate(divide="ignore"):
            scores[...] = np.log(parameters["weights"])[:, None]
        for add_scores in self.scorers:
            add_scores(parameters, scores)
        if len(self.tied):
            own = self.known[self.tied], self.tied
            kept = np.maximum(scores[own], _LEAST_SCORE)
            scores[:, self.tied] = -np.inf
            scores[own] = kept
        totals = normalise(scores)
        return scores[:, : self.n], totals[: self.n]

    def impute(self, allocations: Integers, parameters: Parameters, rng: Generator) -> Floats:
        """Return the rows with their gaps drawn, given their components."""
        rows = np.empty(self.rows.shape)
        for d in self.densities:
            rows[:, d.columns] = d.impute(self.rows[:, d.columns], allocations, parameters, rng)
        return rows


def draw_from_weights(weights: Floats, n: int, known: Integers | None, rng: Generator) -> Integers:
    """Allocate ``n`` rows whose features are still to be drawn. Known classes stay as they are."""
    allocations = rng.choice(len(weights), n, p=weights / weights.sum())
    return allocations if known is None else np.where(known < 0, allocations, known)


def draw_rows(
    densities: list[Density], allocations: Integers, parameters: Parameters, rng: Generator
) -> Floats:
    """Draw a row from each of the given components."""
    rows = np.empty((len(allocations), sum(density.r for density in densities)))
    for density in densities:
        rows[:, density.columns] = density.draw(allocations, parameters, rng)
    return rows
