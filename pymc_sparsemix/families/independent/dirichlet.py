"""Categorical columns in the sampler. The statistics are the indicators of all levels."""

from typing import Any

import numpy as np

from pymc_sparsemix.families.independent.block import IndependentBlock
from pymc_sparsemix.families.independent.density import NUMPY
from pymc_sparsemix.families.independent.family import Independent
from pymc_sparsemix.families.independent.groups import (
    N_TIES,
    Groups,
    gamma_or_mean,
    needs_draw,
    needs_marginals,
)
from pymc_sparsemix.numerics.jit import kernel
from pymc_sparsemix.numerics.linalg import TINY, Floats, Integers
from pymc_sparsemix.numerics.special import take_log_gammas, take_logs
from pymc_sparsemix.numerics.structs import Random, Struct
from pymc_sparsemix.sampler.workspace import Workspace

_MOST_INDICATORS = 4  # of a column, for a start. Further levels share them.


class Levels:
    """The levels of columns that have so many ``sizes``, side by side."""

    def __init__(self, sizes: list[int]) -> None:
        self.sizes = np.array(sizes)
        self.starts = self.sizes.cumsum() - self.sizes
        self.owners = np.arange(len(sizes)).repeat(self.sizes)
        self.codes = np.arange(len(self.owners)) - self.starts[self.owners]

    def by_column(self, values: Floats) -> Floats:
        """Add up the levels of each column, along the last axis."""
        return np.add.reduceat(values, self.starts, axis=-1)

    def shares(self, weights: Floats) -> Floats:
        """Turn weights of the levels into probabilities."""
        return np.maximum(weights / self.by_column(weights).repeat(self.sizes, axis=-1), TINY)

    def encode(self, rows: Floats, codes: Integers) -> None:
        """Write each cell's place among all levels into ``codes``. A gap's follows the last."""
        codes.fill(len(self.owners))
        np.add(rows, self.starts, out=codes, where=~np.isnan(rows), casting="unsafe")


class Prior(Struct):
    """L levels in r columns."""

    ends: Integers  # (r + 1,), between which each column's levels lie
    shapes: Floats  # (tie, L)
    normalisers: Floats  # (tie, r), the log beta function of a column's shapes


@kernel
def _integrate(groups: Groups, prior: Prior) -> None:
    """Compute the Dirichlet-multinomial: log B(shapes + counts) - log B(shapes)."""
    sums, marginals, bench, stale = groups.sums, groups.marginals, groups.bench, groups.stale
    ends, shapes, normalisers, counts = prior.ends, prior.shapes, prior.normalisers, groups.counts
    r, L = len(ends) - 1, shapes.shape[1]
    for g in range(len(sums)):
        if not needs_marginals(stale, counts, g):
            continue
        for tie in range(N_TIES):
            first = np.uint64(tie * (L + r))
            for j in range(r):
                total = 0.0
                for level in range(ends[j], ends[j + 1]):
                    bench[0, first + level] = shape = shapes[tie, level] + sums[g, level]
                    total += shape
                bench[0, first + np.uint64(L + j)] = total
        take_log_gammas(bench, N_TIES * (L + r))
        for tie in range(N_TIES):
            first = np.uint64(tie * (L + r))
            for j in range(r):
                total = -normalisers[tie, j] - bench[1, first + np.uint64(L + j)]
                for level in range(ends[j], ends[j + 1]):
                    total += bench[1, first + level]
                marginals[g, tie, j] = total


@kernel
def _draw(random: Random, groups: Groups, prior: Prior) -> None:
    """Draw a column's probabilities from Dirichlet(shapes + counts)."""
    rng, sums, probabilities, ties = random.rng, groups.sums, groups.parameters, groups.ties
    ends, shapes, due, wanted = prior.ends, prior.shapes, groups.due, groups.wanted
    K = len(groups.counts)
    for g in range(len(sums)):
        if not needs_draw(due, wanted, g):
            continue
        for j in range(len(ties)):
            total = 0.0
            for level in range(ends[j], ends[j + 1]):
                shape = shapes[ties[j], level] + sums[g, level]
                probabilities[g, level] = gamma_or_mean(rng, shape, g < K)
                total += probabilities[g, level]
            for level in range(ends[j], ends[j + 1]):
                probabilities[g, level] = max(probabilities[g, level] / total, TINY)


@kernel
def _express(groups: Groups) -> None:
    probabilities, coefficients, wanted = groups.parameters, groups.coefficients, groups.wanted
    bench, L = groups.bench, probabilities.shape[1]
    for g in range(len(wanted)):
        if wanted[g]:
            for level in range(L):
                bench[0, level] = probabilities[g, level]
            take_logs(bench, L)
            for level in range(L):
                coefficients[g, level] = bench[1, level]


class Dirichlet(IndependentBlock):
    """The parameters are the probabilities of all levels."""

    kernels, names = (_integrate, _draw, _express), ("probabilities",)

    def __init__(
        self, space: Workspace, family: Independent, shapes: Floats, levels: Levels
    ) -> None:
        self.levels, L = levels, len(levels.owners)
        normalisers = levels.by_column(NUMPY.gammaln(shapes))
        normalisers -= NUMPY.gammaln(levels.by_column(shapes))
        ends = np.append(levels.starts, L).astype(np.uint64)
        prior = Prior(ends=ends, shapes=shapes, normalisers=normalisers)
        on_bench = N_TIES * (L + len(levels.sizes))
        super().__init__(space, family, prior, n_numbers=0, n_indicators=L, on_bench=on_bench)

    def fill_cells(self, rows: Floats) -> Any:
        levels = self.levels
        levels.encode(rows, self.cells.codes)
        widths = np.minimum(levels.sizes, _MOST_INDICATORS)
        places = (widths.cumsum() - widths)[levels.owners] + levels.codes % _MOST_INDICATORS
        places = np.append(places, widths.sum()).astype(np.uint32)  # Gaps go to a spare one.
        indicators = np.zeros((len(rows), widths.sum() + 1), np.int8)
        np.put_along_axis(indicators, places[self.cells.codes], 1, axis=1)
        return indicators[:, :-1]
