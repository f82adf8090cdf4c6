"""Divide what PyMC would give to NUTS, in a model with a mixture, between our sampler and NUTS.

`SparseMixtureGibbs` samples the unknowns of the terms together with the allocations, but PyMC gives
each variable to a step before that has seen the model. So `ConditionalUpdates` holds them, and
stands down as soon as that step says that it moves them. Otherwise, as under ``scheme="paper"``, it
moves them given the allocations.
"""

import logging
from typing import Any, ClassVar

import pymc as pm
import pytensor.tensor as pt
from pymc.blocking import PointType, StatsType
from pymc.model import ValueGradFunction
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import Competence, CompoundStep
from pymc.step_methods.state import dataclass_state
from pymc.util import get_value_vars_from_user_vars
from pytensor.graph.traversal import ancestors

from pymc_sparsemix.coupling.graph import mixtures_in
from pymc_sparsemix.model.density import Tensor
from pymc_sparsemix.model.layout import by_position
from pymc_sparsemix.sampler.role import UNKNOWNS
from pymc_sparsemix.steps.chain import Chain, Options
from pymc_sparsemix.steps.step import (
    Handover,
    MixtureStep,
    MixtureStepState,
    find_parts,
    handover_in,
)
from pymc_sparsemix.support.checks import quoted

_log = logging.getLogger("pymc.sparsemix")
# NUTS knows these only for its own variables given all others, where they tell nothing.
_OF_THE_WHOLE_MODEL = ("model_logp", "energy")


@dataclass_state
class ConditionalUpdatesState(MixtureStepState):
    """With the point, this restores a chain exactly."""

    stands_down: bool


class ConditionalUpdates(MixtureStep):
    """Runs chains that own nothing but the terms' unknowns."""

    name, state_class = "nuts", ConditionalUpdatesState
    stands_down = False

    def set_rng(self, rng: Any) -> None:
        """Begin a chain."""
        super().set_rng(rng)
        self.stands_down = False
        self.handover.moved.clear()

    def step(self, point: PointType) -> tuple[PointType, StatsType]:
        """Update this step's variables once, unless the mixture's step does."""
        self.stands_down |= all(value.name in self.handover.moved for value in self.vars)
        if self.stands_down:
            return point, [dict.fromkeys(self.stats_dtypes[0], 0)]
        return super().step(point)


def _density_of(model: pm.Model, values: list[Tensor]) -> Tensor:
    """Add up the terms of the log density that depend on these values."""
    terms = [term for term in model.logp(sum=False) if set(values) & set(ancestors([term]))]
    return pt.sum([by_position(term).sum() for term in terms])


class ConditionalNUTS(pm.NUTS):
    """NUTS on only the terms that depend on its variables, since the mixture's own compile slowly.

    So it reports no ``lp`` and no ``energy``.
    """

    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        name: kind
        for name, kind in pm.NUTS.stats_dtypes_shapes.items()
        if name not in _OF_THE_WHOLE_MODEL
    }

    def __init__(
        self,
        vars: Any,
        *,
        model: Any = None,
        initial_point: Any = None,
        compile_kwargs: Any = None,
        **options: Any,
    ) -> None:
        model = pm.modelcontext(model)
        values = get_value_vars_from_user_vars(vars, model)
        point = model.initial_point() if initial_point is None else initial_point
        own = _density_of(model, values)
        sources = set(ancestors([own])).difference(values)
        given = {value: point[value.name] for value in model.value_vars if value in sources}
        density = ValueGradFunction(
            [own], values, given, initial_point=point, ravel_inputs=True, **(compile_kwargs or {})
        )
        density.set_extra_values(point)
        super().__init__(
            values, model=model, initial_point=point, logp_dlogp_func=density, **options
        )

    def step(self, point: PointType) -> tuple[PointType, StatsType]:
        """Update this step's variables once."""
        # PyMC would move all that it is given, if our terms read no other variable.
        needed = {name: point[name] for name in (*self.var_names, *self.shared)}
        moved, (stats,) = super().step(needed)
        return point | moved, [
            {name: stats[name] for name in stats if name not in _OF_THE_WHOLE_MODEL}
        ]


class ContinuousVariables(pm.NUTS):
    """Takes NUTS's place, and so its options, when PyMC assigns the variables."""

    def __new__(cls, vars: Any, *, model: Any = None, **options: Any) -> Any:
        """Make `ConditionalUpdates`, `ConditionalNUTS` or both; without a mixture, PyMC's NUTS."""
        model = pm.modelcontext(model)
        if not mixtures_in(model):
            return pm.NUTS(vars, model=model, **options)
        handover = handover_in(model)
        handover.target_accept = options.get("target_accept", Handover.target_accept)
        chains = [
            Chain(graph, {UNKNOWNS}, Options(), options.get("compile_kwargs"))
            for graph, _ in find_parts(model, None)
            if graph.latent_rows is not None or "allocations" in graph.outside
        ]
        held = {name for chain in chains for name in chain.unknowns}
        steps: list[Any] = []
        if ours := [value for value in vars if value.name in held]:
            moving = [chain for chain in chains if any(v.name in chain.unknowns for v in ours)]
            steps.append(ConditionalUpdates(moving, ours, None, model))
        if rest := [value for value in vars if value.name not in held]:
            if obstacles := sorted({reason for chain in chains for reason in chain.obstacles}):
                names = sorted(model.values_to_rvs[value].name for value in rest)
                _log.warning(
                    f"NUTS samples {quoted(names)} given the allocations, since "
                    f"{' and '.join(obstacles)}. That is exact, but it may mix slowly."
                )
            steps.append(ConditionalNUTS(rest, model=model, **options))
        return steps[0] if len(steps) == 1 else CompoundStep(steps)

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        """Claim what NUTS would, unless the model is at hand and has no mixture."""
        model = pm.Model.get_context(error_if_none=False)
        if model is not None and not mixtures_in(model):
            return Competence.INCOMPATIBLE
        return pm.NUTS.competence(var, has_grad)  # type: ignore[no-any-return]


# PyMC takes the first of equals.
STEP_METHODS.insert(STEP_METHODS.index(pm.NUTS), ContinuousVariables)
