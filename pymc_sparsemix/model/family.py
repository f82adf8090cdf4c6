"""What the model and the post-processor ask of a kind of component.

A `Density` is the distribution of some columns within one component. It can be rebuilt from a
trace. A `Family` adds the prior, and hands the sampler its `Block`. ``parameters`` always maps
each of a density's parts to its values, with the components along the first axis.
"""

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.random import Generator

from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers

if TYPE_CHECKING:
    import pandas as pd

    from pymc_sparsemix.model.parts import Parts
    from pymc_sparsemix.sampler.block import Block
    from pymc_sparsemix.sampler.workspace import Workspace

Tensor = Any  # PyTensor's operators are untyped.
Parameters = Mapping[str, Any]
Scorer = Callable[[Parameters, Floats], None]

_DENSITIES: dict[str, type["Density"]] = {}


class Density:
    """The distribution of the ``columns`` within a component; ``about`` holds its constants."""

    key: ClassVar[str]  # the name under which traces refer to the class
    axes: ClassVar[dict[str, int]]  # each part, and its number of axes in one component
    common: ClassVar[tuple[str, ...]] = ()  # those that are one number, repeated for each component
    per_feature: ClassVar[tuple[str, ...]] = ()  # hyperparameters that have a value for each column

    def __init_subclass__(cls) -> None:
        _DENSITIES[cls.key] = cls

    def __init__(self, columns: slice, about: Mapping[str, Any]) -> None:
        self.columns, self.about, self.r = columns, about, columns.stop - columns.start

    def graph(self, rows: Tensor, parameters: Parameters, missing: Flags | None) -> Tensor:
        """Compute the log density (N, K) of each row's seen cells in PyTensor."""
        raise NotImplementedError

    def scorer(self, rows: Floats, as_recorded: bool) -> Scorer:
        """Return a function that adds the same to the first N columns of a table (K, N padded).

        Rows have NaN in their gaps. Unless ``as_recorded``, they count as free of rounding.
        """
        raise NotImplementedError

    def draw(self, allocations: Integers, parameters: Parameters, rng: Generator) -> Floats:
        """Draw a row from each of the given components."""
        raise NotImplementedError

    def impute(
        self, rows: Floats, allocations: Integers, parameters: Parameters, rng: Generator
    ) -> Floats:
        """Return the rows with their gaps drawn. The default suits independent columns."""
        return np.where(np.isnan(rows), self.draw(allocations, parameters, rng), rows)

    def moments(self, parameters: Parameters) -> tuple[Floats, Floats]:
        """Give the means (..., r) and covariances (..., r, r), for any leading axes."""
        raise NotImplementedError

    def means(self, parameters: Parameters) -> Floats:
        """Give the means alone, where that is quicker."""
        return self.moments(parameters)[0]

    def contrasts(self, parameters: Parameters) -> tuple[Floats, Floats]:
        """Give what else tells components apart (..., d), and its variance in one row (d,)."""
        return self.means(parameters)[..., :0], np.zeros(0)

    def derived(self, parameters: Parameters) -> dict[str, tuple[str, Floats]]:
        """Name further parts for the relabelled draws, each with a part of the same dimensions."""
        return {}

    def pooled(self, parameters: Parameters, shares: Floats) -> dict[str, Floats]:
        """Describe unions of components by one each, given their shares (..., union, K)."""
        return {part: average(parameters[part], shares) for part in self.axes}

    def landscape(self, points: Floats, parameters: Parameters, table: Floats) -> None:
        """Add the log density at points between the means, as `scorer` would for rows.

        The default, which suits discrete columns too, is that of normals with the same moments.
        """
        means, covariances = self.moments(parameters)
        white = np.linalg.solve(np.linalg.cholesky(covariances), (points - means[:, None]).mT)
        volumes = np.linalg.slogdet(covariances)[1][:, None]
        table[:, : len(points)] -= (np.square(white).sum(axis=1) + volumes) / 2

    def distances(self, rows: Floats) -> Callable[[Parameters], Floats] | None:
        """Offer each row's distance (K, N) from the components, if they tolerate outliers."""
        return None

    def check_rows(self, name: str, rows: Floats) -> None:
        """Refuse observed rows that the prior was not made for."""

    def concerns(self, parameters: Parameters, n_rows: int, features: "pd.Index") -> list[str]:
        """Word any reason to doubt clusters with these draws (draw, cluster, ...)."""
        return []


def average(values: Floats, shares: Floats) -> Floats:
    """Average values (..., K, ...) by shares (..., union, K)."""
    leading = shares.ndim - 1
    flat = shares @ values.reshape(*values.shape[:leading], math.prod(values.shape[leading:]))
    return np.asarray(flat.reshape(*shares.shape[:-1], *values.shape[leading:]))


def describe(densities: list[Density]) -> dict[str, Any]:
    """Say what a trace must hold to rebuild the densities."""
    blocks = [[density.key, density.columns.start, density.columns.stop] for density in densities]
    return {key: value for density in densities for key, value in density.about.items()} | {
        "blocks": blocks
    }


def rebuild(about: Mapping[str, Any]) -> list[Density]:
    """Undo `describe`. A trace that lists no blocks has one Gaussian block."""
    blocks: Any = about["blocks"] if "blocks" in about else [["gaussian", 0, len(about["span"])]]
    if unknown := [key for key, *_ in blocks if key not in _DENSITIES]:
        raise ValueError(
            f"The trace has components of the family {unknown[0]!r}, which is not defined here. "
            "Upgrade pymc_sparsemix, or import the module that defines it."
        )
    return [_DENSITIES[key](slice(*ends), about) for key, *ends in blocks]


class Family:
    """A `Density` with its prior."""

    density: Density
    typical_row: Floats  # (r,), from which latent rows start
    moves_rows = False  # whether its block can move latent rows, given ``role.row_terms``
    locations: tuple[str, ...] = ()  # parts with a constant support point that can start a chain
    cuttable: tuple[str, ...] = ()  # parts whose prior the block can drop, for `pm.do`

    def declare(self, parts: "Parts") -> None:
        """Add the parameters and hyperparameters to the model."""
        raise NotImplementedError

    def declare_gaps(
        self, parts: "Parts", rows: Tensor, allocations: Tensor, offset: Tensor
    ) -> Tensor:
        """Add the missing cells of the block's columns as a variable, and return it."""
        raise ValueError(
            f"Columns of the family {self.density.key!r} cannot have gaps. Drop those rows."
        )

    def block(self, space: "Workspace") -> "Block":
        """Make one chain's state."""
        raise NotImplementedError
