"""Metropolis-Hastings corrections for parameters on which other variables depend.

Every proposal here is reversible with respect to the mixture's plain conditional. Accepting it
by the ratio of the outside terms alone therefore samples the true conditional.
"""

import numpy as np

from pymc_sparsemix.families.outside.terms import accepts, total
from pymc_sparsemix.numerics.linalg import Floats
from pymc_sparsemix.sampler.block import Stage
from pymc_sparsemix.sampler.reader import Reader
from pymc_sparsemix.sampler.workspace import Workspace


class Corrected:
    """A stage for one part, made exact for the ``terms`` that depend on that part."""

    def __init__(self, space: Workspace, part: str, stage: Stage, terms: Reader) -> None:
        self.space, self.stage, self.terms = space, stage, terms
        self.rng, self.view, self.name = space.random.rng, space.views[part], space.role.names[part]
        # Given the allocations, the components' parameters are independent; the weights are not.
        self.by_component = part in space.declaration.per_component and part != "weights"

    def __call__(self) -> None:
        """Update the part."""
        self.space.write()
        self.value, self.density = self.view.copy(), total(self.terms(self.space.point))
        if self.by_component:
            self.offer_each(self.draw())
        else:
            self.offer(self.draw())
        if self.stage.nearby:
            self.stage.nearby(self)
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
        for k, line in enumerate(proposals):
            proposal = self.value.copy()
            proposal[k] = line
            self.offer(proposal)

    def novelty(self, *shape: int) -> Floats:
        """Draw how much of a value a local move renews, since no one share suits every term."""
        return np.asarray(1e-5 ** self.rng.random(shape))
