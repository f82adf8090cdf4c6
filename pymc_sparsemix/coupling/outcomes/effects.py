"""The units' own variables in the sampler, where they are held as their noise; see `laplace`."""

from typing import Any

import numpy as np
from numpy.random import Generator

from pymc_sparsemix.coupling.scores import Scorer
from pymc_sparsemix.numerics.linalg import Floats, Integers

_LEAST_RATE = 0.05  # at which the anchors follow the effects in warm-up
_EAGER, _PERIOD = 200, 4  # They follow in each of the first steps, and then once in a period.


class Effects:
    """Turns the ``values`` (N, q) that PyMC holds into the scorer's noise, and back."""

    def __init__(self, scorer: Scorer) -> None:
        self.scorer, self.fit = scorer, scorer.fit
        self.values, self.age = np.zeros(scorer.effects.shape), np.zeros(1, int)

    @property
    def tuned(self) -> dict[str, Any]:
        """What warm-up adapts."""
        return {"anchors": self.fit.anchors, "scales": self.fit.scales, "age": self.age}

    def load(self, allocations: Integers, parameters: Floats, tuning: bool) -> None:
        """Find the noise of the values."""
        fit = self.fit
        if not fit.rounds:
            self.scorer.effects[...] = self.values
            return
        if not self.age[0]:
            fit.anchors[...] = self.values
            fit.scales[...] = np.where(self.values.any(axis=0), np.abs(self.values).mean(axis=0), 1)
        if not self.age[0] or (tuning and (self.age[0] < _EAGER or self.age[0] % _PERIOD == 0)):
            self.scorer.totals(allocations, parameters)
            rate = max(_LEAST_RATE, min(1, 20 / (self.age[0] + 1)))
            fit.anchors[...] += rate * ((self.values if self.age[0] else fit.modes) - fit.anchors)
            fit.scales[...] = np.median(fit.roots.diagonal(0, 1, 2), axis=0)
        self.age[0] += tuning or not self.age[0]
        self.scorer.totals(allocations, parameters)
        fit.noise[...] = self.scorer.noise_of(self.values)

    def store(self, allocations: Integers, parameters: Floats) -> None:
        """Find the values of the noise."""
        if self.fit.rounds:
            self.scorer.totals(allocations, parameters)
            self.values[...] = self.scorer.effects

    @np.errstate(invalid="ignore")  # A unit may have no density before or after.
    def draw(self, allocations: Integers, parameters: Floats, rng: Generator) -> None:
        """Offer each unit new noise, and then a step from its present one, for the tails."""
        noise, (n, q) = self.fit.noise, self.values.shape
        present = self.scorer.totals(allocations, parameters)[:n]
        for walks in (False,) if self.scorer.terms.has_normal_effects else (False, True):
            moved, log_prior_ratio = rng.standard_normal((n, q)), np.zeros(n)
            if walks:
                moved = noise + moved * 3 * 0.05 ** rng.random((n, 1)) / np.sqrt(q)
                log_prior_ratio = (np.square(noise) - np.square(moved)).sum(axis=1) / 2
            scores = self.scorer.at_noises(moved[None])[0, :n]
            accepted = -rng.exponential(size=n) < scores - present + log_prior_ratio
            noise[accepted], present[accepted] = moved[accepted], scores[accepted]
