"""The steps of Appendix 1 as step methods of their own, on the same kernels as the whole sweep.

List them in ``pm.sample(step=[...])`` to assemble the sampler by hand, or to give one part to
NUTS. Whatever is left out goes to `SparseMixtureGibbs`.
"""

from typing import Any, ClassVar

import pymc as pm

from pymc_sparsemix.coupling.graph import MixtureGraph
from pymc_sparsemix.model.units import record_allocations
from pymc_sparsemix.sampler.role import PER_CELL
from pymc_sparsemix.steps.chain import Chain, Options
from pymc_sparsemix.steps.step import MixtureStep, find_parts
from pymc_sparsemix.support.checks import quoted


class _SingleStep(MixtureStep):
    """One update of the sweep, for the given mixture or of every mixture in the model."""

    parts: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        cls.name = f"sparse_mixture_{cls.parts[0] if cls.parts else 'permutation'}"

    def __init__(
        self,
        mixture: Any = None,
        *,
        model: pm.Model | None = None,
        rng: Any = None,
        compile_kwargs: Any = None,
    ) -> None:
        model, chains, variables = pm.modelcontext(model), [], []
        for graph, _ in find_parts(model, mixture):  # They pass the allocations on to each other.
            record_allocations(model, graph.declaration)
        for graph, _ in find_parts(model, mixture):
            self._check(graph)
            owned = [part for part in self.parts if part in graph.free]
            chains.append(Chain(graph, set(owned), Options(permute=not self.parts), compile_kwargs))
            variables += [graph.free[part] for part in owned]
        super().__init__(chains, variables, rng, model)

    def _check(self, graph: MixtureGraph) -> None:
        if self.parts[0] not in graph.free:
            raise ValueError(
                f"Mixture {graph.declaration.name!r} has no random {self.parts[0]} of its own. "
                f"Leave out {type(self).__name__}."
            )


class WeightsStep(_SingleStep):
    """Step 1a: the weights, from their Dirichlet conditional; also any slopes and effects."""

    parts = ("weights", "slopes", "group_effects", "group_spread")


class PrecisionsStep(_SingleStep):
    """Step 1b: the precisions, from their Wishart conditionals."""

    parts = ("precisions",)


class MeansStep(_SingleStep):
    """Step 1c: the means, from their normal conditionals."""

    parts = ("means",)


class AllocationsStep(_SingleStep):
    """Step 2: the allocations, and with them any missing or rounded cells."""

    parts = ("allocations", *PER_CELL)


class ScaleStep(_SingleStep):
    """Step 3a: C0, from its Wishart conditional, and c0 where the covariance is adaptive."""

    parts = ("scale", "pooling")


class E0Step(_SingleStep):
    """Step 3b: e0, by a random walk that is tuned during warm-up."""

    parts = ("e0",)


class ShrinkageStep(_SingleStep):
    """Step 3c: the shrinkage λ, by exact generalised inverse Gaussian draws."""

    parts = ("shrinkage",)


class CenterStep(_SingleStep):
    """Step 3d: b0, from its normal conditional."""

    parts = ("center",)


class PermutationStep(_SingleStep):
    """Step 4: a random permutation of the labels. It moves variables but samples none."""

    def _check(self, graph: MixtureGraph) -> None:
        obstacles = {
            name for part in graph.declaration.per_component for name in graph.outside.get(part, ())
        }
        obstacles |= {
            graph.parts[part].name for part in graph.declaration.per_component - graph.free.keys()
        }
        if obstacles:
            raise ValueError(
                f"A permutation would leave {quoted(sorted(obstacles))} behind. "
                "Leave out PermutationStep."
            )
