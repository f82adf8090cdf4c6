"""Split and merge components by their parameters and weights, with all allocations summed out.

Where each unit says little about its class, no division of the units is likely enough for the usual
split or merge. Here a heavy component shares its weight with a light one, and the two part about
their weighted mean, as in Richardson and Green (1997). The light one's parameters are all but a
draw from their prior, and give the direction: the pair ends up a random fraction of that way apart.
A merge undoes this. So no fit is needed, and an attempt costs two passes through the terms.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from pymc_sparsemix.coupling.outcomes.sums import log_mixture
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.sampler.allocations import live_components

if TYPE_CHECKING:
    from pymc_sparsemix.coupling.outcomes.block import OutcomeBlock

_THRESHOLDS = 0.002, 0.05  # between light and heavy; each series draws its own between these
_LEAST_FRACTION = 0.05
_ENTRIES_PER_SERIES, _UNITS_PER_ATTEMPT = 30_000, 40
_MUCH_OVERLAP = 0.1


class Budding:
    """A series of attempts, after which the allocations must be drawn."""

    def __init__(self, block: "OutcomeBlock") -> None:
        self.block, self.space, self.rng = block, block.space, block.space.random.rng
        self.logs, known = self.space.weights.shared.logs, self.space.partition.known
        self.least = np.logaddexp.reduce(self.logs) + self.rng.uniform(*np.log(_THRESHOLDS))
        self.offsets = np.where((known >= 0) & (known != np.arange(block.K)[:, None]), -np.inf, 0)
        self.prior = self.space.weights.prior_of_shares
        self.rate = float(self.prior(np.array([0.0, -700]))[1][1])  # the slope of the prior's tail
        live = live_components(self.space)
        self.scores = np.full((block.K, block.n), -np.inf)
        self.scores[live], priors = self._evaluate(live, block.matrix)
        self.density = log_mixture(self.scores, self.offsets, self.logs) + priors

    def _evaluate(self, components: Integers, matrix: Floats) -> tuple[Floats, float]:
        block = self.block
        totals = block.scorer.table(components, block.with_matrix(matrix))
        return totals[:, : block.n], totals[0, block.n :].sum()

    def attempt(self) -> None:
        """Propose a split or a merge, each as often as the other."""
        rng, logs, K = self.rng, self.logs, self.block.K
        order, is_heavy = rng.permutation(K).tolist(), (logs > self.least).tolist()
        heavy, light = [k for k in order if is_heavy[k]], [k for k in order if not is_heavy[k]]
        splitting = rng.random() < 0.5
        pair = np.array(heavy[:1] + (light[:1] if splitting else heavy[1:2]))
        log_mass = np.logaddexp.reduce(logs[pair])
        if len(pair) < 2 or log_mass <= self.least + math.log(2):
            return

        # The second's log odds are uniform within a bound when split, and exponential below it.
        bound = math.log(math.expm1(log_mass - self.least))
        prior, rate = self.prior, self.rate
        present = logs[pair[1]] - logs[pair[0]]
        apart = rng.uniform(-bound, bound) if splitting else present
        together = present if splitting else -bound - rng.exponential() / rate
        of_split, of_merged = _log_shares(apart), _log_shares(together)
        n_merged = len(heavy) - (not splitting)
        fraction = _LEAST_FRACTION ** rng.random(self.block.matrix.shape[1])
        split_over_merged = (
            prior(of_split)[0]
            - prior(of_merged)[0]
            + math.log(rate * 2 * bound * (K - n_merged) / (n_merged + 1))
            + rate * (together + bound)
            + np.log(fraction).sum()
        )

        matrix, new_logs, shares = self.block.matrix.copy(), logs.copy(), np.exp(of_split)
        first, gap = matrix[pair[0]], matrix[pair[1]] - matrix[pair[0]]
        if splitting:
            matrix[pair[1]] = first + shares[0] * fraction * gap
            matrix[pair[0]] = first - shares[1] * fraction * gap
        else:
            matrix[pair[0]] = mean = first + shares[1] * gap
            matrix[pair[1]] = mean + gap / fraction
        new_logs[pair] = log_mass + (of_split if splitting else of_merged)
        scores = self.scores.copy()
        scores[pair], priors = self._evaluate(pair, matrix)
        density = log_mixture(scores, self.offsets, new_logs) + priors
        ratio = density - self.density + (split_over_merged if splitting else -split_over_merged)
        if -rng.exponential() < ratio:
            self.block.matrix[...], logs[...] = matrix, new_logs
            self.scores, self.density = scores, density


def _log_shares(log_odds: float) -> Floats:
    return -np.logaddexp(0, [log_odds, -log_odds])


@np.errstate(all="ignore")  # A proposal far out has no density, and is rejected.
def bud(block: "OutcomeBlock") -> None:
    """Make as many attempts as the terms can afford, or fewer if the clusters lie apart."""
    most = min(_ENTRIES_PER_SERIES / block.terms.cost, 1 + block.n / _UNITS_PER_ATTEMPT)
    mean = block.effort * most * min(1, block.overlap[0] / _MUCH_OVERLAP) ** 2
    if n_attempts := int(mean + block.space.random.rng.random()):
        series = Budding(block)
        for _ in range(n_attempts):
            series.attempt()
