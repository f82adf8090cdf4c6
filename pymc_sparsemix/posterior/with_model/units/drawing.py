"""Draw new units' allocations and own variables, given their data and a draw of the parameters.

The allocation comes first, with the own variables integrated out. Where the terms are quadratic in
those, they are then normal. Otherwise each unit runs an independence sampler about its Laplace fit.
"""

import math
from typing import Any

import numpy as np
from numpy.random import Generator

from pymc_sparsemix.coupling.reader import Reader
from pymc_sparsemix.numerics.categories import draw_categories
from pymc_sparsemix.numerics.variates import spaced
from pymc_sparsemix.posterior.reading.trace import Array, Indices
from pymc_sparsemix.posterior.with_model.units.anatomy import Points
from pymc_sparsemix.posterior.with_model.units.integrals import log_sum
from pymc_sparsemix.posterior.with_model.units.newcomers import Newcomers
from pymc_sparsemix.posterior.with_model.units.rules import heavy_tailed
from pymc_sparsemix.support.checks import quoted

_TRIAL_DRAWS, _TRIAL_PROPOSALS = 5, 1000
_LEAST_RATE = 0.005  # A lower one cannot be told from so many proposals.
_REMEMBERED = 1e-3  # the chance that a unit's chain has not forgotten its start


class UnitDraws:
    """Called with one of the ``draws``, gives values of the variables that have the ``names``."""

    def __init__(self, units: Newcomers, draws: Indices, rng: Generator) -> None:
        self.units, self.rng, anatomy = units, rng, units.anatomy
        self.names = [anatomy.allocations.name, *(rv.name for rv in anatomy.own)]
        units.prepare(draws)
        if not anatomy.own:
            return
        self.scorer, terms = units.integrals.scorer, units.integrals.terms
        self.effects, self.shape = terms.effects, self.scorer.fit.modes.shape
        own = anatomy.model.replace_rvs_by_values(anatomy.own)
        self.untransform = Reader(anatomy.model, own, {"mode": "FAST_COMPILE"})
        self.points = Points(anatomy, {*self.untransform.names} - {terms.key, *self.effects.places})
        if not units.integrals.is_exact:
            self.steps = self._count_steps(draws[spaced(len(draws), _TRIAL_DRAWS)])

    def __call__(self, draw: int) -> dict[str, Any]:
        """Draw all units once."""
        allocations = self._allocate(draw)
        found = {self.names[0]: allocations}
        if not self.units.anatomy.own:
            return found
        self.scorer.under(allocations)
        noise = self.rng.normal(size=self.shape) if self.units.integrals.is_exact else self._chain()
        point = self.points(draw) | found | self.effects.views(self.scorer.effects_at(noise))
        return found | dict(zip(self.names[1:], self.untransform(point), strict=True))

    def _allocate(self, draw: int) -> Indices:
        scores = self.units.scores(draw)
        totals = log_sum(scores)
        self.units.refuse(totals == -np.inf, "under some draws")
        return draw_categories(np.exp(scores - totals), self.rng).astype(np.int64)

    def _propose(self) -> tuple[Array, Array]:
        """Give a noise (q, N), and each unit's log density there less that of the proposal."""
        noise, log_weights = heavy_tailed(self.shape, self.rng)
        return noise, self.scorer.at_noises(noise[None])[0, : self.units.n] + log_weights

    def _count_steps(self, trials: Indices) -> int:
        """With each step, a chain forgets its start at the rate of mean over greatest weight."""
        rate = 1.0
        for draw in trials:
            self.scorer.under(self._allocate(draw))
            total, greatest = np.full((2, self.units.n), -np.inf)
            for _ in range(_TRIAL_PROPOSALS):
                logs = self._propose()[1]
                total, greatest = np.logaddexp(total, logs), np.maximum(greatest, logs)
            rate = min(rate, np.exp(total - greatest).min() / _TRIAL_PROPOSALS)
        if rate < _LEAST_RATE:
            raise ValueError(
                f"{quoted(self.names[1:])} are too far from normal, given some units' data, to be "
                "drawn reliably. Sample the model on the cohort and the new units together."
            )
        return math.ceil(-math.log(_REMEMBERED) / rate)

    def _chain(self) -> Array:
        noise, present = np.zeros(self.shape), np.full(self.units.n, -np.inf)
        for _ in range(self.steps):
            proposal, logs = self._propose()
            accepted = logs + self.rng.exponential(size=self.units.n) > present
            noise[:, accepted], present[accepted] = proposal[:, accepted], logs[accepted]
        return noise
