"""Turn a draw of the trace into a point of a model."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pytensor
from pymc.blocking import PointType
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_sparsemix.posterior.with_model.models import shared_draws
from pymc_sparsemix.posterior.with_model.units.anatomy import Anatomy
from pymc_sparsemix.support.compat import UNCOMPILED


class Points:
    """Gives the value variables with these ``names``, which are transformed, for any draw."""

    def __init__(self, anatomy: Anatomy, names: Collection[str]) -> None:
        model, self.names = anatomy.model, list(names)
        rvs = {value.name: model.values_to_rvs[value] for value in model.value_vars}
        outputs = []
        for rv in (rvs[name] for name in self.names):
            transform = model.rvs_to_transforms[rv]
            outputs.append(
                rv if transform is None else transform.forward(rv.copy(), *rv.owner.inputs)
            )
        sources = set(ancestors(outputs, model.basic_RVs))
        inputs = {rv: rv.type(rv.name) for rv in model.free_RVs if rv in sources}
        observed = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs if rv in sources}
        self.draws = [
            shared_draws(anatomy.trace, model, rv.name, anatomy.start[rv.name].shape)
            for rv in inputs
        ]
        self.dtypes = [rv.dtype for rv in inputs]
        outputs = clone_replace(outputs, inputs | observed, rebuild_strict=False)
        self.function = pytensor.function(list(inputs.values()), outputs, mode=UNCOMPILED)

    @np.errstate(divide="ignore")  # The weight of an empty component can underflow.
    def __call__(self, draw: int) -> PointType:
        """Give the point."""
        given: list[Any] = [
            np.asarray(x[draw], t) for x, t in zip(self.draws, self.dtypes, strict=True)
        ]
        return dict(zip(self.names, self.function(*given), strict=True))
