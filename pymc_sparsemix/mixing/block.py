"""The sparse weights in the sampler."""

import math
from typing import Any

import numpy as np
import scipy

from pymc_sparsemix.mixing import conditionals, filling
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.program import Call, bind
from pymc_sparsemix.numerics.variates import log_gamma_variates
from pymc_sparsemix.sampler.block import Searching, Splitting, Stage, Weights
from pymc_sparsemix.sampler.partition import Scores
from pymc_sparsemix.sampler.permutation import following
from pymc_sparsemix.sampler.workspace import Workspace


class SparseWeights(Weights):
    """One chain's weights and e0, whose hyperprior has the shape ``a``.

    If it ``keeps_filled``, the prior is conditioned on partitions that leave no component empty.
    """

    def __init__(self, space: Workspace, a: float, keeps_filled: bool) -> None:
        super().__init__(space)
        self.keeps_filled = keeps_filled
        self.shared = conditionals.new_weights(space, float(a), filling.REWARD * keeps_filled)
        self.views = {"weights": self.shared.logs, "e0": self.shared.log_e0.reshape(())}
        self.tuned = {"walk": self.shared.walk}

    @property
    def e0(self) -> float:
        """The Dirichlet parameter."""
        return math.exp(self.shared.log_e0[0])

    def add_scores(self, components: Integers, scores: Floats) -> None:
        scores[:, : self.space.n_rows] += self.shared.logs[components, None]

    def load(self) -> list[Call]:
        role = self.space.role
        return [self._refuse_shares] if "weights" in role.names.keys() - role.owned else []

    def _refuse_shares(self) -> None:
        if (
            self.shared.logs.min() >= 0
            and len(self.shared.logs) > 1
            and np.isclose(self.shared.logs.sum(), 1)
        ):
            raise ValueError(
                "Another step has put weights into PyMC's point, which holds their logarithms. "
                "Write that step with `smx.OwnStep`, which converts them."
            )

    def parameters(self) -> list[Stage]:
        draw = bind(conditionals.draw_weights, self.space.random, self.shared, self.space.partition)
        return [Stage(draw, ("weights",), self._renew_in_part)]

    def hyperparameters(self) -> list[Stage]:
        return [Stage(bind(conditionals.draw_e0, self.space.random, self.shared), ("e0",))]

    def scoring(self, scores: Scores) -> list[Call]:
        return [bind(conditionals.begin_scores, self.shared, self.space.partition, scores)]

    def guard(self, draw: Call) -> Call:
        return filling.guarded(self.space, draw) if self.keeps_filled else draw

    def permute(self) -> list[Call]:
        return following(self.space, self.shared.logs)

    def splitting(self) -> Splitting:
        return _Splitting(self)

    def searching(self) -> Searching:
        return _Searching(self)

    def _renew_in_part(self, corrected: Any) -> None:
        """Renew a share of each gamma variate behind the Dirichlet conditional in turn."""
        rng, shapes = self.space.random.rng, self.e0 + self.space.counts
        new = np.sqrt(corrected.share_to_renew(len(shapes))) * (1 - 1e-9)
        kept, lost, added = (
            log_gamma_variates(rng, shapes * share) for share in (1 - new, new, new)
        )
        logs = (
            corrected.value
            - np.logaddexp.reduce(corrected.value)
            + log_gamma_variates(rng, shapes.sum())
        )
        renewed = np.logaddexp(logs + kept - np.logaddexp(kept, lost), added)
        for k in range(len(logs)):
            proposal = logs.copy()
            proposal[k] = renewed[k]
            if corrected.offer(proposal - np.logaddexp.reduce(proposal)):
                logs = proposal


class _Splitting(Splitting):
    """The weights are integrated out."""

    collapsed = frozenset({"weights"})

    def weigh(self) -> list[Call]:
        return [bind(conditionals.weigh_sizes, self.space.move, self.block.shared)]

    def redraw(self) -> list[Stage]:
        space = self.space
        walk = bind(
            conditionals.draw_e0_collapsed, space.random, self.block.shared, space.partition
        )
        return [Stage(walk, ("e0",)), *self.block.parameters()]


class _Searching(Searching):
    def _of_sizes(self, sizes: Integers) -> Floats:
        return np.asarray(scipy.special.gammaln(sizes + self.block.e0) - math.lgamma(self.block.e0))

    def log_evidence(self) -> float:
        counts, reward = self.space.counts, self.block.shared.reward
        n_empty = int(np.sum(counts == 0))
        return float(self._of_sizes(counts).sum() - math.lgamma(n_empty + 1) - reward * n_empty)

    def merge_gains(self, first: Integers, second: Integers) -> Floats:
        a, b = self.space.counts[first], self.space.counts[second]
        return self._of_sizes(a + b) - self._of_sizes(a) - self._of_sizes(b)

    def price_of_cluster(self) -> float:
        return max(0.0, -float(self.block.views["e0"]))
