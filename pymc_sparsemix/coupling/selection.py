"""Choose the terms that a step evaluates, and the unknowns in them that it can move."""

from collections.abc import Collection
from typing import Any, NamedTuple

from pytensor.graph.traversal import ancestors

from pymc_sparsemix.coupling.graph import MixtureGraph
from pymc_sparsemix.coupling.packing import Axes
from pymc_sparsemix.coupling.proofs.structure import is_picked_by_allocations
from pymc_sparsemix.coupling.terms import Terms
from pymc_sparsemix.coupling.units import find_effects, own_terms
from pymc_sparsemix.families.gaussian.family import Gaussian
from pymc_sparsemix.model.variables import Tensor
from pymc_sparsemix.support.checks import quoted

_MOST_SHARED = 12  # numbers that move along with the components
_MOST_EFFECTS = 10  # of a unit; its fit takes that many gradients


class Selection(NamedTuple):
    """The terms, and how far the step gets with them."""

    terms: Terms | None
    obstacle: str | None = None  # why the variables that were asked for cannot be moved
    reads_mixture: bool = False  # whether the terms depend on parts that they do not carry
    leaves_behind: bool = (
        False  # whether a variable with an entry for each component is not carried
    )
    tying: tuple[str, ...] = ()  # the terms that tie the allocations of several rows together
    on_rows: Terms | None = None  # if the terms hold the whole model, the user's terms on the rows

    def is_current(self) -> bool:
        """Tell whether it still holds for the model's data."""
        return self.terms is not None and self.terms.is_current()


def _sources(terms: dict[str, Tensor]) -> set[Tensor]:
    return set(ancestors(terms.values()))


def _parameter_parts(graph: MixtureGraph) -> set[Tensor]:
    return {value for part, value in graph.free.items() if part != "allocations"}


def _find_shared(graph: MixtureGraph, terms: dict[str, Tensor], held: set[Tensor]) -> list[Tensor]:
    """List the first few of the terms' other unknowns. Their further terms must not read parts."""
    sources, chosen, size = _sources(terms), [], 0
    for value in graph.other_values:
        if value not in sources or value in held or value in graph.component_values:
            continue
        more = graph.initial_point[value.name].size
        reads_parts = not _sources(graph.terms_on([value])).isdisjoint(_parameter_parts(graph))
        if size + more <= _MOST_SHARED and not reads_parts:
            chosen.append(value)
            size += more
    return chosen


def _find_few_effects(
    graph: MixtureGraph, terms: dict[str, Tensor], held: Collection[Tensor]
) -> dict[Tensor, int]:
    effects = find_effects(graph, terms, held, trusts_zeros=False)
    width = sum(graph.initial_point[value.name].size for value in effects) // graph.n_rows
    reads_parts = not _sources(graph.terms_on(list(effects))).isdisjoint(_parameter_parts(graph))
    return {} if reads_parts or width > _MOST_EFFECTS else effects


def _at_fault(
    graph: MixtureGraph, terms: dict[str, Tensor], test: Any, **unknowns: Any
) -> list[str]:
    """Name the terms whose own structure meets the test."""
    return [
        name
        for name, term in terms.items()
        if test(Terms(graph, {name: term}, **unknowns).structure)
    ]


def _with_all_unknowns(
    graph: MixtureGraph,
    terms: dict[str, Tensor],
    carried: Axes,
    effects: dict[Tensor, int],
    held: set[Tensor],
    compile_kwargs: Any,
) -> Terms:
    """Add the effects' terms, and the shared unknowns if the gradient survives them."""
    terms = terms | graph.terms_on(list(effects))
    # Centred effects that are not integrated out have no mode together with their spread.
    centred = [value for value in graph.effects if value not in effects]
    held = held | {*effects, *centred} | _sources(graph.priors_of(centred))
    unknowns: dict[str, Any] = {"carried": carried, "effects": effects}
    if shared := _find_shared(graph, terms, held):
        found = Terms(
            graph, terms | graph.terms_on(shared), compile_kwargs, shared=shared, **unknowns
        )
        if found.has_gradient and found.structure.separable:
            return found
    return Terms(graph, terms, compile_kwargs, **unknowns)


def _obstacle(graph: MixtureGraph, found: Terms, carried: Axes) -> str | None:
    if not found.structure.separable:
        terms = graph.terms_on([graph.free["allocations"], *carried])
        names = _at_fault(graph, terms, lambda structure: not structure.separable, carried=carried)
        return f"{quoted(names)} may depend on the parameters of several components"
    return None if found.has_gradient else f"{quoted(found.names)} has no gradient"


def select_outcomes(graph: MixtureGraph, compile_kwargs: Any) -> Selection:
    """Take the terms that depend on the allocations, with any latent rows as given."""
    allocations, carried = graph.free["allocations"], graph.component_values
    terms = graph.terms_on([allocations, *carried])
    # Whatever else the mixture reads must stay as it is within a step.
    held = _sources(graph.inputs) | _sources(graph.terms_on([graph.latent_rows]))
    if _sources(terms).isdisjoint(_parameter_parts(graph)):
        effects = _find_few_effects(graph, terms, held)
    else:
        effects = {}
    found = _with_all_unknowns(graph, terms, carried, effects, held, compile_kwargs)
    if not found.has_gradient:
        found = Terms(graph, terms, compile_kwargs, carried=carried)
    if obstacle := _obstacle(graph, found, carried):
        found = Terms(graph, graph.terms_on([allocations]), compile_kwargs)
    tying = _at_fault(graph, terms, lambda s: s.ties_rows) if found.structure.ties_rows else []
    reads_mixture = any(value.name in found.names_read for value in _parameter_parts(graph))
    leaves_behind = bool(obstacle) or _leaves_behind(found)
    return Selection(found, obstacle, reads_mixture, leaves_behind, tuple(tying))


def _leaves_behind(terms: Terms) -> bool:
    moved = {terms.key, *terms.carried.places}
    return terms.K > 1 and any(
        is_picked_by_allocations(terms.dependence, terms.point, str(terms.key), name)
        for name in terms.names_read
        if name not in moved
    )


def select_rows(graph: MixtureGraph, compile_kwargs: Any) -> Selection:
    """Take the terms that depend on the latent rows.

    If those also depend on the allocations, or on further effects of the units, the result holds
    the whole model: the rows are then effects like any other, and the means and precisions are
    carried like the user's parameters.
    """
    families, rows = graph.declaration.families, graph.latent_rows
    if len(families) != 1 or not isinstance(families[0], Gaussian) or graph.hidden:
        return Selection(None, "this kind of mixture cannot move its rows")
    if not (terms := graph.terms_on([rows])):
        return Selection(None, "nothing depends on the rows")
    on_parts = _parameter_parts(graph)
    if names := [name for name in terms if not on_parts.isdisjoint(ancestors([terms[name]]))]:
        return Selection(None, f"{quoted(names)} depends both on the rows and on the parameters")

    held = _sources(graph.inputs) - {rows}
    on_labels = not _sources(terms).isdisjoint([*graph.free.values(), *graph.component_values])
    can_carry = (
        {"allocations", "means", "precisions"} <= graph.free.keys()
        and graph.outside.keys() <= {"allocations"}
        and not families[0].tails.has_factors
    )
    is_entangled = on_labels or len(_find_few_effects(graph, terms, held)) > 1
    if can_carry and is_entangled and (whole := _select_whole(graph, held, compile_kwargs)):
        return whole
    if on_labels:
        return Selection(None, f"{quoted(terms)} depends both on the rows and on the allocations")

    if "allocations" in graph.outside:  # The block of those terms would not see shared ones move.
        held |= set(graph.other_values)
    found = _with_all_unknowns(graph, terms, {}, {rows: 0}, held, compile_kwargs)
    if found.structure.ties_rows:
        names = _at_fault(graph, terms, lambda structure: structure.ties_rows, effects={rows: 0})
        return Selection(None, f"{quoted(names)} may depend on several rows")
    if not found.has_gradient:
        return Selection(None, f"{quoted(terms)} has no gradient")
    return Selection(found)


def _select_whole(graph: MixtureGraph, held: set[Tensor], compile_kwargs: Any) -> Selection | None:
    common = graph.declaration.common
    parts = [graph.free[part] for part in ("means", "precisions") if part not in common]
    carried = {**graph.component_values, **dict.fromkeys(parts, 0)}
    terms = graph.terms_on([graph.latent_rows, graph.free["allocations"], *carried])
    effects = _find_few_effects(graph, terms, held)
    if graph.latent_rows not in effects:
        return None
    terms = terms | own_terms(graph) | graph.priors_of(parts)
    found = _with_all_unknowns(graph, terms, carried, effects, held, compile_kwargs)
    if found.structure.ties_rows or not (found.structure.separable and found.has_gradient):
        return None
    rows, shared = graph.latent_rows, [found.dependence.free[name] for name in found.shared.places]
    terms = graph.terms_on([rows, *shared])
    on_rows = Terms(graph, terms, compile_kwargs, shared=shared, effects={rows: 0})
    return Selection(found, leaves_behind=_leaves_behind(found), on_rows=on_rows)
