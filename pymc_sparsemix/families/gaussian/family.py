"""The Gaussian block in the model: Section 2 of the paper."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import log as log_transform

from pymc_sparsemix.families.gaussian import distributions
from pymc_sparsemix.families.gaussian.block import GaussianBlock
from pymc_sparsemix.families.gaussian.core import Tails
from pymc_sparsemix.families.gaussian.covariances import Covariances, EqualCovariances
from pymc_sparsemix.families.gaussian.density import GaussianDensity
from pymc_sparsemix.families.gaussian.settings import Settings
from pymc_sparsemix.families.gaussian.staleness import extremes_of
from pymc_sparsemix.families.gaussian.transforms import LogCholesky, Standardised
from pymc_sparsemix.families.registry import SHAPES, registered
from pymc_sparsemix.families.rounding import declare_errors
from pymc_sparsemix.model.density import Columns, Tensor
from pymc_sparsemix.model.family import Family
from pymc_sparsemix.model.parts import Parts
from pymc_sparsemix.model.scalars import Gamma, LogNormal
from pymc_sparsemix.numerics.kmeans import group_means, kmeans
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.sampler.workspace import Workspace
from pymc_sparsemix.support.checks import quoted
from pymc_sparsemix.support.streams import stream_for
from pymc_sparsemix.table.screening import dependent_columns
from pymc_sparsemix.table.table import Table

_MANY_ROWS = 20  # Fewer can be tied by chance, and a prior still gives them a width.


@registered(SHAPES, "gaussian")
class Gaussian(Settings, Family):
    """Gaussian components, with their `Settings`."""

    density: GaussianDensity
    density_type = GaussianDensity
    tails: type[Tails] = Tails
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
        super().__init__(columns, table, prior, shrinks, covariance)
        self.covariances = EqualCovariances() if covariance == "equal" else Covariances()
        self.most_charged = self.covariances.most_charged
        prior = self.prior
        self.typical_row = prior.center
        self.first_means = prior.center + np.outer((np.arange(K) + 0.5) / K - 0.5, prior.span) / 2
        about = {"span": prior.span.tolist(), "resolution": prior.resolution.tolist()}
        about |= {"equal": True} if self.covariances.common else {}
        self.density = self.density_type(columns, about | {"extremes": extremes, "unrounds": True})

    def charge(self, n_rows: int) -> float:
        """Charge more where there are few rows to each entry of a covariance."""
        return max(super().charge(n_rows), self.density.r**2 / n_rows)

    def start_at_groups(self, rows: Floats, known: Integers) -> None:
        """Move the means' support point to k-means groups, since NUTS needs a good start."""
        filled = np.where(np.isnan(rows), self.prior.center, rows)
        groups = kmeans(filled, len(self.first_means), stream_for("first means"))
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
            pooling = parts.add(LogNormal, "pooling", *prior.pooling, transform=log_transform)
            c0 = (self.density.r + 1) / 2 + pooling
            G0 = pt.constant(G0 * prior.c0) / c0
        wishart = distributions.Wishart
        scale = parts.add(
            wishart, "scale", prior.g0, G0, transform=LogCholesky(unit), constants=self, dims=dims
        )
        each: Any = {"transform": LogCholesky(1 / unit), "dims": dims, "constants": self}
        if not self.covariances.common:
            each |= {"size": (parts.K,), "dims": (parts.component_dim, *dims)}
        return parts.add(wishart, "precisions", c0, scale, **each)

    def declare_gaps(self, parts: Parts, allocations: Tensor, offset: Tensor) -> Tensor:
        return distributions.declare_imputed(self, parts, allocations, offset)

    def block(self, space: Workspace) -> GaussianBlock:
        return GaussianBlock(space, self, self.covariances, self.tails)
