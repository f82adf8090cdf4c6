"""Find the variables that belong to the units: a latent row, or the user's random effects.

A unit is whatever has one allocation. A variable is the units' own if it has an axis of their
number, and the graph proves that each entry along it feeds only the terms of that unit.
"""

from collections.abc import Collection

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_sparsemix.coupling.graph import MixtureGraph
from pymc_sparsemix.coupling.packing import Packing
from pymc_sparsemix.coupling.proofs.dependence import Dependence
from pymc_sparsemix.coupling.proofs.entries import as_entries
from pymc_sparsemix.coupling.proofs.labels import SEVERAL, join
from pymc_sparsemix.families.gaussian.density import GaussianDensity
from pymc_sparsemix.model.density import Tensor
from pymc_sparsemix.model.rows import at_allocations


def own_terms(graph: MixtureGraph) -> dict[str, Tensor]:
    """Give the log density of each of the mixture's latent rows, given its allocation."""
    (density,), allocations = graph.declaration.densities, graph.free["allocations"]
    values = graph.model.replace_rvs_by_values([graph.parts[part] for part in density.axes])
    parameters = dict(zip(density.axes, values, strict=True))
    for part in density.common:
        parameters[part] = parameters[part][None]
    if isinstance(density, GaussianDensity):
        term = density.graph_given(graph.inputs["rows"], parameters, allocations)
    else:
        term = at_allocations(density.graph(graph.inputs["rows"], parameters, None), allocations)
    return {graph.declaration.name: term}


def find_effects(
    graph: MixtureGraph,
    terms: dict[str, Tensor],
    held: Collection[Tensor] = (),
    trusts_zeros: bool = True,
) -> dict[Tensor, int]:
    """Find the units' own variables behind these terms, and behind their further terms in turn.

    The result gives each value variable's axis of units. The ``held`` ones are not considered.
    ``trusts_zeros`` is that of `Dependence.follow`.
    """
    point, n = graph.initial_point, graph.n_rows
    possible = [graph.latent_rows] if graph.latent_rows is not None else []
    possible += [value for value in graph.other_values if value not in graph.component_values]
    possible = [value for value in possible if n in point[value.name].shape and value not in held]
    candidates: list[Tensor] = []
    while True:
        sources = set(ancestors(terms.values()))
        if (reached := [value for value in possible if value in sources]) == candidates:
            break
        candidates, terms = reached, terms | graph.terms_on(reached)
    if not candidates:
        return {}

    dependence = Dependence(graph.model, as_entries(graph.model, list(terms.values()), point))
    allocations = {graph.allocations_key: np.arange(n)} if graph.allocations_key else {}
    units, found = dependence.follow(allocations, point), {}
    for value in candidates:
        for axis in np.flatnonzero(np.equal(point[value.name].shape, n)).tolist():
            labels = Packing({value: axis}, point, n).labels()
            joined = join(units, dependence.follow(labels, point, trusts_zeros=trusts_zeros))
            if SEVERAL not in joined:
                units, found[value] = joined, axis
                break
    return found
