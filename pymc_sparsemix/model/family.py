"""A kind of component: a `Density`, its prior, and a `Block` that samples it."""

import math
from typing import Any

from pymc_sparsemix.model.density import Density, Tensor
from pymc_sparsemix.numerics.linalg import Floats
from pymc_sparsemix.sampler.block import Block
from pymc_sparsemix.sampler.workspace import Workspace


class Family:
    """A `Density` with its prior. It declares its variables through the mixture's `Parts`."""

    density: Density
    typical_row: Floats  # (r,), from which latent rows start
    unit: Floats  # (r,), a modest step for latent rows
    compiled = False  # whether its sweeps are so quick that `fit` makes several for a draw
    paced = False  # whether they are quick too, but warm-up is to find how many a draw needs
    locations: tuple[str, ...] = ()  # parts with a constant support point that can start a chain
    cuttable: tuple[str, ...] = ()  # parts whose prior the block can drop, for `pm.do`
    most_charged: float = math.inf  # features, that `charge` counts

    def charge(self, n_rows: int) -> float:
        """Say by how many powers of ten the weights' default prior should oppose a cluster.

        Each column is one more way to misfit the data, and more rows make a misfit plainer.
        """
        return min(self.density.r, self.most_charged) * math.log10(n_rows) / 3

    def check_sampled(self, rows: Floats) -> None:
        """Refuse observed rows, which have no offset, if their posterior would be improper."""

    def declare(self, parts: Any) -> None:
        """Add the parameters and hyperparameters to the model."""
        raise NotImplementedError

    def declare_rounding(self, parts: Any) -> Tensor | None:
        """Add the part "rounding" if cells are rounded, and return what it adds to all rows."""
        return None

    def declare_gaps(self, parts: Any, allocations: Tensor, offset: Tensor) -> Tensor | None:
        """Make the block's missing cells the part "imputed", or give None to integrate them out."""
        raise ValueError(
            f"Columns of the family {self.density.key!r} cannot have gaps. Drop those rows."
        )

    def block(self, space: Workspace) -> Block:
        """Make one chain's state."""
        raise NotImplementedError
