"""The Gaussian block in the model: Section 2 of the paper."""

from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import log as log_transform

from pymc_sparsemix.families.gaussian import distributions
from pymc_sparsemix.families.gaussian.block import GaussianBlock
from pymc_sparsemix.families.gaussian.density import GaussianDensity
from pymc_sparsemix.families.gaussian.prior import MixturePrior, nearly_flat
from pymc_sparsemix.families.gaussian.staleness import extremes_of
from pymc_sparsemix.families.gaussian.state import SPAN
from pymc_sparsemix.families.gaussian.tails import NormalTails, Tails
from pymc_sparsemix.families.gaussian.transforms import LogCholesky, Standardised
from pymc_sparsemix.families.registry import SHAPES, registered
from pymc_sparsemix.families.rounding import declare_errors
from pymc_sparsemix.model.family import Columns, Family, Tensor, places_of
from pymc_sparsemix.model.parts import Parts
from pymc_sparsemix.model.variables import Gamma
from pymc_sparsemix.numerics.kmeans import group_means, kmeans
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.sampler.workspace import Workspace
from pymc_sparsemix.support.checks import quoted
from pymc_sparsemix.table.screening import dependent_columns
from pymc_sparsemix.table.table import Table

# Tied rows can make the posterior improper towards a singular C0, so its prior ends at this
# share of each feature's range.
_FLOOR = 1e-6
_MANY_ROWS = 20  # Fewer can be tied by chance, and a prior still gives them a width.
_VARIANCE_SHARE = 0.4  # as much as the paper's (R / 10)² is of a few hundred normal rows
_WIDEST_SHARE = 0.6  # More would merge real clusters.
# A cluster's mean already costs about what BIC charges, and unlike covariances cost more. So e0
# charges for only so many features, which keeps the groups that BIC prefers by 30. Whoever asks for
# equal covariances vouches for the shape, and pays for fewer.
_CHARGED, _CHARGED_IF_EQUAL = 7, 4


@registered(SHAPES, "gaussian")
class Gaussian(Family):
    """Gaussian components for the ``columns``, whose observed values are the ``table``.

    The means have the normal-gamma prior if it ``shrinks``. ``covariance`` is the builder's.
    """

    density: GaussianDensity
    density_type = GaussianDensity
    tails: type[Tails] = NormalTails
    locations, cuttable, compiled = ("means",), ("scale",), True

    def __init__(
        self,
        columns: Columns,
        table: Table | None,
        prior: Any,
        K: int,
        shrinks: bool,
        covariance: str,
    ) -> None:
        extremes = extremes_of(table.values).tolist() if prior is None and table else None
        prior = _read_prior(prior, table, len(places_of(columns)))
        extent, self.shrinkage_rates = prior.span, np.full(len(prior.span), prior.nu2)
        if table is None:  # Latent rows were never recorded.
            prior = replace(prior, resolution=0)
        else:
            if covariance != "full" and prior.deviation is not None:
                prior = _by_deviation(prior, len(table.index))
                # The means spread about as far as the rows do. Room for more would make each
                # cluster dearer, in every feature.
                self.shrinkage_rates *= (prior.span / prior.deviation) ** 2
            ranges = np.ptp(np.where(np.isnan(table.values), prior.center, table.values), axis=0)
            extent = np.where(ranges > 0, np.minimum(ranges, extent), extent)
        self.prior, self.shrinks = prior, shrinks
        self.adaptive, self.are_equal = covariance == "adaptive", covariance == "equal"
        self.most_charged = _CHARGED_IF_EQUAL if self.are_equal else _CHARGED
        self.typical_row, self.unit = prior.center, prior.span / SPAN  # Samplers measure in this.
        self.floor = _FLOOR * extent  # the least diagonal of the Cholesky factor of C0
        self.first_means = prior.center + np.outer((np.arange(K) + 0.5) / K - 0.5, prior.span) / 2
        about = {"span": prior.span.tolist(), "resolution": prior.resolution.tolist()}
        about |= {"equal": True} if self.are_equal else {}
        self.density = self.density_type(columns, about | {"extremes": extremes, "unrounds": True})

    def charge(self, n_rows: int) -> float:
        """Charge more where there are few rows to each entry of a covariance."""
        return max(super().charge(n_rows), self.density.r**2 / n_rows)

    def start_at_groups(self, rows: Floats, known: Integers) -> None:
        """Move the means' support point to k-means groups, since NUTS needs a good start."""
        filled = np.where(np.isnan(rows), self.prior.center, rows)
        groups = kmeans(filled, len(self.first_means), np.random.default_rng(0))
        self.first_means = group_means(filled, np.where(known < 0, groups, known), self.first_means)

    def check_sampled(self, rows: Floats) -> None:
        """Refuse what `screen` would have, had the prior not been the user's own."""
        seen, (least, most) = (~np.isnan(rows)).sum(axis=0), extremes_of(rows)
        finite = np.isfinite(least) & np.isfinite(most)  # The workspace refuses the others.
        exact = np.flatnonzero((self.prior.resolution == 0) & (seen >= _MANY_ROWS) & finite)
        flat = exact[least[exact] == most[exact]]
        if len(flat := flat if len(flat) else dependent_columns(rows, exact)):
            raise ValueError(
                f"The columns {quoted(self.density.places[flat])}, counted from 0, are constant or "
                "follow from each other, so a cluster would have no width. Drop as many as needed."
            )

    def declare(self, parts: Parts) -> None:
        self._means(parts)
        self._precisions(parts)

    def declare_rounding(self, parts: Parts) -> Tensor | None:
        return declare_errors(parts, self.density.places, self.prior.resolution)

    def _means(self, parts: Parts) -> Tensor:
        prior, dims = self.prior, (parts.feature_dim(self.density),)
        shared: Any = {"transform": Standardised(prior.center, self.unit), "constants": self}
        center, spread = prior.center, prior.span
        if self.shrinks:
            gamma = Gamma, "shrinkage", prior.nu1, self.shrinkage_rates
            shrinkage = parts.add(*gamma, size=spread.shape, transform=log_transform, dims=dims)
            center = parts.add(distributions.Center, "center", center, dims=dims, **shared)
            spread = pt.sqrt(shrinkage) * spread
        normal = distributions.Means, "means", center, spread
        return parts.add(*normal, size=(parts.K,), dims=(parts.component_dim, *dims), **shared)

    def _precisions(self, parts: Parts) -> Tensor:
        prior, unit, density = self.prior, self.unit, self.density
        c0 = prior.c0
        G0 = prior.G0
        dims = (parts.feature_dim(density), parts.feature_dim(density, "_bis"))
        if self.adaptive:
            pooling = parts.add(
                distributions.LogNormal, "pooling", *prior.pooling, transform=log_transform
            )
            c0 = (self.density.r + 1) / 2 + pooling
            G0 = pt.constant(G0 * prior.c0) / c0
        wishart = distributions.Wishart
        scale = parts.add(
            wishart, "scale", prior.g0, G0, transform=LogCholesky(unit), constants=self, dims=dims
        )
        each: Any = {"transform": LogCholesky(1 / unit), "dims": dims, "constants": self}
        if not self.are_equal:
            each |= {"size": (parts.K,), "dims": (parts.component_dim, *dims)}
        return parts.add(wishart, "precisions", c0, scale, **each)

    def declare_gaps(self, parts: Parts, allocations: Tensor, offset: Tensor) -> Tensor:
        return distributions.declare_imputed(self, parts, allocations, offset)

    def block(self, space: Workspace) -> GaussianBlock:
        return GaussianBlock(space, self, self.tails)


def _read_prior(prior: Any, table: Table | None, r: int) -> MixturePrior:
    if prior is None and table is None:
        raise ValueError("Latent rows need `prior=MixturePrior(center=..., span=...)`.")
    prior = MixturePrior.from_data(table) if prior is None else prior
    if not isinstance(prior, MixturePrior):
        raise TypeError(f"`prior` must be a MixturePrior, not a {type(prior).__name__}.")
    if len(prior.center) != r:
        raise ValueError(
            f"`prior` describes {len(prior.center)} features, but the rows have {r}. "
            "Give it one `center` and one `span` for each continuous column, and none for others."
        )
    return prior


def _by_deviation(prior: MixturePrior, n_rows: int) -> MixturePrior:
    """Scale the default G0 by the variances, and keep the means' centre among the rows.

    The paper's G0 pulls a cluster's width to a tenth of the range, which varies with the rows and
    the tails. The pull grows as r², and against few rows it splits pure noise. So there the
    clusters are expected to be wider.
    """
    if prior == nearly_flat(prior):
        prior = replace(prior, M0=None)
    if prior != replace(prior, G0=None):
        return prior
    share = np.clip(len(prior.center) ** 2 / (10 * n_rows), _VARIANCE_SHARE, _WIDEST_SHARE)
    return replace(prior, G0=prior.g0 / prior.c0 / (share * prior.deviation**2))
