"""The Student-t block in the sampler: the Gaussian one, after an opening that draws the factors."""

from typing import TYPE_CHECKING

import numpy as np

from pymc_sparsemix.families.gaussian import state
from pymc_sparsemix.families.gaussian.block import GaussianBlock
from pymc_sparsemix.families.latent.block import LatentBlock
from pymc_sparsemix.families.student import allocations, scores, tails
from pymc_sparsemix.families.student.density import table_of
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.program import Call, fuse
from pymc_sparsemix.sampler.block import Stage
from pymc_sparsemix.sampler.workspace import Workspace

if TYPE_CHECKING:
    from pymc_sparsemix.families.gaussian.family import Gaussian


class _WithTails(GaussianBlock):
    """Adds the part ``"nu"``. The factors last for one sweep."""

    scaled, most_single_rows = True, 0

    def __init__(self, space: Workspace, family: "Gaussian") -> None:
        super().__init__(space, family)
        (shape, rate), distances = family.prior.degrees, np.zeros(self.data.factors.shape)
        self.tails = tails.Tails(log_nu=np.zeros(1), shape=shape, rate=rate, distances=distances)
        self._structs.append(self.tails)
        self.views["nu"] = self.tails.log_nu.reshape(())

    def opening(self) -> list[Stage]:
        measure = Stage(self._striped(lambda stripe: [self.bind(tails.measure_stripe, stripe)]))
        draws = [self.stage(tails.draw_nu, "nu"), self.stage(tails.draw_factors)]
        unround = super().opening()[:-1]  # The search reads the distances afterwards.
        return [measure, *draws, *unround, *[measure] * len(unround), Stage(fuse(self.summarise()))]


class StudentBlock(_WithTails):
    """For observed rows, whose allocations and gaps are drawn without the factors."""

    def _shapes(self, chosen: Integers | slice) -> tuple[Floats, Floats, float]:
        own, nu = self.components, float(np.exp(self.views["nu"]))
        return own.means[chosen], own.roots[chosen], nu

    def add_scores(self, components: Integers, scores: Floats) -> None:
        scores += table_of(self.data, *self._shapes(components))

    def allocate_alone(self) -> Call | None:
        if len(self.data.gap_rows):
            return None
        ranking = state.new_ranking(self.space.partition, self.data)
        each = self._striped(
            lambda stripe: [self.bind(allocations.allocate_stripe, ranking, stripe)]
        )
        first, last = (
            self.bind(allocations.prepare_allocations, ranking),
            self.bind(allocations.count),
        )
        return fuse([first, each, last])

    def impute(self) -> list[Call]:
        def impute() -> None:
            rng, labels = self.space.random.rng, self.space.partition.allocations
            scores.fill_gaps(rng, self.data, labels, *self._shapes(slice(None)))

        return [impute] if len(self.data.gap_rows) else []

    def log_evidence(self) -> float:
        correction = tails.log_without_factors(self.tails, self.space.partition, self.data)
        return super().log_evidence() + correction


class LatentStudentBlock(_WithTails, LatentBlock):
    """For latent rows, which move given the factors."""

    def opening(self) -> list[Stage]:
        """Let the search see Gaussian clusters: it can integrate out rows, but not factors too."""

        def flatten() -> None:
            if self.space.searching:
                self.data.factors[...] = 1

        *draws, summarise = super().opening()
        return [*draws, Stage(flatten), summarise]
