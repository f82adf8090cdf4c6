"""One chain's Gaussian block as its kernels see it. The block and all its parts share this."""

from typing import Any

import numpy as np

from pymc_sparsemix.families.gaussian import state, statistics
from pymc_sparsemix.families.gaussian.covariances import Covariances
from pymc_sparsemix.families.gaussian.settings import Settings
from pymc_sparsemix.numerics.lanes import padded
from pymc_sparsemix.numerics.linalg import Floats
from pymc_sparsemix.numerics.program import Call, Program, bind_by_type, striped
from pymc_sparsemix.sampler.block import Stage
from pymc_sparsemix.sampler.workspace import Workspace


class Core:
    """Holds the structs of `state`, and gives each kernel those that its signature names."""

    def __init__(
        self, space: Workspace, family: Settings, covariances: Covariances, has_factors: bool
    ) -> None:
        self.space, self.family, self.r = space, family, len(family.unit)
        self.covariances = covariances
        n, K, r, role = space.n_rows, space.mixture.K, self.r, space.role
        self.missing, unknown = space.gaps(family.columns, r)
        self.data = state.new_rows(unknown, has_factors)
        self.rows = self.data.values.T[:n]
        self.prior = family.for_kernels("scale" in role.plain, "scale" in role.cut)
        self.hyper = state.Hyperparameters(
            r=r, scale_root=np.eye(r), c0=np.full(1, family.prior.c0)
        )
        self.components = state.new_components(K, r)
        self.stats = state.Statistics(K=K, r=r, n_rows=n, counts=space.counts)
        length = padded(max(8192, 32 * K * r))  # It fits the second-level cache, or outweighs K r².
        self.stripes = state.Stripes(K=K, r=r, length=length, stripes=-(-n // length))
        distinct, triangle = 1 if covariances.common else K, r * (r + 1) // 2
        self.packed = state.Packed(
            r=r, triangle=triangle, distinct=distinct, adaptive=family.adaptive
        )

    def bind(self, kernel: Any, *more: Any) -> Program:
        """Tie a kernel to those structs, and to any ``more`` that it asks for."""
        of_chain = self.space.random, self.space.partition, self.space.weights.shared
        rows = self.data, self.stats, self.stripes
        parameters = self.prior, self.hyper, self.components, self.packed
        return bind_by_type(kernel, *of_chain, *rows, *parameters, *more)

    def stage(self, kernel: Any, *parts: str) -> Stage:
        """Make an update of the sweep from a kernel and the parts that it draws."""
        return Stage(self.bind(kernel), parts)

    def by_stripes(self, kernels: list[Any], *more: Any) -> Call:
        """Run these kernels on each stripe of rows in turn, in as many threads as the step has."""

        def calls_for(stripe: int) -> list[Program]:
            return [self.bind(kernel, *more, stripe) for kernel in kernels]

        return striped(calls_for, len(self.stripes.counts), self.space.role.threads)

    def summarise(self) -> list[Call]:
        """Renew the components' statistics."""
        return [self.by_stripes([statistics.summarise_stripe]), self.bind(statistics.pool_stripes)]


class Tails:
    """The paper's normal tails. Heavier ones put a factor on each row's precision."""

    has_factors = False

    def __init__(self, core: Core) -> None:
        self.core = core
        self.views: dict[str, Floats] = {}

    def augment(self, unround: list[Stage]) -> list[Stage]:
        """Draw any factors, and with ``unround`` the errors of rounded cells."""
        return unround

    def log_evidence(self) -> float:
        """Give what integrating out the factors adds to the search's score."""
        return 0.0
