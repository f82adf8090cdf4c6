"""The Gaussian density of a block's columns: its PyTensor form, and the way to its compiled one."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from numpy.random import Generator
from pytensor.tensor.blas import BatchedDot

from pymc_sparsemix.families.gaussian import gaps, scores
from pymc_sparsemix.families.gaussian.staleness import check_prior_fits
from pymc_sparsemix.families.gaussian.state import Rows, new_rows
from pymc_sparsemix.families.gaussian.transforms import log_root_diagonal
from pymc_sparsemix.model.density import Columns, Density, Parameters, Scorer, Tensor, average
from pymc_sparsemix.numerics.lanes import padded
from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers
from pymc_sparsemix.numerics.special import LOG_ROOT_2PI
from pymc_sparsemix.support.checks import quoted

_FARTHEST = 1e120  # Squares of anything farther would overflow.
_ROWS_PER_FEATURE = 2  # below which pure noise falls into clusters
_MANY_FEATURES = 10  # from which their price can outweigh clear groups in a few of them
_MANY_TIES = 10  # rows of a cluster, which do not share one value by chance
_COLLAPSED = 1e-5  # A cluster's thinnest width, as a share of the span.

_batched_dot = BatchedDot()  # What `@` compiles to, but far quicker to differentiate.


def normal_terms(
    rows: Tensor, means: Tensor, precisions: Tensor, missing: Flags | None
) -> tuple[Tensor, Tensor]:
    """Give the log density of each row's seen cells at the mean, and their squared distance.

    Both broadcast to (K, N).
    """
    if missing is None:
        residuals = rows - means[:, None, :]
    else:
        residuals = (pt.where(missing, 0, rows) - means[:, None, :]) * ~missing
    pulls = _batched_dot(residuals, precisions)
    peaks = (log_root_diagonal(precisions) - LOG_ROOT_2PI).sum(-1)[:, None]
    distances = (pulls * residuals).sum(-1)
    if missing is None:
        return peaks, distances
    # So far the gaps stood at the mean. Integrate them out, once for each pattern of gaps.
    patterns, pattern_of = np.unique(missing, axis=0, return_inverse=True)
    among_gaps = patterns[:, :, None] & patterns[:, None, :]
    blocks = pt.where(among_gaps, precisions[:, None], np.eye(missing.shape[1]))
    volumes = patterns.sum(-1) * LOG_ROOT_2PI - log_root_diagonal(blocks).sum(-1)
    pulls, inverses = pulls * missing, pt.linalg.inv(blocks)[:, pattern_of.ravel()]
    gains = (pulls[..., :, None] * inverses * pulls[..., None, :]).sum((-2, -1))
    return peaks + volumes[:, pattern_of.ravel()], distances - gains


def add_scores(data: Rows, means: Floats, roots: Floats, nu: float, table: Floats) -> None:
    """Add the compiled `scores` to a table (K, N padded)."""
    before = table[:, data.gap_rows]
    scores.add_row_scores(data.values, means, roots, nu, table)
    if n := len(data.gap_rows):
        seen = gaps.score_gap_rows(data, np.zeros(len(means)), means, roots, nu, np.inf)
        table[:, data.gap_rows] = before + seen[:, :n]


def _own(array: Floats) -> Floats:
    """Give kernels one kind of array, so that they are compiled once."""
    return np.array(array, dtype=np.float64, order="C")


def _inverse(matrices: Floats) -> Floats:
    """Invert whatever the features' units."""
    scale = np.sqrt(np.diagonal(matrices, axis1=-2, axis2=-1))
    area = scale[..., :, None] * scale[..., None, :]
    inverse = np.linalg.inv(matrices / area + 1e-14 * np.eye(scale.shape[-1]))
    return np.asarray((inverse + inverse.mT) / 2 / area)


def means_and_roots(parameters: Parameters) -> tuple[Floats, Floats]:
    """Bring the parameters into the form that kernels take."""
    precisions = _own(parameters["precisions"])
    scores.take_roots(precisions)
    return _own(parameters["means"]), precisions


def laid_out(rows: Floats) -> Rows:
    """Bring rows (N, r) with NaN in their gaps into the form that kernels take."""
    data = new_rows(np.isnan(rows))
    np.clip(rows.T, -_FARTHEST, _FARTHEST, out=data.values[:, : len(rows)])
    data.values[np.isnan(data.values)] = 0
    return data


class GaussianDensity(Density):
    """N(μ_k, inverse Q_k), with one Q for all components if ``about`` says that they are equal."""

    key = "gaussian"
    axes: ClassVar[dict[str, int]] = {"means": 1, "precisions": 2}

    def __init__(self, columns: Columns, about: Mapping[str, Any]) -> None:
        super().__init__(columns, about)
        if about.get("equal"):
            self.common = (*self.common, "precisions")

    @property
    def blur(self) -> Floats:
        """The variance of each feature's rounding error."""
        return np.asarray(np.square(self.about["resolution"]) / 12)

    def nu(self, parameters: Parameters) -> float:
        """Give the degrees of freedom."""
        return np.inf

    def as_recorded(self, parameters: Parameters) -> Parameters:
        """Widen the components by the rounding error (Sheppard's correction)."""
        if not (self.about.get("unrounds") and self.blur.any()):
            return parameters
        covariances = _inverse(parameters["precisions"]) + np.diag(self.blur)
        return {**parameters, "precisions": _inverse(covariances)}

    def graph(self, rows: Tensor, parameters: Parameters, missing: Flags | None) -> Tensor:
        terms = normal_terms(rows, parameters["means"], parameters["precisions"], missing)
        return self.from_distances(*terms, parameters, missing).T

    def graph_given(self, rows: Tensor, parameters: Parameters, allocations: Tensor) -> Tensor:
        """Compute the log density (N,) of complete rows, each under its own component alone."""
        precisions, gaps = parameters["precisions"], rows - parameters["means"][allocations]
        peaks = (log_root_diagonal(precisions) - LOG_ROOT_2PI).sum(-1)
        if "precisions" not in self.common:
            precisions, peaks = precisions[allocations], peaks[allocations]
        distances = (gaps[:, :, None] * precisions * gaps[:, None, :]).sum((1, 2))
        return self.from_distances(peaks, distances, parameters, None)

    def from_distances(
        self, peaks: Tensor, distances: Tensor, parameters: Parameters, missing: Flags | None
    ) -> Tensor:
        """Turn the `normal_terms` into log densities."""
        return peaks - distances / 2

    def add_scores(self, data: Rows, parameters: Parameters, table: Floats) -> None:
        """Add the log density of exact values."""
        add_scores(data, *means_and_roots(parameters), self.nu(parameters), table)

    def scorer(self, rows: Floats, as_recorded: bool) -> Scorer:
        data = laid_out(rows)

        def add(parameters: Parameters, table: Floats) -> None:
            self.add_scores(
                data, self.as_recorded(parameters) if as_recorded else parameters, table
            )
            if as_recorded and self.blur.any() and not self.about.get("unrounds"):
                # Traces of format 1 averaged the log density over the rounding error.
                table -= (parameters["precisions"].diagonal(0, 1, 2) @ self.blur / 2)[:, None]

        return add

    def draw(self, allocations: Integers, parameters: Parameters, rng: Generator) -> Floats:
        rows = rng.standard_normal((len(allocations), self.r))
        for k in np.flatnonzero(np.bincount(allocations)):
            members = allocations == k
            spread = np.linalg.inv(np.linalg.cholesky(parameters["precisions"][k]))
            rows[members] = parameters["means"][k] + rows[members] @ spread
        return rows

    def impute(
        self, rows: Floats, allocations: Integers, parameters: Parameters, rng: Generator
    ) -> Floats:
        data = laid_out(rows)
        if len(data.gap_rows):
            labels = np.array(allocations, np.int16)
            gaps.fill_gaps(rng, data, labels, *means_and_roots(parameters), self.nu(parameters))
        return data.values.T[: len(rows)]

    def means(self, parameters: Parameters) -> Floats:
        return np.asarray(parameters["means"])

    def moments(self, parameters: Parameters) -> tuple[Floats, Floats]:
        return self.means(parameters), _inverse(parameters["precisions"])

    def pooled(self, parameters: Parameters, shares: Floats) -> dict[str, Floats]:
        """Match the moments."""
        means, covariances = self.moments(parameters)
        pooled = super().pooled(parameters, shares)
        gaps = means[..., None, :, :] - pooled["means"][..., None, :]
        between = (shares[..., None] * gaps).mT @ gaps
        return pooled | {"precisions": _inverse(average(covariances, shares) + between)}

    def log_volumes(self, parameters: Parameters) -> Floats:
        return np.asarray(-np.linalg.slogdet(self.as_recorded(parameters)["precisions"])[1])

    def ridgelines(self, parameters: Parameters, a: Integers, b: Integers, odds: Floats) -> Floats:
        """Find them on the axes along which both components' columns are independent."""
        means, roots = means_and_roots(self.as_recorded(parameters))
        whiteners, roots = roots[a].mT, np.linalg.inv(roots).mT
        relative = whiteners @ roots[b]
        ratios, axes = np.linalg.eigh(relative @ relative.mT)
        steps = (axes.mT @ whiteners @ (means[b] - means[a])[..., None]).mT
        shares = odds[..., None] / (odds[..., None] + np.maximum(ratios[:, None], 0))
        points = (means[a, None] + (shares * steps) @ (roots[a] @ axes).mT).reshape(-1, self.r)
        table = np.zeros((len(means), padded(len(points))))
        self.add_scores(laid_out(points), self.as_recorded(parameters), table)
        heights = table[:, : len(points)] + self.log_volumes(parameters)[:, None] / 2
        return np.asarray(heights.reshape(-1, *odds.shape))

    def points(self, parameters: Parameters, rich: bool) -> Floats:
        """Tell clusters that share a mean apart by their volume."""
        volumes = [self.log_volumes(parameters)[..., None]] if rich else []
        return np.concatenate([self.means(parameters), *volumes], axis=-1)

    def point_spread(self, parameters: Parameters, d: int) -> Floats:
        spread = np.tile(2.0 * self.r * np.eye(d), (len(parameters["means"]), 1, 1))
        spread[:, : self.r, : self.r] = self.moments(parameters)[1]
        return spread

    def n_parameters(self, K: int) -> float:
        n_covariances = 1 if "precisions" in self.common else K
        return K * self.r + n_covariances * self.r * (self.r + 1) / 2

    def shrinkage(self, draws_of: Callable[[str], Any]) -> Floats | None:
        return draws_of("shrinkage")  # type: ignore[no-any-return]

    def derived(self, parameters: Parameters) -> dict[str, tuple[str, Floats]]:
        return {"covariances": ("precisions", self.moments(parameters)[1])}

    def check_rows(self, name: str, rows: Floats) -> None:
        if extremes := self.about.get("extremes"):
            check_prior_fits(name, rows, extremes, self.about["resolution"])

    def concerns(self, parameters: Parameters, n_rows: int, features: pd.Index) -> list[str]:
        found, precisions = [], np.diagonal(parameters["precisions"], axis1=-2, axis2=-1)
        if precisions.shape[1] > 1 and n_rows < _ROWS_PER_FEATURE * self.r:
            found.append(
                f"With only {n_rows} rows for {self.r} features, even pure noise can fall into "
                'clusters. Pass `covariance="diagonal"`, or keep a few principal components.'
            )
        widths = np.sqrt(1 / np.median(precisions, axis=0) + self.blur)
        if (thin := (widths < _COLLAPSED * np.array(self.about["span"])).any(axis=0)).any():
            found.append(
                f"A cluster has next to no width in {quoted(features[thin])}: its rows are tied or "
                "exactly related there. Drop duplicated rows, or give the rounding step as "
                "`prior=MixturePrior.from_data(data, resolution=...)`."
            )
        return found

    def misfits(self, rows: Floats, labels: Integers, features: pd.Index) -> list[str]:
        """Notice a cluster that sits on one value of a feature."""
        by_cluster = pd.DataFrame(rows).groupby(labels)
        is_flat = ((by_cluster.count() >= _MANY_TIES) & (by_cluster.nunique() == 1)).any()
        if not is_flat.any():
            return []
        remedy = 'Compare `covariance="equal"`, under which no cluster is narrower than the rest.'
        if "precisions" in self.common:
            remedy = 'If it takes only a few values, name it as "categorical" in `kinds`.'
        return [
            f"All rows of a cluster have one value of {quoted(features[is_flat.to_numpy()])}, so "
            f"it may owe more to ties, or to the end of a scale, than to a real group. {remedy}"
        ]

    def hidden_clusters(self, n_idle: int) -> list[str]:
        if n_idle < _MANY_FEATURES:
            return []
        return [
            f"Many features can hide clusters: a cluster pays for each, and {n_idle} of the "
            f'{self.r} separate none. Try `covariance="selective"`, which learns which matter.'
        ]
