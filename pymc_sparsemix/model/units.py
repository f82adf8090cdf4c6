"""The variables that have an entry for each unit, and which of them the model holds.

On a large table the allocations would fill the trace, and PyMC's checks of them would take far
longer than the sampling. So there the model has only their counts, until something asks for them.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import rvs_in_graph
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import graph_inputs

from pymc_sparsemix.model.checksum import Checksum
from pymc_sparsemix.model.copying import ModelCopy
from pymc_sparsemix.model.declaration import Declaration
from pymc_sparsemix.model.density import Tensor
from pymc_sparsemix.model.parts import Parts
from pymc_sparsemix.model.rows import Allocations, Counts, Rows, allocations_of, declared_offset

MOST_RECORDED_ROWS = 1000  # PyMC takes a few seconds to check so many allocations.


class Units:
    """Declares the allocations, the rows and their gaps, given the other ``parts``."""

    def __init__(self, parts: Parts, offset: Tensor) -> None:
        self.parts, self.model, self.declaration = parts, parts.model, parts.declaration
        declaration, layout = parts.declaration, parts.layout
        size, checksum = (layout.length,), Checksum(parts.model, parts.name, layout)
        self._checksum = checksum.fitted()
        of_weights = parts.per_component(declaration.mixing.axes)
        allocations = parts.make(Allocations, "allocations", *of_weights, self._checksum, size=size)
        if not declaration.r:
            _add_allocations(self.model, declaration, allocations, layout.dims[0])
            return
        given = allocations, pt.eq(self._checksum, checksum())
        parameters = *given, *parts.per_component(declaration.axes), offset
        self.rows = self._filled = parts.add(
            Rows, "rows", *parameters, size=size, dims=layout.dims, observed=layout.observed
        )
        if declaration.marginalize:
            return
        self._declare_gaps(allocations, offset)
        # `identify` can draw the allocations afterwards, if it knows what was clustered.
        is_fixed = layout.observed is not None and not rvs_in_graph(declared_offset(self.rows))
        if is_fixed and len(layout.index) > MOST_RECORDED_ROWS:
            counts = parts.add(Counts, "counts", allocations, dims=(parts.component_dim,))
            _add_n_clusters(self.model, declaration, counts)
        else:
            self.record()
        if layout.observed is None or _can_change(layout.observed):
            self._record_checksum()

    def _declare_gaps(self, allocations: Tensor, offset: Tensor) -> None:
        missing = self.declaration.missing
        for family in self.declaration.families if missing is not None else ():
            gap_rows, places = np.nonzero(np.asarray(missing)[:, family.density.columns])
            if not len(places):
                continue
            cells = family.declare_gaps(self.parts, allocations, offset[:, family.density.columns])
            if cells is not None:
                # Replicates of the rows have no gaps.
                gaps = self._filled[gap_rows, family.density.places[places]]
                self._filled = gaps.set(pt.where(pt.isnan(gaps), cells, gaps))

    def record(self) -> None:
        """Make the allocations and the missing cells variables of the model, unless they are."""
        record_allocations(self.model, self.declaration)
        name, cells = self.declaration.variable_name("imputed"), self.parts.variables.get("imputed")
        if cells is not None and name not in self.model.named_vars:
            self.model.register_rv(cells, name, dims=(self.declaration.variable_name("gap"),))

    def _record_checksum(self) -> None:
        if self._checksum.name is None:  # `pm.Deterministic` would record a copy.
            self._checksum.name = self.declaration.variable_name("checksum")
            self.model.deterministics.append(self._checksum)
            self.model.add_named_variable(self._checksum)

    def allocations(self) -> Tensor:
        """Give the allocations to the rest of the model."""
        self.record()
        self._record_checksum()
        return self.parts.variables["allocations"]

    def values(self) -> Tensor:
        """Give the rows, with any gaps filled, to the rest of the model."""
        if self._filled is not self.rows:
            self.record()
        return self._filled[:, 0] if self.parts.layout.flat else self._filled


def _can_change(observed: Tensor) -> bool:
    return any(isinstance(source, SharedVariable) for source in graph_inputs([observed]))


def record_allocations(model: pm.Model, declaration: Declaration) -> None:
    """Make the allocations behind the rows a variable of the model, unless they are."""
    if declaration.variable_name("allocations") not in model.named_vars:
        for summary in ("counts", "n_clusters"):
            _remove(model, declaration.variable_name(summary))
        dim = model.named_vars_to_dims[declaration.name][0]
        _add_allocations(model, declaration, allocations_of(model[declaration.name]), dim)


def with_allocations(model: pm.Model, declaration: Declaration) -> pm.Model:
    """Give a model in which the allocations are a variable: the one given, or else a copy."""
    if declaration.variable_name("allocations") not in model.named_vars:
        model = ModelCopy(model).add_all()
        record_allocations(model, declaration)
    return model


def _add_allocations(
    model: pm.Model, declaration: Declaration, allocations: Tensor, dim: str
) -> None:
    name = declaration.variable_name
    model.register_rv(allocations, name("allocations"), dims=(dim,))
    counts = pt.zeros(declaration.K, "int64")[allocations].inc(pt.ones_like(allocations))
    counts = pm.Deterministic(name("counts"), counts, model, dims=(name("component"),))
    _add_n_clusters(model, declaration, counts)


def _add_n_clusters(model: pm.Model, declaration: Declaration, counts: Tensor) -> None:
    pm.Deterministic(declaration.variable_name("n_clusters"), (counts > 0).sum(), model)


def _remove(model: pm.Model | None, name: str) -> None:
    """Take a variable out of a model and those around it, for which PyMC has no method."""
    while model is not None and name in model.named_vars:
        variable = model.named_vars.pop(name)
        model.named_vars_to_dims.pop(name, None)
        if variable in model.free_RVs:
            model.free_RVs.remove(variable)
            del model.values_to_rvs[model.rvs_to_values.pop(variable)]
            del model.rvs_to_transforms[variable], model.rvs_to_initial_values[variable]
        else:
            model.deterministics.remove(variable)
        model = model.parent
