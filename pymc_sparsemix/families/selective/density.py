"""The density of a selective block's columns.

The parameters are for standardised columns. A component's own describe the selected features, which
fill its first slots in the order of the table. The other features follow their conditional under
the overall normal.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import scipy
from numpy.random import Generator

from pymc_sparsemix.families.gaussian.density import GaussianDensity, normal_terms
from pymc_sparsemix.model.density import Columns, Density, Parameters, Scorer, Tensor, average
from pymc_sparsemix.numerics.lanes import padded
from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers
from pymc_sparsemix.numerics.special import LOG_ROOT_2PI


def slots_of(selected: Tensor, n_slots: int) -> Tensor:
    """List the feature in each slot, in PyTensor."""
    return pt.argsort(pt.arange(selected.shape[0]) - selected.shape[0] * selected)[:n_slots]


def _normal(r: int, steps: Any = 0.0) -> GaussianDensity:
    return GaussianDensity(slice(0, r), {"resolution": steps + np.zeros(r), "unrounds": True})


def _regression(parameters: Parameters) -> tuple[Floats, Floats, Floats]:
    """Give all features' slopes (..., r, s) on the first s slots, as many as any draw has selected.

    Also returns by how much the components' means and covariances exceed the overall ones there.
    """
    selected, covariance = parameters["selected"], parameters["overall_covariance"]
    size = selected.sum(axis=-1).max(initial=0)
    slots = np.argsort(-selected, axis=-1, kind="stable")[..., :size]
    counts = np.take_along_axis(selected, slots, -1).astype(bool)
    lines = np.take_along_axis(covariance, slots[..., None], -2) * counts[..., None]
    among = np.take_along_axis(lines, slots[..., None, :], -1) * counts[..., None, :]
    slopes = np.linalg.solve(among + np.eye(size) * ~counts[..., None], lines).mT
    mean = np.take_along_axis(parameters["overall_mean"], slots, -1)
    own = parameters["own_means"][..., :size], parameters["own_covariances"][..., :size, :size]
    return slopes, own[0] - mean, own[1] - among


class SelectiveDensity(Density):
    """N(μ_k, Σ_k) in the selected features, times one regression of the others on them."""

    key = "selective"
    axes: ClassVar[dict[str, int]] = {
        "selected": 1,
        "overall_mean": 1,
        "overall_covariance": 2,
        "own_means": 1,
        "own_covariances": 2,
    }
    common = ("selected", "overall_mean", "overall_covariance")

    def __init__(self, columns: Columns, about: Mapping[str, Any]) -> None:
        super().__init__(columns, about)
        self.center, self.unit = np.array(about["center"]), np.array(about["deviation"])
        self.steps, self.n_slots = np.array(about["resolution"]), about["slots"]

    def standardise(self, rows: Any) -> Any:
        """Bring rows into the parameters' units."""
        return (rows - self.center) / self.unit

    def graph(self, rows: Tensor, parameters: Parameters, missing: Flags | None) -> Tensor:
        selected, mean, covariance = (parameters[part][0] for part in self.common)
        slots = slots_of(selected, self.n_slots)
        counts, among = selected[slots], covariance[slots][:, slots]
        inverse = pt.linalg.inv(pt.where(counts[:, None] * counts, among, np.eye(self.n_slots)))
        slopes = (covariance[:, slots] * counts) @ inverse
        means = mean + (parameters["own_means"] - mean[slots]) @ slopes.T
        covariances = covariance + slopes @ (parameters["own_covariances"] - among) @ slopes.T
        precisions = pt.linalg.inv(covariances) / np.outer(self.unit, self.unit)
        peaks, distances = normal_terms(rows, self.center + self.unit * means, precisions, missing)
        return (peaks - distances / 2).T

    def _standard_moments(self, parameters: Parameters, chosen: Any) -> tuple[Floats, Floats]:
        slopes, shifts, excess = _regression(parameters)
        slopes, overall = slopes[..., chosen, :], parameters["overall_covariance"]
        means = parameters["overall_mean"][..., chosen] + (slopes @ shifts[..., None])[..., 0]
        return means, overall[..., chosen[:, None], chosen] + slopes @ excess @ slopes.mT

    def as_normals(self, parameters: Parameters) -> Parameters:
        """Give the components' means and precisions in all standardised features."""
        means, covariances = self._standard_moments(parameters, np.arange(self.r))
        return {"means": means, "precisions": np.linalg.inv(covariances)}

    def _in_selected(self, parameters: Parameters) -> tuple[GaussianDensity, Parameters]:
        """Describe the components of one draw by the selected features alone."""
        size = parameters["selected"][0].sum()
        precisions = np.linalg.inv(parameters["own_covariances"][:, :size, :size])
        return _normal(size), {"means": parameters["own_means"][:, :size], "precisions": precisions}

    def _add_complete(self, rows: Floats, parameters: Parameters, table: Floats) -> None:
        selected, mean, covariance = (parameters[part][0] for part in self.common)
        order, size = np.argsort(-selected, kind="stable"), selected.sum()
        root = np.linalg.cholesky(covariance[np.ix_(order, order)])
        gaps = (rows - mean).T[order]
        white = scipy.linalg.solve_triangular(root, gaps, lower=True, check_finite=False)[size:]
        peak = -np.sum(np.log(root.diagonal()[size:]) + LOG_ROOT_2PI)
        table[:, : len(rows)] += peak - np.einsum("ji,ji->i", white, white) / 2
        normal, own = self._in_selected(parameters)
        normal.scorer(rows[:, order[:size]], False)(own, table)

    def scorer(self, rows: Floats, as_recorded: bool) -> Scorer:
        """Rows with missing or rounded cells are scored by normals in all features."""
        rows, seen = self.standardise(rows), ~np.isnan(rows)
        is_exact = seen.all(axis=1) & (not (as_recorded and self.steps.any()))
        exact, others = np.flatnonzero(is_exact), np.flatnonzero(~is_exact)
        complete, log_units = rows[exact], seen @ np.log(self.unit)
        add_others = _normal(self.r, self.steps / self.unit).scorer(rows[others], as_recorded)

        def add(parameters: Parameters, table: Floats) -> None:
            table[:, : len(rows)] -= log_units
            if len(exact):
                own = np.zeros((len(table), padded(len(exact))))
                self._add_complete(complete, parameters, own)
                table[:, exact] += own[:, : len(exact)]
            if len(others):
                own = np.zeros((len(table), padded(len(others))))
                add_others(self.as_normals(parameters), own)
                table[:, others] += own[:, : len(others)]

        return add

    def draw(self, allocations: Integers, parameters: Parameters, rng: Generator) -> Floats:
        rows = _normal(self.r).draw(allocations, self.as_normals(parameters), rng)
        return np.asarray(self.center + self.unit * rows)

    def impute(
        self, rows: Floats, allocations: Integers, parameters: Parameters, rng: Generator
    ) -> Floats:
        normals = self.as_normals(parameters)
        filled = _normal(self.r).impute(self.standardise(rows), allocations, normals, rng)
        return np.where(np.isnan(rows), self.center + self.unit * filled, rows)

    def means(self, parameters: Parameters) -> Floats:
        slopes, shifts, _ = _regression(parameters)
        means = parameters["overall_mean"] + (slopes @ shifts[..., None])[..., 0]
        return np.asarray(self.center + self.unit * means)

    def variances(self, parameters: Parameters) -> Floats:
        slopes, _, excess = _regression(parameters)
        overall = np.diagonal(parameters["overall_covariance"], axis1=-2, axis2=-1)
        return np.asarray((overall + (slopes @ excess * slopes).sum(axis=-1)) * self.unit**2)

    def covariances(self, parameters: Parameters, chosen: Integers) -> Floats:
        area = np.outer(self.unit[chosen], self.unit[chosen])
        return np.asarray(self._standard_moments(parameters, chosen)[1] * area)

    def moments(self, parameters: Parameters) -> tuple[Floats, Floats]:
        return self.means(parameters), self.covariances(parameters, np.arange(self.r))

    def inclusion(self, parameters: Parameters) -> Floats:
        return np.asarray(parameters["selected"][:, 0].mean(axis=0))

    def derived(self, parameters: Parameters) -> dict[str, tuple[str, Floats]]:
        return {
            "means": ("overall_mean", self.means(parameters)),
            "variances": ("overall_mean", self.variances(parameters)),
        }

    def pooled(self, parameters: Parameters, shares: Floats) -> dict[str, Floats]:
        """Match the moments of the selected features."""
        firsts = (slice(None),) * (shares.ndim - 2) + (slice(shares.shape[-2]),)
        means = average(parameters["own_means"], shares)
        gaps = parameters["own_means"][..., None, :, :] - means[..., None, :]
        between = (shares[..., None] * gaps).mT @ gaps
        return {part: parameters[part][firsts] for part in self.common} | {
            "own_means": means,
            "own_covariances": average(parameters["own_covariances"], shares) + between,
        }

    def log_volumes(self, parameters: Parameters) -> Floats:
        normal, own = self._in_selected(parameters)
        return normal.log_volumes(own)

    def ridgelines(self, parameters: Parameters, a: Integers, b: Integers, odds: Floats) -> Floats:
        normal, own = self._in_selected(parameters)
        return normal.ridgelines(own, a, b, odds)

    def concerns(self, parameters: Parameters, n_rows: int, features: pd.Index) -> list[str]:
        selected = parameters["selected"]
        is_full = np.mean(selected.sum(axis=-1) == self.n_slots) > 0.05
        if not (is_full and self.n_slots < self.r and selected.shape[1] > 1):
            return []
        return [
            f"As many features are selected as there is room for, {self.n_slots}, so `relevance` "
            "may miss some. Where most features matter, leave out `covariance`."
        ]
