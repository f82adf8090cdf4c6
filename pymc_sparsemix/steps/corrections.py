"""Metropolis-Hastings corrections for parameters on which other variables depend.

Every proposal here is reversible with respect to the mixture's plain conditional. Accepting it
by the ratio of the outside terms alone therefore samples the true conditional.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from pymc_sparsemix.steps.graph import Reader, total
from pymc_sparsemix.steps.workspace import Workspace

Array = NDArray[np.float64]


def accepts(rng: Generator, proposed: float, current: float) -> bool:
    """Decide by the Metropolis rule. From outside the support, any move is welcome."""
    return current == -np.inf or bool(-rng.exponential() < proposed - current)


def _log_gammas(rng: Generator, shapes: Any) -> Array:
    return np.asarray(
        np.log(rng.gamma(shapes + 1)) - rng.exponential(size=np.shape(shapes)) / shapes
    )


class Corrected:
    """A kernel for one part, made exact for the ``terms`` that depend on that part."""

    def __init__(
        self, space: Workspace, part: str, kernel: Callable[[], Any], terms: Reader
    ) -> None:
        self.space, self.part, self.kernel, self.terms = space, part, kernel, terms
        self.rng, self.view, self.name = space.state.rng, space.views[part], space.names[part]

    def __call__(self) -> None:
        """Update the part."""
        self.space.write(self.space.names)
        self.value, self.density = self.view.copy(), total(self.terms(self.space.point))
        if self.part == "means":
            self._update_each_component(self._draw())
            self._update_each_component(self._nearby_means())
        elif self.part == "precisions":
            self._update_each_component(self._draw())
        else:
            self._offer(self._draw())
        if self.part == "weights":
            self._nudge_weights()
        self.view[...] = self.value
        self.space.unpack()

    def _draw(self) -> Array:
        self.kernel()
        self.space.pack()
        return self.view.copy()

    def _offer(self, proposal: Array) -> bool:
        density = total(self.terms(self.space.point | {self.name: proposal}))
        if accepted := accepts(self.rng, density, self.density):
            self.value, self.density = proposal, density
        return accepted

    def _update_each_component(self, proposals: Array) -> None:
        for k, line in enumerate(proposals):
            proposal = self.value.copy()
            proposal[k] = line
            self._offer(proposal)

    def _novelty(self, *shape: int) -> Array:
        """Draw how much of a value a local move renews, since no one share suits every term."""
        return np.asarray(1e-5 ** self.rng.random(shape))

    def _nearby_means(self) -> Array:
        """Take an autoregressive step, built from three draws of the normal conditional."""
        new = self._novelty(len(self.value), 1)
        noise = np.sqrt(new * (1 - new)) * (self._draw() - self._draw())
        return (1 - new) * self.value + new * self._draw() + noise

    def _nudge_weights(self) -> None:
        """Renew a share of each gamma variate behind the Dirichlet conditional in turn."""
        rng, shapes = self.rng, np.exp(self.space.views["e0"]) + self.space.state.counts
        new = np.sqrt(self._novelty(len(shapes))) * (1 - 1e-9)
        kept, lost, added = (_log_gammas(rng, shapes * share) for share in (1 - new, new, new))
        logs = self.value - np.logaddexp.reduce(self.value) + _log_gammas(rng, shapes.sum())
        renewed = np.logaddexp(logs + kept - np.logaddexp(kept, lost), added)
        for k in range(len(logs)):
            proposal = logs.copy()
            proposal[k] = renewed[k]
            if self._offer(proposal - np.logaddexp.reduce(proposal)):
                logs = proposal
