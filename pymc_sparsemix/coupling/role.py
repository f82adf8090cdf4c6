"""Decide what a step can move in a larger model, and which blocks the rest of that model adds."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

from pymc_sparsemix.coupling.graph import MixtureGraph
from pymc_sparsemix.coupling.latent.block import LatentBlock
from pymc_sparsemix.coupling.outcomes.block import OutcomeBlock
from pymc_sparsemix.coupling.outcomes.conjugate import ConjugateParameters, prior_deviations
from pymc_sparsemix.coupling.outcomes.constraints import ConstraintBlock, ParameterTerms
from pymc_sparsemix.coupling.outcomes.user_parameters import UserParameters
from pymc_sparsemix.coupling.outcomes.with_rows import RowsAndParameters
from pymc_sparsemix.coupling.packing import as_part
from pymc_sparsemix.coupling.selection import Selection, select_outcomes, select_rows
from pymc_sparsemix.coupling.terms import Terms
from pymc_sparsemix.families.gaussian.family import Gaussian
from pymc_sparsemix.sampler.block import Block
from pymc_sparsemix.sampler.sweep import affordable_sweeps
from pymc_sparsemix.sampler.workspace import ALONG, Mixture, Role, Workspace
from pymc_sparsemix.support.checks import quoted

# An outcome can cut the clusters in many ways of like mass, and one sweep seldom leaves its way.
_MOST_SWEEPS, _ENTRIES_PER_DRAW = 10, 20_000
_COSTLY_SWEEPS = 2.5  # Of those sweeps, so many also move parameters that are not conjugate.


class Coupling:
    """The `Mixture` and the `Role` of a step that is ``asked`` to update some parts.

    Under ``scheme="auto"``, whoever owns the allocations also moves what goes `ALONG` with them.

    Attributes
    ----------
    moved : set
        What the step may change beyond the parts that it owns.
    obstacles : dict
        Why the step cannot move the ``"rows"`` or the ``"carried"`` parameters, if so.
    leaves_behind : bool
        Whether a split leaves latent rows, or variables with an entry for each component, behind.
    sweeps : int
        The least number of sweeps for each draw.
    can_be_paced : bool
        Whether the step moves an outcome's terms so fully that more sweeps make up for slow mixing.
    """

    def __init__(
        self, graph: MixtureGraph, asked: set[str], scheme: str, threads: int, compile_kwargs: Any
    ) -> None:
        declaration = graph.declaration
        self._outside = graph.outside
        self._owned = asked - ALONG
        allocates = "allocations" in self._owned
        self._wanted = ALONG if allocates and scheme == "auto" else ALONG & asked
        self._names = {part: str(value.name) for part, value in graph.free.items()}
        self._blocks: list[Callable[[Workspace], Block]] = [f.block for f in declaration.families]
        self._more_blocks: list[Callable[[Workspace], Block]] = []
        self.moved: set[str] = set()
        self.obstacles: dict[str, str] = {}
        self.leaves_behind = False
        self._tying: tuple[str, ...] = ()
        self._integrates = allocates and scheme == "auto"
        is_whole = self._integrates and self._owned >= declaration.per_component
        self.sweeps = _cheap_sweeps(graph) if is_whole else 1

        rows = Selection(None)
        if graph.latent_rows is not None and "rows" in self._wanted:
            rows = graph.once(select_rows, compile_kwargs)
        if rows.on_rows and (not allocates or graph.free.keys() <= self._owned):
            self._add_rows_and_parameters(graph, rows)
        else:
            if "allocations" in graph.outside and (allocates or "carried" in self._wanted):
                self._add_outcomes(graph.once(select_outcomes, compile_kwargs))
            if rows.obstacle:
                self.obstacles["rows"] = rows.obstacle
            # Allocations that may be rejected cannot take rows along.
            elif rows.terms and not rows.on_rows and not (allocates and self._tying):
                self._add_latent_rows(graph, rows.terms)
        self.leaves_behind |= graph.latent_rows is not None and "rows" not in self._owned
        if (on_parameters := ParameterTerms(graph, self._owned, compile_kwargs)).readers:
            self._more_blocks.append(partial(ConstraintBlock, on_parameters))

        is_tabulated = not (self._tying or self.obstacles)
        is_alone = graph.outside.keys() == {"allocations"} and graph.latent_rows is None
        self.can_be_paced = is_whole and is_tabulated and is_alone and not self.leaves_behind

        self.mixture = Mixture(
            name=declaration.name,
            K=declaration.K,
            n_rows=graph.n_rows,
            n_features=declaration.r,
            known=declaration.known,
            missing=declaration.missing,
            per_component=declaration.per_component,
            weights=declaration.mixing.block,
            blocks=self._blocks,
        )
        self.role = Role(
            names=self._names,
            owned=frozenset(self._owned),
            plain=frozenset(self._owned - on_parameters.readers.keys()),
            cut=frozenset(declaration.parts.keys() - graph.intact.keys()),
            threads=threads,
            more_blocks=self._more_blocks,
        )

    def notice(self, in_the_way: frozenset[str]) -> str | None:
        """Name any terms that force slow moves on the step. The second step tells of obstacles."""
        if self.obstacles:
            return None
        parts = in_the_way & self._owned
        if names := sorted({name for part in parts for name in self._outside[part]}):
            return (
                f"{quoted(names)} depends on the parameters of {self.mixture.name!r}, so "
                "split-merge is off. That is exact, but it may mix slowly."
            )
        if self._tying:
            return (
                f"{quoted(self._tying)} may depend on the allocations of several rows, so each "
                "change is judged by the whole density. That is exact, but it may be slow."
            )
        return None

    def _name_unknowns(self, terms: Terms) -> None:
        keys = {*terms.carried.places, *terms.shared.places, *terms.effects.places}
        self._names |= {as_part(key): key for key in keys - set(self._names.values())}
        self.moved |= {part for part, key in self._names.items() if key in keys}

    def _add_outcomes(self, selection: Selection) -> None:
        terms: Any = selection.terms
        self._name_unknowns(terms)
        self.leaves_behind, self._tying = selection.leaves_behind, selection.tying
        if selection.obstacle:
            self.obstacles["carried"] = selection.obstacle
        elif terms.carried.width:
            self._owned |= self._wanted & {"carried"}
        if "carried" in self._owned and (steps := prior_deviations(selection)) is not None:
            self._more_blocks.append(partial(ConjugateParameters, selection, steps))
        else:
            kind = UserParameters if terms.carried.width else OutcomeBlock
            self.sweeps = max(1, min(self.sweeps, _ENTRIES_PER_DRAW // terms.cost))
            self.sweeps = 1 if selection.tying else self.sweeps
            share = min(1, _COSTLY_SWEEPS / self.sweeps)
            self._more_blocks.append(
                partial(kind, selection, integrates=self._integrates, share=share)
            )

    def _add_latent_rows(self, graph: MixtureGraph, terms: Terms) -> None:
        self._names["rows"] = graph.latent_rows.name
        self._name_unknowns(terms)
        self._owned.add("rows")
        family = cast(Gaussian, graph.declaration.families[0])
        self._blocks[0] = partial(LatentBlock, family, terms)

    def _add_rows_and_parameters(self, graph: MixtureGraph, selection: Any) -> None:
        self._names["rows"] = graph.latent_rows.name
        self._name_unknowns(selection.terms)
        self._owned |= self._wanted
        family = cast(Gaussian, graph.declaration.families[0])
        self._blocks[0] = partial(RowsAndParameters, family, selection)
        self.leaves_behind = selection.leaves_behind


def _cheap_sweeps(graph: MixtureGraph) -> int:
    """Give the sweeps for each draw, which are several for a small table with an outcome."""
    declaration = graph.declaration
    is_compiled = declaration.r and all(family.compiled for family in declaration.families)
    if is_compiled and graph.outside.keys() == {"allocations"} and graph.latent_rows is None:
        return affordable_sweeps(graph.n_rows, declaration.r, _MOST_SWEEPS)
    return 1
