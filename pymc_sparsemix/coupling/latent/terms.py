"""The terms that depend on a mixture's latent rows."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.traversal import ancestors

from pymc_sparsemix.coupling.graph import MixtureGraph
from pymc_sparsemix.coupling.proofs.dependence import Dependence, changed_structure
from pymc_sparsemix.coupling.proofs.entries import as_entries
from pymc_sparsemix.coupling.proofs.labels import SEVERAL
from pymc_sparsemix.coupling.reader import Reader
from pymc_sparsemix.families.gaussian.family import Gaussian
from pymc_sparsemix.numerics.linalg import Integers


class RowTerms:
    """Compiled once for all chains. The step can move the rows unless there is an ``obstacle``.

    Its ``owners`` give each entry of the terms its row.
    """

    def __init__(self, graph: MixtureGraph, compile_kwargs: Any) -> None:
        self.key, self.n = str(graph.latent_rows.name), graph.n_rows
        self.point, terms = graph.initial_point, graph.terms_on([graph.latent_rows])
        self.names = sorted(terms)
        self.obstacle = self._compile(graph, list(terms.values()), compile_kwargs)

    def _compile(self, graph: MixtureGraph, terms: list[Any], compile_kwargs: Any) -> str | None:
        families = graph.declaration.families
        if len(families) != 1 or not isinstance(families[0], Gaussian) or graph.hidden:
            return "this kind of mixture cannot move its rows"
        if not terms:
            return "nothing depends on the rows"
        if not set(ancestors(terms)).isdisjoint([*graph.free.values(), *graph.component_values]):
            return "a term depends both on the rows and on the allocations or parameters"
        entries = as_entries(graph.model, terms, self.point)
        self.dependence = Dependence(graph.model, entries)
        self._premises, self.owners = self.dependence.premises(), self._find_owners()
        if SEVERAL in self.owners:
            return "a term may depend on several rows"

        def make() -> Reader:
            gradient = pt.grad(entries.sum(), graph.latent_rows, disconnected_inputs="ignore")
            return Reader(graph.model, [entries, gradient], compile_kwargs)

        try:
            self.reader = graph.once("rows", compile_kwargs, make)
        except (NotImplementedError, NullTypeGradError):
            return "the model has no gradient"
        return None

    def _find_owners(self) -> Integers:
        return self.dependence.follow({self.key: np.arange(self.n)[:, None]}, self.point)

    def follow_data(self) -> None:
        """Find the owners anew if `pm.set_data` has changed what their proof rested on."""
        if (premises := self.dependence.premises()) != self._premises:
            if SEVERAL in (owners := self._find_owners()):
                raise changed_structure(self.names)
            self._premises, self.owners = premises, owners
