"""Decide what a step can move in a larger model, and which blocks the rest of that model adds."""

from collections.abc import Callable
from functools import partial
from typing import Any

from pymc_sparsemix.coupling.graph import MixtureGraph
from pymc_sparsemix.coupling.latent.block import LatentBlock
from pymc_sparsemix.coupling.latent.terms import RowTerms
from pymc_sparsemix.coupling.outcomes.block import OutcomeBlock
from pymc_sparsemix.coupling.outcomes.conjugate import ConjugateParameters, prior_deviations
from pymc_sparsemix.coupling.outcomes.constraints import ConstraintBlock, ParameterTerms
from pymc_sparsemix.coupling.outcomes.terms import OutcomeTerms
from pymc_sparsemix.coupling.outcomes.user_parameters import UserParameters
from pymc_sparsemix.sampler.block import Block
from pymc_sparsemix.sampler.workspace import ALONG, Mixture, Role, Workspace


class Coupling:
    """The `Mixture` and the `Role` of a step that is ``asked`` to update some parts.

    Under ``scheme="auto"``, whoever owns the allocations also moves what goes `ALONG` with them.

    Attributes
    ----------
    obstacles : dict
        Why the step cannot move the ``"rows"`` or the ``"carried"`` parameters, if so.
    leaves_behind : bool
        Whether a split leaves latent rows, or variables with an entry for each component, behind.
    is_compiled : bool
        Whether a sweep runs in kernels, and so is cheap.
    """

    def __init__(
        self, graph: MixtureGraph, asked: set[str], scheme: str, threads: int, compile_kwargs: Any
    ) -> None:
        declaration = graph.declaration
        self._owned = (asked | graph.hidden) - ALONG
        allocates = "allocations" in self._owned
        self._wanted = ALONG if allocates and scheme == "auto" else ALONG & asked
        self._names = {part: str(value.name) for part, value in graph.free.items()}
        self._blocks: list[Callable[[Workspace], Block]] = [f.block for f in declaration.families]
        self._more_blocks: list[Callable[[Workspace], Block]] = []
        self.obstacles: dict[str, str] = {}
        self.leaves_behind = False
        self.is_compiled = all(family.compiled for family in declaration.families)

        if "allocations" in graph.outside and (allocates or "carried" in self._wanted):
            self._add_outcomes(OutcomeTerms(graph, compile_kwargs))
        if graph.latent_rows is not None:
            if "rows" in self._wanted:
                self._add_latent_rows(declaration.families[0], RowTerms(graph, compile_kwargs))
            self.leaves_behind |= "rows" not in self._owned
        if (on_parameters := ParameterTerms(graph, self._owned, compile_kwargs)).readers:
            self._more_blocks.append(partial(ConstraintBlock, on_parameters))
            self.is_compiled = False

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

    def _add_outcomes(self, terms: OutcomeTerms) -> None:
        self._names |= {key: key for key in (*terms.carried.places, *terms.shared.places)}
        self.leaves_behind |= bool(terms.obstacle or terms.left_behind)
        if terms.obstacle:
            self.obstacles["carried"] = terms.obstacle
        elif terms.carried.width:
            self._owned |= self._wanted & {"carried"}
        if "carried" in self._owned and (steps := prior_deviations(terms)) is not None:
            self._more_blocks.append(partial(ConjugateParameters, terms, steps))
        else:
            kind = UserParameters if terms.carried.width else OutcomeBlock
            self._more_blocks.append(partial(kind, terms))
            self.is_compiled = False
        if "allocations" in self._owned and terms.structure.ties_rows:
            self._wanted -= {"rows"}  # Allocations that may be rejected cannot take rows along.

    def _add_latent_rows(self, family: Any, terms: RowTerms) -> None:
        if terms.obstacle:
            self.obstacles["rows"] = terms.obstacle
            return
        self._names["rows"] = terms.key
        self._owned.add("rows")
        self._blocks[0] = partial(LatentBlock, family, terms)
        self.is_compiled = False
