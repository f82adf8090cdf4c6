"""The log density terms of other variables that depend on a mixture's parts."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from pymc.blocking import PointType
from pymc.exceptions import SamplingError

from pymc_sparsemix.sampler.graph import MixtureGraph
from pymc_sparsemix.sampler.reader import Reader
from pymc_sparsemix.support.checks import quoted


def total(terms: Sequence[NDArray[Any]]) -> float:
    """Add up log density terms. An undefined density counts as zero."""
    result = float(sum(term.sum() for term in terms))
    return -np.inf if np.isnan(result) else result


def accepts(rng: Generator, proposed: float, current: float) -> bool:
    """Decide by the Metropolis rule. From outside the support, any move is welcome."""
    return current == -np.inf or bool(-rng.exponential() < proposed - current)


class Terms:
    """Compiled once for all chains: ``readers`` has the terms of each owned part that has any."""

    def __init__(self, graph: MixtureGraph, owned: set[str], compile_kwargs: Any) -> None:
        found = {part: terms for part, terms in graph.outside.items() if part in owned}
        self.mixture = graph.declaration.name
        self.names = sorted({name for terms in found.values() for name in terms})
        self.readers = {
            part: Reader(graph.model, list(terms.values()), compile_kwargs)
            for part, terms in found.items()
        }

    def log_density(self, point: PointType, parts: Iterable[str] | None = None) -> float:
        """Add up the terms of these parts, or of all."""
        return sum(total(self.readers[part](point)) for part in parts or self.readers)

    def check_support(self, point: PointType) -> None:
        """Refuse to sample from a state that the terms rule out."""
        if self.log_density(point) == -np.inf:
            raise SamplingError(
                f"Warm-up found no state of {self.mixture!r} that {quoted(self.names)} allows. "
                "Pass `initvals` that satisfy it."
            )
