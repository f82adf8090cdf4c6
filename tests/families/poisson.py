"""A family that the package knows nothing of: one column of counts, with a gamma prior."""

from typing import ClassVar

import numpy as np
import pymc as pm
from scipy import special, stats

from pymc_sparsemix.model.family import Density, Family
from pymc_sparsemix.model.variables import Gamma
from pymc_sparsemix.sampler import split_merge
from pymc_sparsemix.sampler.block import Block, Stage
from pymc_sparsemix.sampler.move import DIVIDING, WEIGHING


class PoissonDensity(Density):
    key = "poisson"
    axes: ClassVar = {"rates": 0}

    def graph(self, rows, parameters, missing):
        return pm.logp(pm.Poisson.dist(parameters["rates"]), rows.astype("int64"))

    def scorer(self, rows, as_recorded):
        def add(parameters, table):
            table[:, : len(rows)] += stats.poisson.logpmf(rows, parameters["rates"]).T

        return add

    def draw(self, allocations, parameters, rng):
        return rng.poisson(parameters["rates"][allocations])[:, None]

    def moments(self, parameters):
        return parameters["rates"][..., None], parameters["rates"][..., None, None]


class Poisson(Family):
    typical_row = np.ones(1)

    def __init__(self, column, shape, rate):
        self.density = PoissonDensity(slice(column, column + 1), {})
        self.shape, self.rate = shape, rate

    def declare(self, parts):
        each = {"size": (parts.K,), "dims": (parts.component_dim,)}
        log = pm.distributions.transforms.log
        parts.add(Gamma, "rates", self.shape, self.rate, transform=log, **each)

    def block(self, space):
        return PoissonBlock(space, self)


class PoissonBlock(Block):
    splits = True

    def __init__(self, space, family):
        super().__init__(space, family.density.columns)
        self.shape, self.rate = family.shape, family.rate
        self.views = {"rates": np.zeros(space.declaration.K)}  # as logs, like PyMC's point

    def totals(self):
        return np.bincount(self.space.allocations, self.rows[:, 0], len(self.space.counts))

    # The sweep

    def parameters(self):
        def draw():
            shapes, rates = self.shape + self.totals(), self.rate + self.space.counts
            self.views["rates"][...] = np.log(self.space.random.rng.gamma(shapes) / rates)

        return [Stage(draw, ("rates",))]

    def add_scores(self, components, scores):
        logs = self.views["rates"][components, None]
        scores[:, : len(self.rows)] += logs * self.rows[:, 0] - np.exp(logs)

    # Split-merge, with the rates integrated out

    def log_marginal(self, n, total):
        prior = self.shape * np.log(self.rate) - special.gammaln(self.shape)
        shape = self.shape + total
        return prior + special.gammaln(shape) - shape * np.log(self.rate + n)

    def gain_of_merging(self, n, totals):
        return self.log_marginal(n.sum(0), totals.sum(0)) - self.log_marginal(n, totals).sum(0)

    def divide(self, place):
        def divide():
            move = self.space.move
            if move.phase[0] == DIVIDING and move.divider[0] == place:
                values = self.rows[split_merge.members_of(move), 0]
                first, second = (self.shape + values[:2]) / (self.rate + 1)  # the anchors' rates
                log_odds = values * np.log(second / first) - second + first
                split_merge.divide_by_odds(self.space, log_odds)

        return divide

    def weigh(self):
        def weigh():
            move = self.space.move
            if move.phase[0] == WEIGHING and move.splitting[0]:
                members = split_merge.members_of(move)
                totals = np.bincount(move.sides[: len(members)], self.rows[members, 0])
                move.log_ratio[0] -= self.gain_of_merging(move.sizes, totals)
            elif move.phase[0] == WEIGHING:
                move.log_ratio[0] += self.gain_of_merging(move.sizes, self.totals()[move.pair])

        return [weigh]

    # The search

    def log_evidence(self):
        return self.log_marginal(self.space.counts, self.totals()).sum()

    def merge_gains(self, first, second):
        pairs = np.array([first, second])
        return self.gain_of_merging(self.space.counts[pairs], self.totals()[pairs])
