"""The terms that depend on a mixture's latent rows."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.traversal import ancestors

from pymc_sparsemix.numerics.linalg import Integers
from pymc_sparsemix.sampler.graph import MixtureGraph
from pymc_sparsemix.sampler.probing import SEVERAL, find_owners, hides_a_term, jittered
from pymc_sparsemix.sampler.reader import Reader, flattened


class RowTerms:
    """Compiled once for all chains. The step can move the rows unless there is an ``obstacle``."""

    def __init__(self, graph: MixtureGraph, compile_kwargs: Any) -> None:
        self.key, self.n = str(graph.latent_rows.name), graph.n_rows
        self.point, terms = graph.initial_point, graph.terms_on([graph.latent_rows])
        self.obstacle = self._compile(graph, list(terms.values()), compile_kwargs)
        if not self.obstacle:
            self.unit = graph.declaration.families[0].unit
            owners = self.probe()
            if (owners == SEVERAL).any() or hides_a_term(graph, terms, owners >= 0, terms):
                self.obstacle = "a term depends on several rows, or is a constraint"

    def _compile(self, graph: MixtureGraph, terms: list[Any], compile_kwargs: Any) -> str | None:
        families = graph.declaration.families
        if len(families) != 1 or not families[0].moves_rows or graph.hidden:
            return "this kind of mixture cannot move its rows"
        if not terms:
            return "nothing depends on the rows"
        if not set(ancestors(terms)).isdisjoint([*graph.free.values(), *graph.component_values]):
            return "a term depends both on the rows and on the allocations or parameters"

        def make() -> Reader:
            entries = flattened(terms)
            gradient = pt.grad(entries.sum(), graph.latent_rows, disconnected_inputs="ignore")
            return Reader(graph.model, [entries, gradient], compile_kwargs)

        try:
            self.reader = graph.once("rows", compile_kwargs, make)
        except (NotImplementedError, NullTypeGradError):
            return "the model has no gradient"
        return None

    def probe(self) -> Integers:
        """Find the row of each entry, with the data as they are now."""
        rng = np.random.default_rng(0)
        evaluate, middle = self.reader.at(jittered(self.point, rng), self.key), self.point[self.key]
        here = middle + self.unit * rng.normal(0, 0.1, middle.shape)
        there = here + self.unit * np.copysign(rng.uniform(0.1, 0.2, middle.shape), here - middle)
        with np.errstate(all="ignore"):
            return find_owners(
                lambda flags: evaluate(np.where(flags[:, None], there, here))[0], self.n, rng
            )
