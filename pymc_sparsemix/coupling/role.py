"""Decide what a step can move in a larger model, and which blocks the rest of that model adds."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

from pymc_sparsemix.coupling.graph import MixtureGraph
from pymc_sparsemix.coupling.latent.block import LatentBlock
from pymc_sparsemix.coupling.outcomes.block import OutcomeBlock
from pymc_sparsemix.coupling.outcomes.constraints import ConstraintBlock, ParameterTerms
from pymc_sparsemix.coupling.packing import as_part
from pymc_sparsemix.coupling.selection import Selection, select_outcomes, select_rows
from pymc_sparsemix.families.gaussian.family import Gaussian
from pymc_sparsemix.sampler.block import Block
from pymc_sparsemix.sampler.role import UNKNOWNS, Mixture, Role
from pymc_sparsemix.sampler.workspace import Workspace
from pymc_sparsemix.support.checks import quoted


class Coupling:
    """The `Mixture` and the `Role` of a step that is ``asked`` to update some parts.

    Under ``scheme="auto"``, whoever owns the allocations also samples the terms' `UNKNOWNS`.

    Attributes
    ----------
    unknowns : set
        The names of the value variables that the terms' block holds.
    obstacles : set
        Why it holds no latent rows, or not all the others, if so.
    leaves_behind : bool
        Whether a split leaves latent rows, or variables with an entry for each component, behind.
    can_be_paced : bool
        Whether the step moves the terms so fully that more sweeps make up for slow mixing.
    """

    def __init__(
        self, graph: MixtureGraph, asked: set[str], scheme: str, threads: int, compile_kwargs: Any
    ) -> None:
        declaration, owned, self._outside = graph.declaration, asked - {UNKNOWNS}, graph.outside
        allocates = "allocations" in owned
        samples = UNKNOWNS in asked or (allocates and scheme == "auto")
        blocks: list[Callable[[Workspace], Block]] = [f.block for f in declaration.families]
        more_blocks: list[Callable[[Workspace], Block]] = []

        rows = selection = Selection(None)
        if samples and graph.latent_rows is not None:
            rows = selection = graph.once(select_rows, compile_kwargs)
        if rows.terms:
            blocks[0] = partial(LatentBlock, cast(Gaussian, declaration.families[0]), rows)
        elif "allocations" in graph.outside and (allocates or samples):
            selection = graph.once(select_outcomes, compile_kwargs)
            more_blocks.append(partial(OutcomeBlock, selection))
        self._selection = selection
        self.unknowns = set(selection.terms.unknowns) if selection.terms else set()
        self.obstacles = {each.obstacle for each in (rows, selection) if each.obstacle}
        if samples and self.unknowns:
            owned.add(UNKNOWNS)

        if (on_parameters := ParameterTerms(graph, owned, compile_kwargs)).readers:
            more_blocks.append(partial(ConstraintBlock, on_parameters))
        has_loose_rows = graph.latent_rows is not None and not rows.terms
        self.leaves_behind = has_loose_rows or bool(selection.left_behind)
        self.can_be_paced = (
            scheme == "auto"
            and bool(selection.terms)
            and owned >= declaration.per_component
            and graph.outside.keys() <= {"allocations"}
            and not (self.leaves_behind or selection.tying or self.obstacles)
        )

        self.mixture = Mixture(
            name=declaration.name,
            K=declaration.K,
            n_rows=graph.n_rows,
            n_features=declaration.r,
            known=declaration.known,
            missing=declaration.missing,
            per_component=declaration.per_component,
            weights=declaration.mixing.block,
            blocks=blocks,
        )
        names = {part: str(value.name) for part, value in graph.free.items()}
        self.role = Role(
            names=names | {as_part(name): name for name in self.unknowns},
            owned=frozenset(owned),
            plain=frozenset(owned - on_parameters.readers.keys()),
            cut=frozenset(declaration.parts.keys() - graph.intact.keys()),
            threads=threads,
            more_blocks=more_blocks,
        )

    def notice(self, in_the_way: frozenset[str]) -> str | None:
        """Name any terms that force slow moves on the step. The second step tells of obstacles."""
        if self.obstacles:
            return None
        parts, selection = in_the_way & self.role.owned, self._selection
        if names := sorted({name for part in parts for name in self._outside[part]}):
            return (
                f"{quoted(names)} depends on the parameters of {self.mixture.name!r}, so "
                "split-merge is off. That is exact, but it may mix slowly."
            )
        if selection.tying:
            return (
                f"{quoted(selection.tying)} may depend on the allocations of several rows, so each "
                "change is judged by the whole density. That is exact, but it may be slow."
            )
        if selection.left_behind:
            return (
                f"{quoted(selection.left_behind)} cannot follow a split or merge, which takes "
                "along only continuous variables with `dims=mix.component_dim` whose entries are "
                "not tied together. That is exact, but the number of clusters may mix slowly."
            )
        return None
