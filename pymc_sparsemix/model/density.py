"""The distribution of some columns within one component, which can be rebuilt from a trace.

``parameters`` always maps each of a density's parts to its values, with the components along the
first axis.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.random import Generator

from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers

Tensor = Any  # PyTensor's operators are untyped.
Parameters = Mapping[str, Any]
Columns = slice | Integers  # a slice where possible, since that copies nothing
Scorer = Callable[[Parameters, Floats], None]

_DENSITIES: dict[str, type["Density"]] = {}
# Traces hold these families' constants at the top level, and any other's under its own key.
_AT_TOP_LEVEL = ("gaussian", "student-t", "categorical", "count", "diagonal")


def places_of(columns: Columns) -> Integers:
    """List the columns."""
    return (
        np.arange(columns.start, columns.stop) if isinstance(columns, slice) else np.array(columns)
    )


def as_columns(places: Integers) -> Columns:
    """Undo `places_of`."""
    return slice(int(places[0]), int(places[-1]) + 1) if (np.diff(places) == 1).all() else places


class Density:
    """The distribution of the ``columns`` within a component; ``about`` holds its constants."""

    key: ClassVar[str]  # the name under which traces refer to the class
    kind: ClassVar[str] = "continuous"  # of its columns
    axes: ClassVar[dict[str, int]]  # each part, and its number of axes in one component
    common: tuple[str, ...] = ()  # those that all components share, repeated for each
    has_heavy_tails = False  # so that only skewness can contradict its shape

    def __init_subclass__(cls) -> None:
        if "key" in vars(cls):
            _DENSITIES[cls.key] = cls

    def __init__(self, columns: Columns, about: Mapping[str, Any]) -> None:
        self.places, self.about = places_of(columns), about
        self.columns, self.r = as_columns(self.places), len(self.places)

    @property
    def entries(self) -> list[tuple[int, str | None]]:
        """What its `means` are of: a column each, or one level of a categorical column."""
        return [(int(place), None) for place in self.places]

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
        """Give the means and covariances of the `entries`, for any leading axes."""
        raise NotImplementedError

    def means(self, parameters: Parameters) -> Floats:
        """Give the means alone, where that is quicker."""
        return self.moments(parameters)[0]

    def variances(self, parameters: Parameters) -> Floats:
        """Give the variances alone."""
        return np.diagonal(self.moments(parameters)[1], axis1=-2, axis2=-1)

    def covariances(self, parameters: Parameters, chosen: Integers) -> Floats:
        """Give the covariances among a few entries."""
        return self.moments(parameters)[1][..., chosen[:, None], chosen]

    def points(self, parameters: Parameters, rich: bool) -> Floats:
        """Place components (draw, cluster) in the point process; ``rich``, not by means alone."""
        return self.means(parameters)

    def point_spread(self, parameters: Parameters, d: int) -> Floats:
        """Give roughly the covariance (cluster, d, d) of those points, were they fit to one row."""
        return self.moments(parameters)[1]

    def n_parameters(self, K: int) -> float:
        """Count the free parameters of K components for BIC, or give NaN."""
        return math.nan

    def shrinkage(self, draws_of: Callable[[str], Any]) -> Floats | None:
        """Give the draws (draw, r) of how far the prior lets components differ in each column."""
        return None

    def inclusion(self, parameters: Parameters) -> Floats | None:
        """Give each column's probability of carrying clusters (draw, cluster), if it is learned."""
        return None

    def derived(self, parameters: Parameters) -> dict[str, tuple[str, Floats]]:
        """Name further parts for the relabelled draws, each with a part of the same dimensions."""
        return {}

    def pooled(self, parameters: Parameters, shares: Floats) -> dict[str, Floats]:
        """Describe unions of components by one each, given their shares (..., union, K)."""
        return {part: average(parameters[part], shares) for part in self.axes}

    def log_volumes(self, parameters: Parameters) -> Floats:
        """Give the log determinants of the covariances, if the columns are continuous."""
        return np.zeros(len(parameters["weights"]))

    def ridgelines(self, parameters: Parameters, a: Integers, b: Integers, odds: Floats) -> Floats:
        """Give each component's log density (K, pair, place) on the ways from a to b.

        A way leads through the modes of f_a f_b^odds, for ``odds`` (pair, place). The default takes
        the columns for independent normals, and leaves out what the components' volumes add.
        """
        means, precisions = self.means(parameters), 1 / self.variances(parameters)
        means, pulls = means - means.mean(axis=0), precisions[b, None] * odds[..., None]
        points = (
            means[a, None] + pulls / (precisions[a, None] + pulls) * (means[b] - means[a])[:, None]
        )
        squares = points**2 @ precisions.T - 2 * points @ (precisions * means).T
        return np.moveaxis(squares + (precisions * means**2).sum(axis=1), -1, 0) / -2

    def distances(self, rows: Floats) -> Callable[[Parameters], Floats] | None:
        """Offer each row's distance (K, N) from the components, if they tolerate outliers."""
        return None

    def check_rows(self, name: str, rows: Floats) -> None:
        """Refuse observed rows that the prior was not made for."""

    def concerns(self, parameters: Parameters, n_rows: int, features: pd.Index) -> list[str]:
        """Return warning messages about clusters with these draws (draw, cluster, ...)."""
        return []

    def misfits(self, rows: Floats, labels: Integers, features: pd.Index) -> list[str]:
        """Return warning messages if some rows, in their clusters, plainly break an assumption."""
        return []

    def hidden_clusters(self, n_idle: int) -> list[str]:
        """Return warning messages if so many columns that separate no clusters could hide some."""
        return []


def average(values: Floats, shares: Floats) -> Floats:
    """Average values (..., K, ...) by shares (..., union, K)."""
    leading = shares.ndim - 1
    flat = shares @ values.reshape(*values.shape[:leading], math.prod(values.shape[leading:]))
    return np.asarray(flat.reshape(*shares.shape[:-1], *values.shape[leading:]))


def describe(densities: list[Density]) -> dict[str, Any]:
    """Say what a trace must hold to rebuild the densities."""
    blocks = [
        [d.key, d.columns.start, d.columns.stop]
        if isinstance(d.columns, slice)
        else [d.key, d.places.tolist()]
        for d in densities
    ]
    about: dict[str, Any] = {"blocks": blocks}
    for density in densities:
        about |= density.about if density.key in _AT_TOP_LEVEL else {density.key: density.about}
    return about


def rebuild(about: Mapping[str, Any]) -> list[Density]:
    """Undo `describe`. A trace that lists no blocks has one Gaussian block."""
    blocks: Any = about["blocks"] if "blocks" in about else [["gaussian", 0, len(about["span"])]]
    if unknown := [key for key, *_ in blocks if key not in _DENSITIES]:
        raise ValueError(
            f"The trace has components of the family {unknown[0]!r}, which is not defined here. "
            "Upgrade pymc_sparsemix, or import the module that defines it."
        )
    densities = []
    for key, *ends in blocks:
        columns = slice(*ends) if len(ends) == 2 else ends[0]
        densities.append(_DENSITIES[key](columns, about if key in _AT_TOP_LEVEL else about[key]))
    return densities
