"""The prior of one Gaussian block as the model settles it, and the units of its sampler."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_sparsemix.families.gaussian.prior import MixturePrior, nearly_flat
from pymc_sparsemix.families.gaussian.state import SPAN, Prior
from pymc_sparsemix.model.density import Columns, as_columns, places_of
from pymc_sparsemix.table.table import Table

# Tied rows can make the posterior improper towards a singular C0, so its prior ends at this
# share of each feature's range.
_FLOOR = 1e-6
_VARIANCE_SHARE = 0.4  # as much as the paper's (R / 10)² is of a few hundred normal rows
_WIDEST_SHARE = 0.6  # More would merge real clusters.


class Settings:
    """For the ``columns``, whose observed values are the ``table``.

    The means have the normal-gamma prior if it ``shrinks``. ``covariance`` is the builder's.
    """

    def __init__(
        self, columns: Columns, table: Table | None, prior: Any, shrinks: bool, covariance: str
    ) -> None:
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
        self.prior: MixturePrior = prior
        self.columns = as_columns(places_of(columns))
        self.shrinks = shrinks
        self.adaptive = covariance == "adaptive"
        self.unit = prior.span / SPAN
        self.floor = _FLOOR * extent  # the least diagonal of the Cholesky factor of C0

    def for_kernels(self, moves_scale: bool, scale_is_cut: bool) -> Prior:
        """Translate the prior into the kernels' units. A cut C0 says nothing of c0 by its prior."""
        prior, unit = self.prior, self.unit
        area, counts = np.outer(unit, unit), 0.0 if scale_is_cut else 1.0
        flat = np.ndim(prior.M0) == 0
        return Prior(
            nu1=prior.nu1,
            nu2=self.shrinkage_rates.copy(),
            M0_inverse=0 * area if flat else np.ascontiguousarray(np.linalg.inv(prior.M0 / area)),
            g0=counts * prior.g0,
            G0_times_c0=np.ascontiguousarray(counts * prior.G0 * area * prior.c0),
            floor=self.floor / unit,
            pooling_mu=prior.pooling[0],
            pooling_sigma=prior.pooling[1],
            moves_scale=moves_scale,
        )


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
