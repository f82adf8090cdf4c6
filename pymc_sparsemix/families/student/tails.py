"""Student-t tails for the Gaussian block: factors that are drawn anew in every sweep."""

import numpy as np

from pymc_sparsemix.families.gaussian import gaps, state
from pymc_sparsemix.families.gaussian.core import Core
from pymc_sparsemix.families.gaussian.tails import Tails
from pymc_sparsemix.families.student import allocations, factors
from pymc_sparsemix.families.student.density import table_of
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.program import Call, fuse
from pymc_sparsemix.sampler.block import Stage
from pymc_sparsemix.sampler.partition import count_rows


class StudentTails(Tails):
    """Adds the part ``"nu"``. Allocations and gaps are drawn without the factors."""

    has_factors = True

    def __init__(self, core: Core) -> None:
        super().__init__(core)
        shape, rate = core.family.prior.degrees
        distances = np.zeros(core.data.factors.shape)
        self.state = factors.Degrees(
            log_nu=np.zeros(1), shape=shape, rate=rate, distances=distances
        )
        self.views = {"nu": self.state.log_nu.reshape(())}

    def _parameters(self, chosen: Integers | slice) -> tuple[Floats, Floats, float]:
        own = self.core.components
        return own.means[chosen], own.roots[chosen], float(np.exp(self.views["nu"]))

    def augment(self, unround: list[Stage]) -> list[Stage]:
        core = self.core
        measure = Stage(core.by_stripes([factors.measure_stripe], self.state))
        stages = [
            measure,
            Stage(core.bind(factors.draw_nu, self.state), ("nu",)),
            Stage(core.bind(factors.draw_factors, self.state)),
        ]
        # The search reads the distances of the unrounded rows.
        return [*stages, *unround, measure] if unround else stages

    def add_scores(self, components: Integers, scores: Floats) -> None:
        scores += table_of(self.core.data, *self._parameters(components))

    def allocate_alone(self) -> Call | None:
        """Renew only the counts. The statistics wait for the next factors."""
        core = self.core
        if len(core.data.gap_rows):
            return None
        ranking = state.new_ranking(core.space.partition, core.data)
        each = core.by_stripes([allocations.allocate_stripe], self.state, ranking)
        return fuse(
            [core.bind(allocations.prepare_allocations, ranking), each, core.bind(count_rows)]
        )

    def impute(self) -> list[Call]:
        data, space = self.core.data, self.core.space

        def impute() -> None:
            labels = space.partition.allocations
            gaps.fill_gaps(space.random.rng, data, labels, *self._parameters(slice(None)))

        return [impute] if len(data.gap_rows) else []

    def log_evidence(self) -> float:
        return factors.log_without_factors(self.state, self.core.space.partition, self.core.data)
