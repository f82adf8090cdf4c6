"""The shape of a Gaussian block's components. Student-t ones offer the same methods."""

from pymc_sparsemix.families.gaussian import allocations, gaps, state, statistics
from pymc_sparsemix.families.gaussian.core import Core
from pymc_sparsemix.families.gaussian.density import add_scores
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.program import Call, fuse
from pymc_sparsemix.sampler.block import Stage


class Tails:
    """What depends on the components' tails. Given the rows' factors, all else is Gaussian."""

    has_factors: bool  # whether each row has a factor on its precision

    def __init__(self, core: Core) -> None:
        self.core = core
        self.views: dict[str, Floats] = {}

    def augment(self, unround: list[Stage]) -> list[Stage]:
        """Draw any factors, and with ``unround`` the errors of rounded cells."""
        raise NotImplementedError

    def add_scores(self, components: Integers, scores: Floats) -> None:
        """Score the rows with their factors and gaps integrated out."""
        raise NotImplementedError

    def allocate_alone(self) -> Call | None:
        """Offer to draw the allocations by tiles of rows."""
        raise NotImplementedError

    def impute(self) -> list[Call]:
        """Draw the missing cells, if there are any."""
        raise NotImplementedError

    def log_evidence(self) -> float:
        """Give what integrating out the factors adds to the search's score."""
        return 0.0


class NormalTails(Tails):
    """The paper's components."""

    has_factors = False

    def augment(self, unround: list[Stage]) -> list[Stage]:
        return unround

    def add_scores(self, components: Integers, scores: Floats) -> None:
        own = self.core.components
        add_scores(self.core.data, own.means[components], own.roots[components], scores)

    def allocate_alone(self) -> Call:
        """Summarise each stripe of rows while it is still in the processor's cache."""
        core = self.core
        ranking = state.new_ranking(core.space.partition, core.data)
        calls: list[Call] = [core.bind(allocations.prepare_allocations, ranking)]
        if len(core.data.gap_rows):
            calls += [core.bind(gaps.allocate_gap_rows), *self.impute()]
        each = core.by_stripes([allocations.allocate_stripe, statistics.summarise_stripe], ranking)
        return fuse([*calls, each, core.bind(statistics.pool_stripes)])

    def impute(self) -> list[Call]:
        return [self.core.bind(gaps.impute)] if len(self.core.data.gap_rows) else []
