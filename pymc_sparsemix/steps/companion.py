"""The step for what would otherwise go to NUTS, and what the mixture's step moves as well.

`SparseMixtureGibbs` moves latent rows and the components' own parameters together with the
allocations. `ConditionalUpdates` claims them, so that NUTS does not, and updates them given the
allocations. A step must claim a variable before it sees the model. So where the model turns out to
be beyond it, it hands over to NUTS.
"""

import logging
from typing import Any

import numpy as np
import pymc as pm
from pymc.blocking import PointType, StatsType
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import Competence
from pymc.step_methods.state import dataclass_state

from pymc_sparsemix.coupling.relief import SHARE_WHEN_RELIEVED
from pymc_sparsemix.model.variables import is_on_components, part_op
from pymc_sparsemix.steps.chain import Chain, Options
from pymc_sparsemix.steps.step import MixtureStep, MixtureStepState, find_parts
from pymc_sparsemix.support.checks import quoted

_log = logging.getLogger("pymc.sparsemix")


@dataclass_state
class ConditionalUpdatesState(MixtureStepState):
    """With the point, this restores a chain exactly."""

    relieved: bool
    left: Any


class ConditionalUpdates(MixtureStep):
    """Goes by NUTS's name, since it stands in for NUTS and must be able to pass on its options."""

    name, _state_class = "nuts", ConditionalUpdatesState

    def __new__(
        cls,
        vars: Any = (),
        *,
        model: Any = None,
        initial_point: Any = None,
        compile_kwargs: Any = None,
        **options: Any,
    ) -> Any:
        """Make the step, or NUTS if it cannot update all the variables."""
        step = super().__new__(cls)
        if not vars:  # It is being unpickled.
            return step
        chains, obstacles = _chains_for(model, vars, compile_kwargs)
        if obstacles:
            if reasons := sorted({reason for reason in obstacles.values() if reason}):
                _log.warning(
                    f"NUTS samples {quoted(sorted(obstacles))} given the allocations, since "
                    f"{' and '.join(reasons)}. That is exact, but it may mix slowly."
                )
            return pm.NUTS(
                vars,
                model=model,
                initial_point=initial_point,
                compile_kwargs=compile_kwargs,
                **options,
            )
        MixtureStep.__init__(step, chains, list(vars), None)
        return step

    def __init__(self, *arguments: Any, **options: Any) -> None:
        self.relieved = False  # whether warm-up has shown that another step moves the variables
        self.left: Any = None  # their values, as the last step left them

    def set_rng(self, rng: Any) -> None:
        """Begin a chain."""
        super().set_rng(rng)
        self.relieved, self.left = False, None

    def step(self, point: PointType) -> tuple[PointType, StatsType]:
        """Update this step's variables once."""
        keys = [value.name for value in self.vars]
        if self.tune and self.left is not None and not self.relieved:
            self.relieved = not any(map(np.array_equal, (point[key] for key in keys), self.left))
        if not self.relieved or self.rng.random() < SHARE_WHEN_RELIEVED:
            point = super().step(point)[0]
        self.left = [point[key] for key in keys] if self.tune and not self.relieved else None
        return point, [{}]

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        """Claim latent rows, and variables that were declared on a component dimension."""
        op = part_op(var)
        ours = (
            is_on_components(var)
            if op is None
            else op.part == "rows" and not op.declaration.marginalize
        )
        return Competence.IDEAL if ours and has_grad else Competence.INCOMPATIBLE


def _chains_for(
    model: pm.Model, values: Any, compile_kwargs: Any
) -> tuple[list[Chain], dict[str, str | None]]:
    """Make a chain for each mixture, and name the variables that none updates, with any reason."""
    chains, obstacles = [], dict.fromkeys(values)
    for graph, _ in find_parts(model, None):
        wanted = {
            "rows": {graph.latent_rows} & set(values),
            "carried": graph.component_values.keys() & values,
        }
        if owned := {part for part, variables in wanted.items() if variables}:
            chains.append(chain := Chain(graph, owned, Options(), compile_kwargs))
            for part in owned:
                for value in wanted[part]:
                    obstacles[value] = chain.obstacles.get(part)
                    if part in chain.role.owned:
                        del obstacles[value]
    return chains, {model.values_to_rvs[value].name: reason for value, reason in obstacles.items()}


STEP_METHODS.append(ConditionalUpdates)
