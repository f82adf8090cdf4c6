"""Categorical columns. A cell holds the number of its level, and all levels lie side by side."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from numpy.random import Generator

from pymc_sparsemix.families.independent.cells import add_row_scores, new_cells
from pymc_sparsemix.families.independent.density import IndependentDensity
from pymc_sparsemix.families.independent.dirichlet import Dirichlet, Levels
from pymc_sparsemix.families.independent.family import Independent
from pymc_sparsemix.families.registry import KINDS, registered
from pymc_sparsemix.model.density import Columns, Parameters, Scorer, Tensor
from pymc_sparsemix.model.parts import Parts
from pymc_sparsemix.model.variables import MixturePart
from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers
from pymc_sparsemix.sampler.workspace import Workspace
from pymc_sparsemix.table.table import Table

_MOST_CHARGED_LEVELS = 20  # of one column
_MOST_CHARGED_RATINGS = 7
_MODERATE_ROWS, _MOST_FACTOR = 250, 10


class CategoricalDensity(IndependentDensity, Levels):
    """Each component has a probability for each level of each column."""

    key = kind = "categorical"
    axes: ClassVar[dict[str, int]] = {"probabilities": 1}
    strengths = (0.8, 3.0, 12.0, 1e4)

    def __init__(self, columns: Columns, about: Mapping[str, Any]) -> None:
        super().__init__(columns, about)
        Levels.__init__(self, [len(levels) for levels in about["levels"]])

    @property
    def entries(self) -> list[tuple[int, str | None]]:
        pairs = zip(self.places.tolist(), self.about["levels"], strict=True)
        return [(place, level) for place, levels in pairs for level in levels]

    def graph(self, rows: Tensor, parameters: Parameters, missing: Flags | None) -> Tensor:
        seen = pt.ones_like(rows) if missing is None else pt.as_tensor(1.0 * ~missing)
        codes = pt.where(seen, rows, 0).astype("int64") + self.starts
        return (pt.log(parameters["probabilities"]).T[codes] * seen[..., None]).sum(axis=1)

    def scorer(self, rows: Floats, as_recorded: bool) -> Scorer:
        cells = new_cells(len(rows), self.r, 0)
        self.encode(rows, cells.codes)

        def add_scores(parameters: Parameters, table: Floats) -> None:
            logs = np.zeros((len(table), len(self.owners) + 1))
            np.log(parameters["probabilities"], out=logs[:, :-1])
            add_row_scores(cells, logs, np.arange(len(table)), table)

        return add_scores

    def draw(self, allocations: Integers, parameters: Parameters, rng: Generator) -> Floats:
        rows = rng.random((len(allocations), self.r))
        for j, each in enumerate(np.split(parameters["probabilities"], self.starts[1:], axis=1)):
            # Component k's cumulative probabilities run from k to k + 1.
            bounds = each.cumsum(axis=1)[:, :-1].clip(max=1) + np.arange(len(each))[:, None]
            places = bounds.ravel().searchsorted(rows[:, j] + allocations)
            rows[:, j] = np.maximum(places - bounds.shape[1] * allocations.astype(int), 0)
        return rows

    def means(self, parameters: Parameters) -> Floats:
        return np.asarray(parameters["probabilities"])

    def variances(self, parameters: Parameters) -> Floats:
        return self.means(parameters) * (1 - self.means(parameters))

    def n_parameters(self, K: int) -> float:
        return float(K * (self.sizes - 1).sum())

    def ridgelines(self, parameters: Parameters, a: Integers, b: Integers, odds: Floats) -> Floats:
        """Pass through distributions, since no point lies between two levels.

        A component's height is less the farther it is from f_a f_b^odds, by Kullback and Leibler's
        divergence. For normals of one covariance that gives their own ridgeline.
        """
        logs, shares = np.log(parameters["probabilities"]), (odds / (1 + odds))[..., None]
        between = self.shares(np.exp((1 - shares) * logs[a, None] + shares * logs[b, None]))
        return np.moveaxis(
            between @ logs.T - (between * np.log(between)).sum(-1, keepdims=True), -1, 0
        )

    def check_rows(self, name: str, rows: Floats) -> None:
        if ((rows < 0) | (rows >= self.sizes) | (rows % 1 > 0)).any():
            raise ValueError(
                f"The categorical cells of {name!r} are no numbers of its levels, as after "
                "`pm.observe`. Build the model anew with these rows."
            )


class Dirichlets(MixturePart):
    """One Dirichlet for each column, side by side."""

    signature = "(l)->(l)"
    law = "Dirichlet"

    def draw(self, rng: Generator, shapes: Floats, size: Any) -> Any:
        everyone = np.broadcast_to(shapes, (*size, shapes.shape[-1]))
        return self.constants.shares(rng.standard_gamma(everyone))

    def _by_column(self, values: Tensor) -> Tensor:
        density = self.constants
        return pt.zeros(density.r)[density.owners].inc(values.ravel())

    def log_density(self, value: Tensor, *parameters: Tensor) -> Tensor:
        (shapes,) = parameters
        each = (shapes - 1) * pt.log(value) - pt.gammaln(shapes)
        return each.sum(axis=-1) + pt.gammaln(self._by_column(shapes)).sum()

    def support_point(self, rv: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
        return pt.full(rv.type.shape, 1 / self.constants.sizes[self.constants.owners])


@registered(KINDS, "categorical")
class Categorical(Independent):
    """Probabilities ~ Dirichlet(strength × the column's own frequencies × half its levels)."""

    density: CategoricalDensity

    def __init__(self, columns: Columns, table: Table) -> None:
        density = CategoricalDensity(
            columns, {"levels": [table.levels[name] for name in table.columns]}
        )
        super().__init__(density, len(table.values))
        self.names = [f"{name}={level}" for name in table.columns for level in table.levels[name]]
        self.n_ratings = len(table.scales.intersection(table.columns))
        pairs = zip(table.values.T, density.sizes, strict=True)
        counts = [
            np.bincount(cells[cells >= 0].astype(int), minlength=size) for cells, size in pairs
        ]
        frequencies = density.shares(np.concatenate(counts, dtype=float) + 1)
        self.shapes = np.outer(self.strengths, frequencies * density.sizes[density.owners] / 2)
        # A strong tie to frequencies that came from these rows would hide weak clusters. So each
        # tie is charged what it would cost to learn them, from two clusters.
        rows = np.array([each.sum() for each in counts])[:, None]
        known = np.minimum(rows, np.outer(density.sizes, self.strengths)) / density.sizes[:, None]
        self.free_levels = np.minimum(density.sizes - 1, _MOST_CHARGED_LEVELS)
        loose = (1 + known) ** (-self.free_levels[:, None] / 2)
        self.chances = self.chances * loose / (self.chances * loose).sum(axis=1, keepdims=True)

    def charge(self, n_rows: int) -> float:
        """Take back what a third cluster gains from a prior centred on the rows' own frequencies.

        The mean of h clusters lies nearer to that centre, by √h in each free level, and the ties
        are charged for two. Later clusters gain less. Ratings pay at least what they would as
        continuous columns, since they go together in ways that classes can only mimic. Any items
        do so a little, which shows in many rows. So beyond some hundred rows a class pays BIC's
        price of the further rows once more, up to about the gap between the evidence and BIC.
        """
        as_continuous = min(self.n_ratings, _MOST_CHARGED_RATINGS) * np.log10(n_rows) / 3
        factor = np.clip(n_rows / _MODERATE_ROWS, 3 / 2, _MOST_FACTOR)
        return float(max(self.free_levels.sum() / 2 * np.log10(factor), as_continuous))

    def declare_components(self, parts: Parts, ties: Tensor, each: dict[str, Any]) -> None:
        parts.model.add_coord(dim := f"{parts.name}_level", self.names)
        shapes = pt.constant(self.shapes)[ties[self.density.owners], np.arange(len(self.names))]
        shapes, dims = pt.specify_shape(shapes, len(self.names)), (parts.component_dim, dim)
        parts.add(
            Dirichlets, "probabilities", shapes, size=(parts.K,), dims=dims, constants=self.density
        )

    def block(self, space: Workspace) -> Dirichlet:
        return Dirichlet(space, self, self.shapes, self.density)
