"""Metropolis-Hastings corrections for parameters on which other variables depend.

Every proposal here is reversible with respect to the mixture's plain conditional. Accepting it
by the ratio of the outside terms alone therefore samples the true conditional.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_sparsemix.coupling.graph import MixtureGraph
from pymc_sparsemix.coupling.outcomes.allocations import accepts
from pymc_sparsemix.coupling.reader import Reader
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.program import Call
from pymc_sparsemix.sampler.block import Block, Constraint, Searching, Splitting, Stage
from pymc_sparsemix.sampler.workspace import Workspace


def total(terms: Sequence[NDArray[Any]]) -> float:
    """Add up log density terms. An undefined density counts as zero."""
    result = float(sum(term.sum() for term in terms))
    return -np.inf if np.isnan(result) else result


class ParameterTerms:
    """Compiled once for all chains: ``readers`` has the terms of each owned parameter with any."""

    def __init__(self, graph: MixtureGraph, owned: set[str], compile_kwargs: Any) -> None:
        found = {
            part: terms for part, terms in graph.outside.items() if part in owned - {"allocations"}
        }
        self.names = sorted({name for terms in found.values() for name in terms})
        self.readers = {
            part: Reader(graph.model, list(terms.values()), compile_kwargs)
            for part, terms in found.items()
        }


class ConstraintBlock(Block, Constraint):
    """Stands for the ``terms`` that depend on the mixture's parameters. It scores no rows."""

    space: Workspace

    def __init__(self, terms: ParameterTerms, space: Workspace) -> None:
        super().__init__(space)
        self.terms = terms

    def add_scores(self, components: Integers, scores: Floats) -> None:
        pass

    def permute(self) -> list[Call]:
        return []

    def constraint(self) -> Constraint:
        return self

    def log_density(self) -> tuple[list[str], float]:
        self.space.write()
        densities = [total(reader(self.space.point)) for reader in self.terms.readers.values()]
        return self.terms.names, sum(densities)

    def correct(self, stage: Stage) -> Stage:
        for part in stage.parts:
            if reader := self.terms.readers.get(part):
                return Stage(Corrected(self.space, part, stage, reader), stage.parts)
        return stage

    # Split-merge and the search run only where they change nothing that these terms read.

    def splitting(self) -> Splitting:
        return _Indifferent(self)

    def searching(self) -> Searching:
        return _Unscored(self)


class _Indifferent(Splitting):
    keeps_scores = True

    def weigh(self) -> list[Call]:
        return []


class _Unscored(Searching):
    def log_evidence(self) -> float:
        return 0.0


class Corrected:
    """A stage for one part, made exact for the ``terms`` that depend on that part."""

    def __init__(self, space: Workspace, part: str, stage: Stage, terms: Reader) -> None:
        self.space, self.stage, self.terms = space, stage, terms
        self.rng, self.view, self.name = space.random.rng, space.views[part], space.role.names[part]
        # Given the allocations, the components' parameters are independent; the weights are not.
        self.by_component = part in space.mixture.per_component - space.weights.views.keys()

    def __call__(self) -> None:
        """Update the part."""
        self.space.write()
        self.value, self.density = self.view.copy(), total(self.terms(self.space.point))
        if self.by_component:
            self.offer_each(self.draw())
        else:
            self.offer(self.draw())
        if self.stage.local_moves:
            self.stage.local_moves(self)
        self.view[...] = self.value
        self.space.load()

    def draw(self) -> Floats:
        """Draw from the plain conditional."""
        self.stage.call()
        self.space.store()
        return self.view.copy()

    def offer(self, proposal: Floats) -> bool:
        """Make a proposal the new ``value``, if the terms accept it."""
        density = total(self.terms(self.space.point | {self.name: proposal}))
        if accepted := accepts(self.rng, density, self.density):
            self.value, self.density = proposal, density
        return accepted

    def offer_each(self, proposals: Floats) -> None:
        """Offer the components' proposals one by one."""
        for k, own in enumerate(proposals):
            proposal = self.value.copy()
            proposal[k] = own
            self.offer(proposal)

    def share_to_renew(self, *shape: int) -> Floats:
        """Draw how much of a value a local move renews, since no one share suits every term."""
        return np.asarray(1e-5 ** self.rng.random(shape))
