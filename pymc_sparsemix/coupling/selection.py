"""Choose the terms that a step evaluates, and the unknowns in them that it can move."""

from collections.abc import Collection
from typing import Any, NamedTuple

from pytensor.graph.traversal import ancestors

from pymc_sparsemix.coupling.graph import MixtureGraph
from pymc_sparsemix.coupling.packing import Axes
from pymc_sparsemix.coupling.proofs.structure import is_picked_by_allocations
from pymc_sparsemix.coupling.terms import Terms
from pymc_sparsemix.coupling.units import find_effects
from pymc_sparsemix.families.gaussian.family import Gaussian
from pymc_sparsemix.model.density import Tensor
from pymc_sparsemix.support.checks import quoted

_MOST_EFFECTS = 10  # of the user's for each unit, whose fit takes that many gradients


class Selection(NamedTuple):
    """The terms, and how far the step gets with them."""

    terms: Terms | None
    obstacle: str | None = None  # why the variables that were asked for cannot be moved
    reads_mixture: bool = False  # whether the terms depend on the mixture's own parameters
    left_behind: tuple[str, ...] = ()  # variables with an entry for each component, not carried
    tying: tuple[str, ...] = ()  # the terms that tie the allocations of several rows together

    def is_current(self) -> bool:
        """Tell whether it still holds for the model's data."""
        return self.terms is not None and self.terms.is_current()


def _sources(terms: dict[str, Tensor]) -> set[Tensor]:
    return set(ancestors(terms.values()))


def _reading_parts(graph: MixtureGraph, terms: dict[str, Tensor]) -> list[str]:
    """Name the terms that depend on the mixture's own parameters."""
    parts = [value for part, value in graph.free.items() if part != "allocations"]
    return sorted(terms.keys() & graph.terms_on(parts).keys())


def _find_shared(
    graph: MixtureGraph, known: list[Tensor], held: Collection[Tensor]
) -> list[Tensor]:
    """List the other unknowns of the terms on the ``known`` values, and of their terms in turn."""
    terms = graph.terms_on(known)
    shared: list[Tensor] = []
    left = [
        value
        for value in graph.other_values
        if value not in {*known, *held}
        and set(_reading_parts(graph, graph.terms_on([value]))) <= terms.keys()
    ]
    while True:
        sources = _sources(graph.terms_on([*known, *shared]))
        if (reached := [value for value in left if value in sources]) == shared:
            return shared
        shared = reached


def _find_few_effects(graph: MixtureGraph, known: list[Tensor], held: set[Tensor]) -> Axes:
    """Find the units' own variables. If they are too many, they count as shared."""
    effects = find_effects(graph, graph.terms_on(known), held, trusts_zeros=False)
    users = [value for value in effects if value is not graph.latent_rows]
    width = sum(graph.initial_point[value.name].size for value in users) // graph.n_rows
    if width > _MOST_EFFECTS or _reading_parts(graph, graph.terms_on([*known, *users])):
        return {value: axis for value, axis in effects.items() if value not in users}
    return effects


def _left_behind(graph: MixtureGraph, terms: Terms) -> tuple[str, ...]:
    """Name the variables that are on the components or picked by them, and yet not carried."""
    if terms.K == 1 or terms.key is None:
        return ()
    model, dim, names = graph.model, f"{graph.declaration.name}_component", []
    for name in set(terms.names_read) - {terms.key, *terms.carried.places}:
        rv = model.values_to_rvs[terms.dependence.free[name]]
        is_declared = name in terms.unknowns and dim in model.named_vars_to_dims.get(rv.name, ())
        if is_declared or is_picked_by_allocations(terms.dependence, terms.point, terms.key, name):
            names.append(rv.name)
    return tuple(sorted(names))


def _tying(graph: MixtureGraph, values: list[Tensor], effects: Axes) -> tuple[str, ...]:
    return tuple(
        name
        for name, term in graph.terms_on(values).items()
        if Terms(graph, {name: term}, effects=effects).structure.ties_rows
    )


def _select(graph: MixtureGraph, effects: Axes, held: set[Tensor], kwargs: Any) -> Selection:
    """Take all unknowns, or as many as the gradient survives."""
    labels = [graph.free["allocations"]] if "allocations" in graph.outside else []

    def terms_of(carried: Axes, effects: Axes, shared: list[Tensor]) -> Terms:
        terms = graph.terms_on([*labels, *carried, *effects, *shared])
        return Terms(graph, terms, kwargs, carried=carried, shared=shared, effects=effects)

    carried, obstacle = graph.component_values, None
    found = terms_of(carried, effects, _find_shared(graph, [*labels, *carried, *effects], held))
    if not found.structure.separable:  # Then no split can take them along.
        carried = {}
        found = terms_of(carried, effects, _find_shared(graph, [*labels, *effects], held))
    if not found.has_gradient:
        obstacle = f"{quoted(found.names)} has no gradient"
        found = terms_of(carried, effects, [])
    if not found.has_gradient:
        if not labels:
            return Selection(None, obstacle)
        found = terms_of({}, {}, [])
    tying = _tying(graph, labels, {}) if found.structure.ties_rows else ()
    reads_mixture = bool(_reading_parts(graph, dict.fromkeys(found.names)))
    return Selection(found, obstacle, reads_mixture, _left_behind(graph, found), tying)


def _on_allocations(graph: MixtureGraph) -> list[Tensor]:
    if "allocations" not in graph.outside:
        return []
    return [graph.free["allocations"], *graph.component_values]


def select_outcomes(graph: MixtureGraph, compile_kwargs: Any) -> Selection:
    """Take the terms that depend on the allocations, with any latent rows as given."""
    held = _sources(graph.inputs)  # Whatever else the mixture reads must stay within a step.
    effects = _find_few_effects(graph, _on_allocations(graph), held)
    return _select(graph, effects, held, compile_kwargs)


def select_rows(graph: MixtureGraph, compile_kwargs: Any) -> Selection:
    """Take the terms that depend on the latent rows too, which are then the first effects."""
    families, rows = graph.declaration.families, graph.latent_rows
    known, held = [rows, *_on_allocations(graph)], _sources(graph.inputs) - {rows}
    if len(families) != 1 or not isinstance(families[0], Gaussian) or graph.hidden:
        return Selection(None, "this kind of mixture cannot move its rows")
    if not graph.terms_on([rows]):
        return Selection(None, "nothing depends on the rows")
    if names := _reading_parts(graph, graph.terms_on(known)):
        return Selection(None, f"{quoted(names)} depends on the mixture's own parameters")
    if (effects := _find_few_effects(graph, known, held)).get(rows) != 0:
        return Selection(
            None, f"{quoted(_tying(graph, known, {rows: 0}))} may depend on several rows"
        )
    found = _select(graph, effects, held, compile_kwargs)
    return found if found.terms and found.terms.effects.width else Selection(None, found.obstacle)
