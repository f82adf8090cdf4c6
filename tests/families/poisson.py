"""A family that the package knows nothing of: counts, with a gamma prior on each rate."""

from typing import ClassVar

import numpy as np
import pymc as pm
from scipy import special, stats

from pymc_sparsemix.families.registry import KINDS, registered
from pymc_sparsemix.model.density import Density
from pymc_sparsemix.model.family import Family
from pymc_sparsemix.model.scalars import Gamma
from pymc_sparsemix.sampler.block import Block, Searching, Splitting, Stage


class PoissonDensity(Density):
    key = kind = "poisson"
    axes: ClassVar = {"poisson_rates": 1}

    def graph(self, rows, parameters, missing):
        law = pm.Poisson.dist(parameters["poisson_rates"])
        return pm.logp(law, rows[:, None].astype("int64")).sum(axis=-1)

    def scorer(self, rows, as_recorded):
        def add(parameters, table):
            each = stats.poisson.logpmf(rows, parameters["poisson_rates"][:, None])
            table[:, : len(rows)] += each.sum(axis=-1)

        return add

    def draw(self, allocations, parameters, rng):
        return rng.poisson(parameters["poisson_rates"][allocations])

    def moments(self, parameters):
        rates = parameters["poisson_rates"]
        return rates, rates[..., None] * np.eye(self.r)


@registered(KINDS, "poisson")
class Poisson(Family):
    def __init__(self, columns, table):
        self.density = PoissonDensity(columns, about={})
        self.typical_row = table.values.mean(axis=0)
        self.shape, self.rate = 1.5, 1.5 / self.typical_row

    def declare(self, parts):
        size, dims = (
            (parts.K, self.density.r),
            (parts.component_dim, parts.feature_dim(self.density)),
        )
        log = pm.distributions.transforms.log
        parts.add(
            Gamma, "poisson_rates", self.shape, self.rate, size=size, dims=dims, transform=log
        )

    def block(self, space):
        return PoissonBlock(space, self)


class PoissonBlock(Block):
    def __init__(self, space, family):
        super().__init__(space, family.density.columns)
        self.shape, self.rate = family.shape, family.rate
        self.log_rates = np.zeros((space.mixture.K, family.density.r))
        self.views = {"poisson_rates": self.log_rates}  # as logs, like PyMC's point

    def members(self, k):
        return np.flatnonzero(self.space.allocations == k)

    def conditional(self, rows):
        """The shape and the rate of the gamma posterior, given these rows."""
        return self.shape + self.rows[rows].sum(axis=0), self.rate + len(rows)

    def parameters(self):
        def draw():
            for k in range(len(self.log_rates)):
                shape, rate = self.conditional(self.members(k))
                self.log_rates[k] = np.log(self.space.random.rng.gamma(shape) / rate)

        return [Stage(draw, ("poisson_rates",))]

    def add_scores(self, components, scores):
        logs = self.log_rates[components]
        scores[:, : len(self.rows)] += logs @ self.rows.T - np.exp(logs).sum(axis=1)[:, None]

    def log_marginal(self, rows):
        """The log density of these rows in one component, with its rates integrated out."""
        shape, rate = self.conditional(rows)
        prior = self.shape * np.log(self.rate) - special.gammaln(self.shape)
        return np.sum(prior + special.gammaln(shape) - shape * np.log(rate))

    def splitting(self):
        return PoissonSplitting(self)

    def searching(self):
        return PoissonSearching(self)


class PoissonSplitting(Splitting):
    def gain(self, first, second):
        marginal = self.block.log_marginal
        return marginal(first) + marginal(second) - marginal(np.r_[first, second])

    def log_odds(self, members):
        first, second = (np.divide(*self.block.conditional([anchor])) for anchor in members[:2])
        return self.block.rows[members] @ np.log(second / first) - np.sum(second - first)


class PoissonSearching(Searching):
    def log_evidence(self):
        filled = np.flatnonzero(self.space.counts)
        return sum(self.block.log_marginal(self.block.members(k)) for k in filled)

    def merge_gains(self, first, second):
        gain, members = self.block.splitting().gain, self.block.members
        return np.array([-gain(members(a), members(b)) for a, b in zip(first, second, strict=True)])
