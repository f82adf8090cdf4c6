"""The selective block in the model."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_sparsemix.families.gaussian.distributions import declare_imputed
from pymc_sparsemix.families.rounding import declare_errors
from pymc_sparsemix.families.selective.block import SelectiveBlock
from pymc_sparsemix.families.selective.density import SelectiveDensity, slots_of
from pymc_sparsemix.families.selective.distributions import InverseWishart, Mean, Subset
from pymc_sparsemix.families.selective.prior import covariance_of, multiple, n_slots, size_chances
from pymc_sparsemix.model.density import Columns, Tensor
from pymc_sparsemix.model.family import Family
from pymc_sparsemix.model.parts import Parts
from pymc_sparsemix.model.scalars import Binomial
from pymc_sparsemix.sampler.workspace import Workspace
from pymc_sparsemix.table.rounding import find_resolution
from pymc_sparsemix.table.screening import screen_ranges
from pymc_sparsemix.table.table import Table


class Selective(Family):
    """The components' covariances are equal or independent, each with prior probability ½."""

    density: SelectiveDensity
    paced = True
    most_charged = 5  # about as many as get selected

    def __init__(self, columns: Columns, table: Table) -> None:
        screen_ranges(table)
        self.typical_row = np.nanmean(table.values, axis=0)
        about = {
            "center": self.typical_row.tolist(),
            "deviation": np.nanstd(table.values, axis=0).tolist(),
            "resolution": find_resolution(table, independent=True).tolist(),
            "slots": n_slots(*table.values.shape),
        }
        self.density = SelectiveDensity(columns, about)
        self.covariance = covariance_of(self.density.standardise(table.values))
        self.chances = size_chances(*table.values.shape)

    def charge(self, n_rows: int) -> float:
        """Charge for a few features, but at least 100 r: in each, noise may look clustered."""
        return max(super().charge(n_rows), math.log10(100 * self.density.r))

    def declare(self, parts: Parts) -> None:
        density, covariance, m = self.density, pt.constant(self.covariance), self.density.n_slots
        features = parts.feature_dim(density), parts.feature_dim(density, "_bis")
        slots = f"{parts.name}_slot", f"{parts.name}_slot_bis"
        for dim in slots:
            parts.model.add_coord(dim, range(m))
        selected = parts.add(Subset, "selected", self.chances, constants=self, dims=features[:1])
        scale = multiple(1) * covariance
        overall = parts.add(InverseWishart, "overall_covariance", scale, 0, dims=features)
        parts.add(Mean, "overall_mean", overall, dims=features[:1])

        chosen, are_equal = slots_of(selected, m), parts.add(Binomial, "equal", np.int64(1), 0.5)
        of_slots = multiple(selected.sum()) * pt.specify_shape(
            covariance[chosen][:, chosen], (m, m)
        )
        each: Any = {"size": (parts.K,), "dims": (parts.component_dim, *slots)}
        own = parts.add(InverseWishart, "own_covariances", of_slots, are_equal, **each)
        parts.add(Mean, "own_means", own, size=(parts.K,), dims=(parts.component_dim, slots[0]))

    def declare_rounding(self, parts: Parts) -> Tensor | None:
        return declare_errors(parts, self.density.places, self.density.steps)

    def declare_gaps(self, parts: Parts, allocations: Tensor, offset: Tensor) -> Tensor:
        return declare_imputed(self, parts, allocations, offset)

    def block(self, space: Workspace) -> SelectiveBlock:
        return SelectiveBlock(space, self.density, self.covariance, self.chances)
