"""Categorical columns in the sampler. The statistics are the indicators of all levels."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_sparsemix.families.independent.conjugate import Conjugate
from pymc_sparsemix.families.independent.density import NUMPY, TINY
from pymc_sparsemix.families.independent.groups import (
    N_TIES,
    Groups,
    gamma_or_mean,
    needs_draw,
    needs_marginals,
)
from pymc_sparsemix.numerics.jit import kernel
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.special import take_log_gammas, take_logs
from pymc_sparsemix.numerics.structs import Random, Struct
from pymc_sparsemix.sampler.workspace import Workspace

if TYPE_CHECKING:
    from pymc_sparsemix.families.independent.categorical import Categorical

_MOST_INDICATORS = 4  # of a column, for a start. Further levels share them.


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


class Dirichlet(Conjugate):
    """The parameters are the probabilities of all levels."""

    kernels = _integrate, _draw, _express

    def __init__(self, space: Workspace, family: "Categorical") -> None:
        self.density = density = family.density
        shapes, L = family.shapes, len(density.owners)
        normalisers = density.by_column(NUMPY.gammaln(shapes))
        normalisers -= NUMPY.gammaln(density.by_column(shapes))
        ends = np.append(density.starts, L).astype(np.uint64)
        prior = Prior(ends=ends, shapes=shapes, normalisers=normalisers)
        room = N_TIES * (L + density.r)
        super().__init__(
            space, family, prior, n_numbers=0, n_indicators=L, n_parameters=L, room=room
        )
        self.views["probabilities"] = self.groups.parameters[: self.K]

    def set_rows(self, rows: Floats) -> None:
        self.density.encode(rows, self.cells.codes)

    def standardised(self, rows: Floats) -> Any:
        density = self.density
        widths = np.minimum(density.sizes, _MOST_INDICATORS)
        places = (widths.cumsum() - widths)[density.owners] + density.codes % _MOST_INDICATORS
        places = np.append(places, widths.sum()).astype(np.uint32)  # Gaps go to a spare one.
        indicators = np.zeros((len(rows), widths.sum() + 1), np.int8)
        np.put_along_axis(indicators, places[self.cells.codes], 1, axis=1)
        return indicators[:, :-1]
