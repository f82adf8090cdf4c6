"""Refuse to give new units a shared effect whose levels may have been numbered anew."""

from collections.abc import Iterator

import numpy as np
from pytensor.graph.traversal import ancestors, toposort

from pymc_sparsemix.coupling.proofs.dependence import Dependence
from pymc_sparsemix.coupling.proofs.labels import SEVERAL, join_along
from pymc_sparsemix.coupling.proofs.operations import is_integer
from pymc_sparsemix.model.copying import without_transforms
from pymc_sparsemix.model.density import Tensor
from pymc_sparsemix.model.variables import part_op
from pymc_sparsemix.posterior.with_model.models import changed_observations
from pymc_sparsemix.posterior.with_model.units.anatomy import Anatomy, along
from pymc_sparsemix.support.compat import GATHERS, index_of


def check_levels(anatomy: Anatomy) -> None:
    """Require labels along each axis of a shared variable from which the new data pick entries."""
    trace, model, start = anatomy.trace, anatomy.model, anatomy.start
    is_observed = trace.observed.keys() <= {rv.name for rv in model.observed_RVs}
    if is_observed and not changed_observations(trace, model):
        return
    unlabelled = [
        (rv.name, axis)
        for rv in anatomy.relevant
        if not part_op(rv) and rv.name in trace.posterior and rv.name not in anatomy.own_names
        for axis, dim in enumerate(model.named_vars_to_dims.get(rv.name) or [None] * rv.ndim)
        if model.coords.get(dim) is None
    ]
    if not unlabelled:
        return
    plain = without_transforms(model)
    for table, picked in _tables(plain.basic_RVs + plain.potentials, plain.free_RVs):
        dependence = Dependence(plain, plain.replace_rvs_by_values([table + 0])[0])
        for name, axis in unlabelled:
            levels = dependence.follow({name: along(start[name].shape, axis)}, start)
            if SEVERAL in join_along(np.maximum(levels, -1), picked):
                raise ValueError(
                    f"The data pick entries of {name!r} by their number, and nothing says that "
                    "those are numbered as they were when it was sampled. In both models, give "
                    "it `dims` with the levels as `coords`, and number the data by those."
                )


def _tables(factors: list[Tensor], unknowns: list[Tensor]) -> Iterator[tuple[Tensor, int]]:
    """Find each tensor that an array of data indexes, with the axis."""
    for node in toposort(factors):
        if isinstance(node.op, GATHERS):
            indices = [each for each in index_of(node) if each is not None]
            for axis, index in enumerate(indices):
                is_array = is_integer(index) and getattr(index, "ndim", 0) > 0
                if is_array and set(unknowns).isdisjoint(ancestors([index])):
                    yield node.inputs[0], axis
