"""NUTS for the other continuous variables of a model with a mixture."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.blocking import PointType, StatsType
from pymc.model import ValueGradFunction
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import Competence
from pymc.step_methods.hmc.base_hmc import BaseHMCState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_value_vars_from_user_vars
from pytensor.graph.traversal import ancestors

from pymc_sparsemix.coupling.graph import mixtures_in
from pymc_sparsemix.coupling.relief import SHARE_WHEN_RELIEVED, Relief
from pymc_sparsemix.model.layout import by_position
from pymc_sparsemix.model.variables import Tensor

# NUTS knows these only for its own variables given all others, where they tell nothing.
_OF_THE_WHOLE_MODEL = ("model_logp", "energy")


def _density_of(model: pm.Model, values: list[Tensor]) -> Tensor:
    """Add up the terms of the log density that depend on these values."""
    terms = [term for term in model.logp(sum=False) if set(values) & set(ancestors([term]))]
    return pt.sum([by_position(term).sum() for term in terms])


@dataclass_state
class RelievedNUTSState(BaseHMCState):
    """With the point, this restores a chain exactly."""

    watched: dict[str, Any]


class RelievedNUTS(pm.NUTS):
    """NUTS, which sits most iterations out if warm-up shows that other steps move its variables.

    The mixture's step often does that for random effects and noise levels, and better than NUTS
    can given the allocations. In an iteration without NUTS, its counts are 0 and its other
    statistics NaN.

    Only the terms that depend on its variables are compiled, since the mixture's own take
    longest. So it reports no ``lp`` and no ``energy``.
    """

    _state_class = RelievedNUTSState
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        name: kind
        for name, kind in pm.NUTS.stats_dtypes_shapes.items()
        if name not in _OF_THE_WHOLE_MODEL
    }

    def __new__(cls, *arguments: Any, **options: Any) -> Any:
        """Make the step, or PyMC's own for a model without a mixture."""
        if not mixtures_in(pm.modelcontext(options.get("model"))):
            return pm.NUTS(*arguments, **options)
        return super().__new__(cls, *arguments, **options)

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
        self.relief = Relief()
        self._idle = {
            name: {"f": np.nan, "i": 0, "b": False}.get(np.dtype(kind).kind)
            for name, (kind, _) in self.stats_dtypes_shapes.items()
        }

    @property
    def watched(self) -> dict[str, Any]:
        """The relief's part of ``sampling_state``."""
        return vars(self.relief)

    @watched.setter
    def watched(self, saved: dict[str, Any]) -> None:
        vars(self.relief).update(saved)

    def reset_tuning(self, start: Any = None) -> None:
        """Begin a chain."""
        super().reset_tuning(start)
        self.relief = Relief()

    def _values(self, point: PointType) -> Any:
        return np.concatenate([point[value.name].ravel() for value in self.vars])

    def step(self, point: PointType) -> tuple[PointType, StatsType]:
        """Update this step's variables once, or leave them."""
        if self.tune:
            self.relief.arrive(self._values(point))
        if not self.relief.is_relieved or self.rng.random() < SHARE_WHEN_RELIEVED:
            # PyMC would move all that it is given, if our terms read no other variable.
            needed = {name: point[name] for name in (*self.var_names, *self.shared)}
            moved, (found,) = super().step(needed)
            point = point | moved
            stats = [{name: found[name] for name in found if name not in _OF_THE_WHOLE_MODEL}]
        else:
            kept = {"divergences": self.divergences, "step_size": self.step_size, "tune": self.tune}
            stats = [{name: kept.get(name, idle) for name, idle in self._idle.items()}]
        if self.tune:
            self.relief.leave(self._values(point))
        return point, stats

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        """Claim what NUTS would, unless the model is at hand and has no mixture."""
        model = pm.Model.get_context(error_if_none=False)
        if model is not None and not mixtures_in(model):
            return Competence.INCOMPATIBLE
        return pm.NUTS.competence(var, has_grad)  # type: ignore[no-any-return]


STEP_METHODS.insert(STEP_METHODS.index(pm.NUTS), RelievedNUTS)  # PyMC takes the first of equals.
