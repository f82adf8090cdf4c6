"""Decide what a step can move in a larger model, and which blocks the rest of it adds."""

from collections.abc import Callable
from functools import partial
from typing import Any

from pymc_sparsemix.families.latent.terms import RowTerms
from pymc_sparsemix.families.outside.block import ConstraintBlock, OutcomeBlock
from pymc_sparsemix.families.outside.carrying import CarryingBlock
from pymc_sparsemix.families.outside.conjugate import ConjugateBlock, prior_deviations
from pymc_sparsemix.families.outside.outcomes import Outcomes
from pymc_sparsemix.families.outside.terms import Terms
from pymc_sparsemix.sampler.block import Block
from pymc_sparsemix.sampler.graph import MixtureGraph
from pymc_sparsemix.sampler.workspace import ALONG, Role, Workspace


def find_role(
    graph: MixtureGraph, asked: set[str], scheme: str, threads: int, compile_kwargs: Any
) -> tuple[Role, dict[str, str]]:
    """Find the role of a step that is ``asked`` to update some parts, and any obstacles.

    Under ``scheme="auto"``, whoever owns the allocations also moves what goes `ALONG` with them.
    """
    owned, obstacles = (asked | graph.hidden) - ALONG, {}
    allocates = "allocations" in owned
    wanted = ALONG if allocates and scheme == "auto" else ALONG & asked
    names = {part: str(value.name) for part, value in graph.free.items()}
    blocks: list[Callable[[Workspace], Block]] = []
    row_terms, leaves_behind = None, False

    if "allocations" in graph.outside and (allocates or "carried" in wanted):
        outcomes = Outcomes(graph, compile_kwargs)
        names |= {key: key for key in (*outcomes.carried.places, *outcomes.shared.places)}
        if outcomes.obstacle:
            obstacles["carried"] = outcomes.obstacle
        elif outcomes.carried.width:
            owned |= wanted & {"carried"}
        leaves_behind = bool(outcomes.obstacle or outcomes.left_behind)
        if "carried" in owned and (steps := prior_deviations(outcomes)) is not None:
            blocks.append(partial(ConjugateBlock, outcomes, steps))
        else:
            blocks.append(
                partial(CarryingBlock if outcomes.carried.width else OutcomeBlock, outcomes)
            )
        if allocates and graph.latent_rows is not None and outcomes.structure.ties_rows:
            wanted -= {"rows"}  # Allocations that are accepted one by one cannot take rows along.

    if graph.latent_rows is not None and "rows" in wanted:
        row_terms = RowTerms(graph, compile_kwargs)
        if row_terms.obstacle:
            obstacles["rows"], row_terms = row_terms.obstacle, None
        else:
            names["rows"], owned = row_terms.key, owned | {"rows"}

    if (terms := Terms(graph, owned, compile_kwargs)).readers:
        blocks.append(partial(ConstraintBlock, terms))
    role = Role(
        names=names,
        owned=frozenset(owned),
        plain=frozenset(owned - terms.readers.keys()),
        cut=frozenset(graph.declaration.parts.keys() - graph.intact.keys()),
        threads=threads,
        more_blocks=blocks,
        row_terms=row_terms,
        leaves_behind=leaves_behind or (graph.latent_rows is not None and row_terms is None),
    )
    return role, obstacles
