"""Split or merge with the latent rows integrated out against their messages, and carried along.

The first component keeps its precision, and a new one is drawn from its prior. The means are
drawn from their conditionals, so the ratio is one of evidences, times the rows' residuals.
"""

from typing import TYPE_CHECKING

import numpy as np

from pymc_sparsemix.coupling.latent import messages
from pymc_sparsemix.coupling.latent.rows import Clusters
from pymc_sparsemix.families.gaussian.distributions import draw_wishart
from pymc_sparsemix.families.gaussian.scores import take_roots
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.program import Call
from pymc_sparsemix.sampler.block import Splitting
from pymc_sparsemix.sampler.move import proposed_allocations

if TYPE_CHECKING:
    from pymc_sparsemix.coupling.latent.block import LatentBlock

_LAUNCH_ROUNDS = 2


class CollapsedSplitting(Splitting):
    """Takes the place of a `LatentSplitting` in a series of proposals."""

    block: "LatentBlock"

    def __init__(self, block: "LatentBlock") -> None:
        super().__init__(block)
        self.latent, self.move = block.latent, block.space.move

    def _messages(self, members: Integers) -> messages.Messages:
        return messages.Messages(*(part.take(members, axis=-1) for part in self.latent.given))

    def log_odds(self, members: Integers) -> Floats:
        """Find the members' log odds between two means, which grow out of the anchors."""
        precisions = self.block.clusters().precisions[self.move.pair[[0, 0]]]
        sides, given = np.arange(2), self._messages(members)
        for turn in range(_LAUNCH_ROUNDS + 1):
            leading = given if turn else self._messages(members[:2])
            means = self.block.absorb(leading, sides, precisions)[1]
            first, second = messages.score(given, means, precisions, np.arange(2))
            odds = second - first + np.log(sides.sum() / (len(sides) - sides.sum()))
            sides = (self.block.rng.logistic(size=len(odds)) < odds).astype(np.int64)
            sides[:2] = 0, 1
        return np.asarray(odds)

    def weigh(self) -> list[Call]:
        def add_change() -> None:
            self.move.new_over_old[0] += self._log_ratio()

        return [add_change]

    @np.errstate(all="ignore")  # A proposal far out has no density, and is rejected.
    def _log_ratio(self) -> float:
        block, pair, old = self.block, self.move.pair, self.block.clusters()
        labels = proposed_allocations(self.space)
        members = np.flatnonzero((labels == pair[0]) | (labels == pair[1]))
        means = old.means.copy()
        precisions = old.precisions.copy()
        root = block.core.hyper.scale_root
        if self.move.splitting[0]:
            precisions[pair[1]] = draw_wishart(
                block.rng, block.core.hyper.c0.reshape(()), root @ root.T, ()
            )
        given = self._messages(members)
        before, (after, centers, roots) = (
            block.absorb(given, each[members] == pair[1], precisions[pair])
            for each in (old.labels, labels)
        )
        means[pair] = centers + (roots @ block.rng.standard_normal((2, block.core.r, 1)))[..., 0]
        self.clusters = Clusters(labels, means, precisions)
        self.placed = self.latent.place(self.clusters, self.latent.noise(old))
        residuals = (self.placed.residuals - self.latent.residuals)[members].sum()
        return float(after.sum() - before[0].sum() + residuals)

    def adopt(self) -> list[Call]:
        def adopt() -> None:
            components, pair = self.block.core.components, self.move.pair
            take_roots(roots := self.clusters.precisions[pair])
            components.means[pair], components.roots[pair] = self.clusters.means[pair], roots
            self.latent.adopt(self.placed, np.isin(self.clusters.labels, pair))
            self.space.summarise()

        return [adopt]
