"""The probabilities and densities of fixed rows, under one draw of the parameters after another."""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from pymc_sparsemix.kernels import classify
from pymc_sparsemix.kernels.lanes import padded

Array = NDArray[np.float64]

_FARTHEST = 1e120  # Squares of anything farther would overflow.


def _own(array: Array) -> Array:
    """Give kernels one kind of array, so that they are compiled once."""
    return np.array(array, dtype=np.float64, order="C")


class Classifier:
    """Rows (N, r) with NaN in their gaps, laid out for the kernels.

    ``known`` (N,) holds the component to which a row is tied, or -1, and ``blur`` (r,) the
    variance of the rounding error.
    """

    def __init__(
        self, rows: Array, known: NDArray[np.integer] | None = None, blur: Array | None = None
    ) -> None:
        self.n, r = rows.shape
        self.missing = np.isnan(rows)
        self.rows = np.zeros((r, padded(self.n)))
        np.clip(rows.T, -_FARTHEST, _FARTHEST, out=self.rows[:, : self.n])
        self.gap_rows = np.flatnonzero(self.missing.any(axis=1))
        self.gaps = np.ascontiguousarray(self.missing[self.gap_rows])
        self.known = np.zeros(0, int) if known is None else known
        self.tied = np.flatnonzero(self.known >= 0)
        self.blur = np.zeros(r) if blur is None else _own(blur)

    def __call__(self, weights: Array, means: Array, precisions: Array) -> tuple[Array, Array]:
        """Return each component's probability (K, N) and the mixture's log density (N,)."""
        means, precisions = _own(means), _own(precisions)
        scores, bests = (np.empty((lines, self.rows.shape[1])) for lines in (len(weights), 1))
        with np.errstate(divide="ignore"):
            log_weights = np.log(_own(weights))
        peaks = classify.score_rows(self.rows, log_weights, means, precisions, self.blur, scores)
        if len(self.gap_rows):
            gaps = self.gap_rows, self.gaps
            classify.score_gap_rows(self.rows, *gaps, peaks, means, precisions, scores)
        if len(self.tied):
            own = self.known[self.tied], self.tied
            kept = np.maximum(scores[own], -_FARTHEST)
            scores[:, self.tied] = -np.inf
            scores[own] = kept
        classify.exponentiate(scores, bests)
        totals = scores.sum(axis=0)
        scores /= totals
        return scores[:, : self.n], (bests[0] + np.log(totals))[: self.n]

    def impute(
        self, allocations: NDArray[np.integer], means: Array, precisions: Array, rng: Generator
    ) -> Array:
        """Draw the missing cells, row by row, given the rows' components."""
        parameters = np.array(allocations, np.int16), _own(means), _own(precisions)
        classify.impute_rows(rng, self.rows, self.gap_rows, self.gaps, *parameters)
        return np.asarray(self.rows.T[: self.n][self.missing])


def draw_categories(probabilities: Array, rng: Generator) -> NDArray[np.int16]:
    """Draw one category for each column of (K, N)."""
    rest = rng.random(probabilities.shape[1])
    categories = np.zeros(probabilities.shape[1], np.int16)
    for line in probabilities[:-1]:
        rest -= line
        categories += rest > 0
    return categories


def draw_from_weights(
    weights: Array, n: int, known: NDArray[np.integer] | None, rng: Generator
) -> NDArray[np.integer]:
    """Allocate ``n`` rows whose features are still to be drawn. Known classes stay as they are."""
    allocations = rng.choice(len(weights), n, p=weights / weights.sum())
    return allocations if known is None else np.where(known < 0, allocations, known)


def draw_rows(
    allocations: NDArray[np.integer], means: Array, precisions: Array, rng: Generator
) -> Array:
    """Draw a row from each of the given components."""
    rows = rng.standard_normal((len(allocations), means.shape[1]))
    for k in np.flatnonzero(np.bincount(allocations)):
        members, spread = allocations == k, np.linalg.inv(np.linalg.cholesky(precisions[k]))
        rows[members] = means[k] + rows[members] @ spread
    return rows
