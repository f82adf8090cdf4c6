"""The log density terms of other variables that depend on a mixture's parts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from pymc.blocking import PointType

from pymc_sparsemix.sampler.graph import MixtureGraph
from pymc_sparsemix.sampler.reader import Reader


def total(terms: Sequence[NDArray[Any]]) -> float:
    """Add up log density terms. An undefined density counts as zero."""
    result = float(sum(term.sum() for term in terms))
    return -np.inf if np.isnan(result) else result


def accepts(rng: Generator, proposed: float, current: float) -> bool:
    """Decide by the Metropolis rule. From outside the support, any move is welcome."""
    return current == -np.inf or bool(-rng.exponential() < proposed - current)


class Terms:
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

    def log_density(self, point: PointType) -> float:
        """Add up the terms of all parts."""
        return sum(total(reader(point)) for reader in self.readers.values())
