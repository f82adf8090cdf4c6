"""Student-t tails for the Gaussian block: factors that are drawn anew in every sweep."""

from pymc_sparsemix.families.gaussian.core import Core, Tails
from pymc_sparsemix.families.student import factors
from pymc_sparsemix.sampler.block import Stage


class StudentTails(Tails):
    """Adds the part ``"nu"``. Allocations and gaps are drawn without the factors."""

    has_factors = True

    def __init__(self, core: Core) -> None:
        super().__init__(core)
        shape, rate = core.family.prior.degrees
        self.state = factors.Degrees(N=core.space.n_rows, shape=shape, rate=rate)
        self.views = {"nu": core.components.log_nu.reshape(())}
        self.views["nu"][...] = 0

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

    def log_evidence(self) -> float:
        core = self.core
        return factors.log_without_factors(
            self.state, core.space.partition, core.data, core.components
        )
