"""Each unit's log density under each component, as one tensor."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors

from pymc_sparsemix.coupling.proofs.dependence import Dependence
from pymc_sparsemix.coupling.proofs.entries import as_entries
from pymc_sparsemix.coupling.proofs.labels import NOBODY, SEVERAL
from pymc_sparsemix.model.copying import copy_graph, without_transforms
from pymc_sparsemix.model.declaration import Declaration
from pymc_sparsemix.model.density import Tensor
from pymc_sparsemix.support.compat import GATHERS, index_of, initial_point


class Table(NamedTuple):
    """The terms that depend on the allocations, added up by unit."""

    units: Tensor  # (N, K)
    rest: Tensor  # the sum of their entries that depend on no allocation
    data: list[str]  # the names of the `pm.Data` that were read, as they are now


class Terms:
    """The log densities of the variables with these ``names``, which read the allocations."""

    def __init__(self, model: pm.Model, declaration: Declaration, names: list[str]) -> None:
        self.model, self.declaration = without_transforms(model), declaration
        self.point = initial_point(self.model)
        self.key = declaration.variable_name("allocations")
        terms = self.model.logp([self.model[name] for name in names], sum=False) if names else []
        self.terms = dict(zip(names, terms, strict=True))

    def table(self, variables: dict[str, Tensor]) -> Table:
        """Write the terms as a function of other ``variables``, which have the model's names."""
        n, K = len(self.point[self.key]), self.declaration.K
        totals = pt.zeros((n + 1, K))  # The last line is nobody's.
        if not self.terms:
            return Table(totals[:n], pt.zeros(()), [])
        graphs = {
            name: Dependence(self.model, as_entries(self.model, [term], self.point))
            for name, term in self.terms.items()
        }
        entries = [graph.entries for graph in graphs.values()]
        sources = set(ancestors(entries))
        new = {each: _frozen(each) for each in sources if isinstance(each, SharedVariable)}
        new |= {
            value: variables[value.name]
            for value in self.model.value_vars
            if value in sources and value.name != self.key
        }
        allocations = self.model.rvs_to_values[self.model[self.key]]
        all_in_one = np.repeat(np.arange(K, dtype=allocations.dtype)[:, None], n, axis=1)
        for (name, graph), each in zip(graphs.items(), copy_graph(entries, new), strict=True):
            units = graph.follow({self.key: np.arange(n)}, self.point)
            if SEVERAL in units:
                raise ValueError(
                    f"The allocations of {self.declaration.name!r} cannot be summed out, since "
                    f"{name!r} may tie several units together. Let each of its entries read one "
                    "unit's allocation, or sample the model as it is, with `pm.sample`."
                )
            by_component = _batched(each, allocations, pt.constant(all_in_one))
            by_component = pt.where(pt.isnan(by_component), -np.inf, by_component)
            totals = totals[np.where(units == NOBODY, n, units)].inc(by_component.T)
        data = [each.name for each in self.model.data_vars if each in sources]
        return Table(totals[:n], totals[n, 0], data)


def _frozen(data: Tensor) -> Constant:
    return pt.constant(data.get_value(), dtype=data.dtype)


def _batched(output: Tensor, allocations: Tensor, batch: Tensor) -> Tensor:
    """Evaluate a vector for each line of a ``batch`` of allocations."""

    def vectorised(node: Apply, inputs: list[Tensor]) -> list[Tensor]:
        given = {old: new for old, new in zip(node.inputs, inputs, strict=True) if new is not old}
        index = index_of(node) if isinstance(node.op, GATHERS) else ()
        if len(index) == 1 and list(given) == list(index) and index[0].dtype != "bool":
            # As in `level[allocations]`. PyTensor would loop over the batch.
            return [node.inputs[0][given[index[0]]]]
        return list(vectorize_graph(node.outputs, given) if given else node.outputs)

    return pt.atleast_2d(copy_graph([output], {allocations: batch}, vectorised)[0])
