"""Count columns in the sampler: two beta priors, given the extra zeros and the dispersions.

The statistics are the count, and whether it is an extra zero, another zero, or positive. Which
zeros are extra is drawn for one sweep. Both kinds score alike, so step 2 does without that.
"""

import math

import numpy as np
from numpy.random import Generator

from pymc_sparsemix.families.independent.block import IndependentBlock
from pymc_sparsemix.families.independent.cells import Cells
from pymc_sparsemix.families.independent.family import Independent
from pymc_sparsemix.families.independent.groups import (
    N_TIES,
    Groups,
    needs_draw,
    needs_marginals,
    without_tie,
)
from pymc_sparsemix.families.independent.tallies import tally
from pymc_sparsemix.numerics.jit import inlined, kernel, leaf
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.program import Call
from pymc_sparsemix.numerics.special import take_log_gammas
from pymc_sparsemix.numerics.structs import Random, Struct, room
from pymc_sparsemix.numerics.variates import log_gamma_variate, log_uniform
from pymc_sparsemix.sampler.block import Stage
from pymc_sparsemix.sampler.partition import Partition
from pymc_sparsemix.sampler.workspace import Workspace

DISPERSION = 2.0, 2.5  # the mean and deviation of its logarithm, under the prior
LOG_ODDS = -600.0, 35.0  # as far as doubles can tell a share from 0 and 1


class Prior(Struct):
    """Zeros ~ Beta(a, b), and rate / dispersion ~ BetaPrime(c, weight × dispersion + 1)."""

    shapes: Floats  # (4, tie, r): a, b, c and the weight
    dispersion: Floats = room("r", fill=1)


class Zeros(Struct):
    """Where the cells that hold 0 are."""

    n: Integers = room(1)
    places: Integers  # (2, N r), whose first n are their rows and their columns


class Walk(Struct):
    """The random walk on the log dispersions."""

    # Σ log Γ(y + dispersion) / Γ(dispersion) has a term for each distinct count y of a column.
    n_terms: Integers = room(1)
    values: Floats = room("most")  # the counts
    times: Floats = room("most")  # how often each occurs; for 0, minus how often the others do
    owners: Integers = room("most")  # their columns
    before: Floats = room("r")  # the dispersions
    joint: Floats = room("tie", "r")  # under those
    densities: Floats = room(2, "r")  # of each column, before and after the step


@inlined
def _update(
    shapes: Floats, dispersion: Floats, tie: int, sums: Floats, g: int, j: int
) -> tuple[float, float, float, float]:
    """Give the shapes of both conditionals. A negative g stands for no rows."""
    r, total, extra, others = len(dispersion), 0.0, 0.0, 0.0
    if g >= 0:
        total, extra, others = sums[g, j], sums[g, r + j], sums[g, 2 * r + j] + sums[g, 3 * r + j]
    a, b, c = shapes[0, tie, j] + extra, shapes[1, tie, j] + others, shapes[2, tie, j] + total
    return a, b, c, (shapes[3, tie, j] + others) * dispersion[j] + 1


@leaf
def _log_betas(
    shapes: Floats, dispersion: Floats, sums: Floats, g: int, bench: Floats, out: Floats
) -> None:
    """Compute log B(a, b) + log B(c, d), for each tie and column."""
    r = len(dispersion)
    for tie in range(N_TIES):
        for j in range(r):
            (a, b, c, d), at = _update(shapes, dispersion, tie, sums, g, j), 6 * (tie * r + j)
            for term, shape in enumerate((a, b, c, d, a + b, c + d)):
                bench[0, np.uint64(at + term)] = shape
    take_log_gammas(bench, 6 * N_TIES * r)
    for tie in range(N_TIES):
        for j in range(r):
            total, at = 0.0, 6 * (tie * r + j)
            for term in range(6):
                total += bench[1, np.uint64(at + term)] * (1.0 if term < 4 else -1.0)
            out[tie, j] = total


@kernel
def _integrate(groups: Groups, prior: Prior) -> None:
    sums, marginals, bench, stale = groups.sums, groups.marginals, groups.bench, groups.stale
    shapes, dispersion, counts = prior.shapes, prior.dispersion, groups.counts
    of_prior, has_prior = np.empty((N_TIES, len(dispersion))), False
    for g in range(len(sums)):
        if not needs_marginals(stale, counts, g):
            continue
        if not has_prior:
            _log_betas(shapes, dispersion, sums, -1, bench, of_prior)
            has_prior = True
        _log_betas(shapes, dispersion, sums, g, bench, marginals[g])
        for tie in range(N_TIES):
            for j in range(len(dispersion)):
                marginals[g, tie, j] -= of_prior[tie, j]


@leaf
def _odds(rng: Generator, a: float, b: float, at_random: bool) -> float:
    """Draw the odds of a Beta(a, b) variate, or give those of its mean."""
    if not at_random:
        return a / b
    log_odds = log_gamma_variate(rng, a) - log_gamma_variate(rng, b)
    return math.exp(min(max(log_odds, LOG_ODDS[0]), LOG_ODDS[1]))


@kernel
def _draw(random: Random, groups: Groups, prior: Prior) -> None:
    rng, sums, parameters, ties = random.rng, groups.sums, groups.parameters, groups.ties
    shapes, dispersion, due, wanted = prior.shapes, prior.dispersion, groups.due, groups.wanted
    K, r = len(groups.counts), len(ties)
    for g in range(len(sums)):
        if not needs_draw(due, wanted, g):
            continue
        for j in range(r):
            a, b, c, d = _update(shapes, dispersion, ties[j], sums, g, j)
            odds = _odds(rng, a, b, g < K)
            parameters[g, j] = odds / (1 + odds)
            parameters[g, r + j] = dispersion[j] * _odds(rng, c, d, g < K)


@kernel
def _express(groups: Groups, prior: Prior) -> None:
    parameters, coefficients, wanted = groups.parameters, groups.coefficients, groups.wanted
    dispersion, r = prior.dispersion, len(prior.dispersion)
    for g in range(len(wanted)):
        if not wanted[g]:
            continue
        for j in range(r):
            zeros, odds = parameters[g, j], parameters[g, r + j] / dispersion[j]
            widening = math.log1p(odds)
            some = math.log1p(-zeros) - dispersion[j] * widening
            none = math.log(zeros + math.exp(some))
            coefficients[g, j], coefficients[g, 3 * r + j] = math.log(odds) - widening, some
            coefficients[g, r + j], coefficients[g, 2 * r + j] = none, none


@kernel
def _draw_zeros(
    random: Random, cells: Cells, zeros: Zeros, groups: Groups, prior: Prior, partition: Partition
) -> None:
    """Draw which zeros are extra, and count them anew."""
    rng, codes, allocations, counts = random.rng, cells.codes, partition.allocations, groups.counts
    sums, parameters, dispersion = groups.sums, groups.parameters, prior.dispersion
    r = len(dispersion)
    chances = np.empty((len(counts), r))
    for k in range(len(counts)):
        for j in range(r if counts[k] else 0):
            extra, odds = parameters[k, j], parameters[k, r + j] / dispersion[j]
            plain = (1 - extra) * math.exp(-dispersion[j] * math.log1p(odds))
            chances[k, j], sums[k, r + j], sums[k, 2 * r + j] = extra / (extra + plain), 0.0, 0.0
    places = zeros.places
    for m in range(zeros.n[0]):
        i, j = places[0, m], places[1, m]
        home = np.uint64(allocations[i])
        codes[i, j] = r + j + r * (rng.random() >= chances[home, j])
        sums[home, codes[i, j]] += 1.0
    groups.stale[: len(groups.counts)].fill(True)


@kernel
def _weigh_dispersions(groups: Groups, prior: Prior, walk: Walk, line: int) -> None:
    """Compute each column's log density of its log dispersion and its cells, from the ``joint``."""
    values, times, owners, densities = walk.values, walk.times, walk.owners, walk.densities
    dispersion, bench, joint = prior.dispersion, groups.bench, groups.joint
    for j in range(len(dispersion)):
        standard = (math.log(dispersion[j]) - DISPERSION[0]) / DISPERSION[1]
        densities[line, j] = without_tie(joint, j) - standard * standard / 2
    for start in range(0, walk.n_terms[0], bench.shape[1]):
        n = min(bench.shape[1], walk.n_terms[0] - start)
        for m in range(n):
            bench[0, m] = values[start + m] + dispersion[owners[start + m]]
        take_log_gammas(bench, n)
        for m in range(n):
            densities[line, owners[start + m]] += times[start + m] * bench[1, m]


@kernel
def _step(random: Random, groups: Groups, prior: Prior, walk: Walk, partition: Partition) -> None:
    """Propose steps of random scales, down to what so many rows can tell apart."""
    rng, dispersion, joint = random.rng, prior.dispersion, groups.joint
    before, kept = walk.before, walk.joint
    log_range = math.log(1 + partition.n_rows / 4) / 2
    for j in range(len(dispersion)):
        before[j] = dispersion[j]
        dispersion[j] *= math.exp(2 * math.exp(-log_range * rng.random()) * rng.standard_normal())
        for tie in range(N_TIES):
            kept[tie, j] = joint[tie, j]
    groups.stale[: len(groups.counts)].fill(True)


@kernel
def _accept(random: Random, groups: Groups, prior: Prior, walk: Walk) -> None:
    rng, dispersion, joint = random.rng, prior.dispersion, groups.joint
    before, kept = walk.before, walk.joint
    densities = walk.densities
    for j in range(len(dispersion)):
        if not log_uniform(rng) < densities[1, j] - densities[0, j]:
            dispersion[j] = before[j]
            for tie in range(N_TIES):
                joint[tie, j] = kept[tie, j]
    groups.stale[: len(groups.counts)].fill(True)


class Betas(IndependentBlock):
    """Each component has its share of extra zeros and its rate. Whole columns have a ``rate``."""

    kernels, names = (_integrate, _draw, _express), ("zeros", "rates")

    def __init__(self, space: Workspace, family: Independent, shapes: Floats, rate: Floats) -> None:
        self.rate, r = rate, len(rate)
        prior = Prior(shapes=shapes, r=r)
        most = (space.n_rows + 1) * r  # Room that is never touched takes no memory.
        self.zeros = Zeros(places=np.zeros((2, most), np.uint32))
        self.walk = Walk(most=most, tie=N_TIES, r=r)
        on_bench, common = 6 * N_TIES * r, {"dispersion": prior.dispersion}
        super().__init__(
            space, family, prior, n_numbers=r, n_indicators=3 * r, on_bench=on_bench, **common
        )
        self.views["zeros"].fill(0.5)

    def fill_cells(self, rows: Floats) -> Floats:
        r, gaps = self.r, np.isnan(rows)
        self.cells.numbers[...] = np.where(gaps, 0, rows)
        self.cells.codes[...] = np.where(gaps, self.gap, (2 + (rows > 0)) * r + np.arange(r))
        n = self.zeros.n[0] = int(np.count_nonzero(rows == 0))
        self.zeros.places[:, :n] = np.nonzero(rows == 0)
        walk, tallies = self.walk, tally(rows)
        n = walk.n_terms[0] = len(tallies.values)
        walk.values[:n], walk.times[:n], walk.owners[:n], _ = tallies
        walk.times[tallies.starts] = -tallies.by_column(np.sign(tallies.values))
        return np.asarray(np.log1p(np.where(gaps, self.rate, rows)))

    def augment(self) -> list[Stage]:
        """Draw which zeros are extra, which makes the priors conjugate."""
        return [Stage(self.bind(_draw_zeros, self.zeros))]

    def _weigh(self, line: int) -> Call:
        return self.bind(_weigh_dispersions, self.walk, line)

    def move_common(self) -> list[Call]:
        step, accept = self.bind(_step, self.walk), self.bind(_accept, self.walk)
        return [self._weigh(0), step, *self.join(), self._weigh(1), accept]

    def log_evidence(self) -> float:
        """Undo the choice of extra zeros by the probability at which it was drawn."""
        self._weigh(0)()
        filled = np.flatnonzero(self.space.counts)
        zeros, dispersion = self.views["zeros"][filled], self.views["dispersion"]
        odds = self.views["rates"][filled] / dispersion
        log_plain = np.log1p(-zeros) - dispersion * np.log1p(odds)
        log_any = np.logaddexp(np.log(zeros), log_plain)
        extra, plain = np.split(self.groups.sums[filled, self.r : 3 * self.r], 2, axis=1)
        drawn_at = extra * (np.log(zeros) - log_any) + plain * (log_plain - log_any)
        return float(self.walk.densities[0].sum() - drawn_at.sum())
