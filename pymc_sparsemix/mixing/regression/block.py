"""The weights by covariates and groups in the sampler: which kernel runs when."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from pymc_sparsemix.mixing.block import SparseWeights
from pymc_sparsemix.mixing.regression import exposures, groups, likelihood, slopes, split_merge
from pymc_sparsemix.mixing.regression.laplace import Fit
from pymc_sparsemix.mixing.regression.state import Coefficients, Table, new_patterns
from pymc_sparsemix.numerics.jit import compiled
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.program import Call, Program, bind_by_type, repeater
from pymc_sparsemix.numerics.variates import log_gamma_variates
from pymc_sparsemix.sampler.block import Searching, Splitting, Stage, Weights
from pymc_sparsemix.sampler.partition import Scores
from pymc_sparsemix.sampler.permutation import following
from pymc_sparsemix.sampler.workspace import Workspace
from pymc_sparsemix.support.checks import quoted

_CLIMBING_STEPS = 10
# A split or merge takes four Laplace approximations, so fewer are proposed than without covariates.
_PATTERNS_PER_SWEEP, _FEWEST_ATTEMPTS, _MOST_ATTEMPTS = 4000, 0.05, 2


class RegressionWeights(Weights):
    """One chain's parameters, for standardised ``terms`` (N, p) and numbers of ``groups`` (N,).

    It holds the ``baseline`` weights η, which bring their own e0.
    """

    least_pace = 4  # A scoring step is sometimes damped or rejected, and the allocations lag.

    def __init__(
        self, space: Workspace, baseline: SparseWeights, terms: Floats, groups: Integers, G: int
    ) -> None:
        super().__init__(space)
        self.baseline, self.terms, self.groups, self.G = baseline, terms, groups, G
        self.sizes = {"K": space.mixture.K, "p": terms.shape[1], "G": G}
        self.coefficients = own = Coefficients(logs=baseline.shared.logs, **self.sizes)
        self.keeps_filled = baseline.keeps_filled
        self.views, self.tuned = dict(baseline.views), baseline.tuned
        if terms.shape[1]:
            self.views["slopes"] = own.slopes
        if G:
            self.views |= {"group_effects": own.effects, "group_spread": own.log_spread.reshape(())}
        self.parts = tuple(part for part in self.views if part != "e0")
        self._refuse_partial_role()

    def _refuse_partial_role(self) -> None:
        role, name = self.space.role, self.space.mixture.name
        if not (role.owned.isdisjoint(self.parts) or role.plain.issuperset(self.parts)):
            raise ValueError(
                f"With covariates or groups, {quoted(f'{name}_{part}' for part in self.parts)} are "
                "updated together, so the Gibbs step must have all or none of them, and no other "
                "term may depend on them. Sample `smx.marginalize(model)` instead."
            )

    @cached_property
    def patterns(self) -> Any:
        """Made late, since the search may first `take_rows`."""
        return new_patterns(self.terms, self.groups, self.G)

    @cached_property
    def table(self) -> Any:
        """The scratch space of all kernels."""
        return Table(M=self.patterns.n, **self.sizes)

    @cached_property
    def _structs(self) -> list[Any]:
        of_chain = [self.space.random, self.space.partition, self.baseline.shared]
        own = [self.patterns, self.coefficients, self.table, exposures.Exposures(M=self.patterns.n)]
        return of_chain + own

    def bind(self, kernel: Any, *more: Any) -> Program:
        """Tie a kernel to the structs that it names, of the block's own and of ``more``."""
        return bind_by_type(kernel, *self._structs, *more)

    def steps_of_filled(self, climbs: bool = False) -> list[Call]:
        """List the updates of the filled components' parameters."""
        kernels: list[Any] = [likelihood.count_units, slopes.draw_slopes]
        if self.G:
            kernels.append(groups.draw_effects)
        return [self.bind(each, int(climbs)) for each in kernels]

    def parameters(self) -> list[Stage]:
        calls: list[Call] = [self.bind(exposures.renew_weights), *self.steps_of_filled()]
        if self.terms.shape[1] and self.patterns.n <= _PATTERNS_PER_SWEEP:
            calls.append(self.bind(slopes.draw_slopes, 0))  # Strong effects get many rejected.
        if self.G:
            calls.append(self.bind(groups.draw_spread))
        return [Stage(call, self.parts) for call in calls]

    def hyperparameters(self) -> list[Stage]:
        return self.baseline.hyperparameters()

    def add_scores(self, components: Integers, scores: Floats) -> None:
        own, logs = (self.patterns, self.coefficients, self.table), np.empty(scores.shape)
        likelihood.write_log_weights(*own, components.astype(np.int64), logs)
        scores += logs

    def scoring(self, scores: Scores) -> list[Call]:
        return [self.bind(likelihood.begin_scores, scores)]

    def work(self) -> float:
        per_pattern = (60 + 60 * self.terms.shape[1]) * (2 if self.G else 1)
        return float(super().work() + 12_000 + per_pattern * self.patterns.n + 1500 * self.G)

    def guard(self, draw: Call) -> Call:
        return self.baseline.guard(draw)

    def permute(self) -> list[Call]:
        own = self.coefficients
        return following(self.space, own.logs, own.slopes, own.effects)

    def splitting(self) -> Splitting:
        return _Splitting(self)

    def searching(self) -> Searching:
        return _Searching(self)


class _Splitting(Splitting):
    def __init__(self, block: RegressionWeights) -> None:
        super().__init__(block)
        affordable = _PATTERNS_PER_SWEEP / block.patterns.n
        self.most_attempts = float(np.clip(affordable, _FEWEST_ATTEMPTS, _MOST_ATTEMPTS))

    @property
    def collapsed(self) -> frozenset[str]:
        return frozenset(self.block.parts)

    @cached_property
    def _structs(self) -> list[Any]:
        sizes = self.block.sizes
        pair = split_merge.Pair(M=self.block.patterns.n, **sizes)
        return [self.space.move, pair, Fit(q=1 + sizes["p"], **sizes)]

    def weigh(self) -> list[Call]:
        kernels = exposures.draw_exposures, split_merge.count_sides, split_merge.weigh
        return [self.block.bind(each, *self._structs) for each in kernels]

    def adopt(self) -> list[Call]:
        return [self.block.bind(split_merge.adopt, *self._structs)]


class _Searching(Searching):
    def __init__(self, block: RegressionWeights) -> None:
        super().__init__(block)
        self.without_covariates = block.baseline.searching()

    def log_evidence(self) -> float:
        block, partition, dirichlet = self.block, self.space.partition, self.block.baseline.shared
        own = block.patterns, block.coefficients, block.table
        block.bind(likelihood.count_units)()
        evidence = compiled(slopes.log_evidence, partition, dirichlet, *own)()
        evidence += compiled(groups.log_volume, *own)() if block.G else 0.0
        n_empty = int(np.sum(self.space.counts == 0))
        return float(evidence - math.lgamma(n_empty + 1) - dirichlet.reward * n_empty)

    def merge_gains(self, first: Integers, second: Integers) -> Floats:
        return self.without_covariates.merge_gains(first, second)

    def price_of_cluster(self) -> float:
        # A slope costs about as much as by BIC.
        of_slopes = self.block.terms.shape[1] * math.log(self.space.n_rows) / 2
        return float(self.without_covariates.price_of_cluster() + of_slopes)

    def follow_partition(self, closely: bool) -> None:
        block, own = self.block, self.block.coefficients
        own.logs[...] = log_gamma_variates(
            self.space.random.rng, self.space.counts + block.baseline.e0
        )
        own.slopes[...] = own.effects[...] = own.log_spread[...] = 0
        self._climb(_CLIMBING_STEPS)

    @cached_property
    def _climb(self) -> Any:
        return repeater(self.block.steps_of_filled(climbs=True))

    def take_rows(self, other: Any, rows: Integers) -> None:
        self.block.terms, self.block.groups = other.terms[rows], other.groups[rows]
