"""The terms that depend on the allocations, and the parameters that go with the components."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.blocking import PointType
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pymc_sparsemix.coupling.graph import MixtureGraph
from pymc_sparsemix.coupling.proofs.dependence import Dependence, changed_structure
from pymc_sparsemix.coupling.proofs.entries import as_entries
from pymc_sparsemix.coupling.proofs.structure import (
    Structure,
    find_structure,
    is_conjugate,
    is_picked_by_allocations,
)
from pymc_sparsemix.coupling.reader import Reader
from pymc_sparsemix.model.family import Tensor
from pymc_sparsemix.numerics.linalg import Floats
from pymc_sparsemix.sampler.partition import allocation_dtype

Evaluator = Callable[[Any, Floats], list[Floats]]  # of the allocations and the carried matrix

_MOST_SHARED = 12  # numbers that the search fits along with the components


class Packing:
    """Value variables side by side in one matrix, whose first axis stands for their ``axes``."""

    def __init__(self, axes: dict[Tensor, int | None], point: PointType, length: int) -> None:
        self.places: dict[str, tuple[slice, tuple[int, ...], int | None]] = {}
        self.length, self.width = length, 0
        for value, axis in axes.items():
            shape, size = point[value.name].shape, point[value.name].size // length
            rest = shape if axis is None else (length, *shape[:axis], *shape[axis + 1 :])
            self.places[value.name] = slice(self.width, self.width + size), rest, axis
            self.width += size

    def views(self, matrix: Any, move_axis: Any = np.moveaxis) -> dict[str, Any]:
        """Cut a matrix, array or tensor, into the variables."""
        cuts = {
            name: (matrix[:, columns].reshape(shape), axis)
            for name, (columns, shape, axis) in self.places.items()
        }
        return {
            name: move_axis(cut, 0, axis) if axis else cut for name, (cut, axis) in cuts.items()
        }

    def pack(self, point: PointType) -> Floats:
        """Gather the variables of a point."""
        matrix = np.empty((self.length, self.width))
        for name, view in self.views(matrix).items():
            view[...] = point[name]
        return matrix

    def reader(self, graph: MixtureGraph, entries: Tensor, compile_kwargs: Any) -> Reader:
        """Compile the entries and the gradient of their sum, given such a matrix."""
        matrix, values = pt.matrix("matrix", shape=(self.length, self.width)), graph.values_by_name
        cuts = self.views(matrix, pt.moveaxis)
        swaps = {values[name]: values[name].type.filter_variable(cut) for name, cut in cuts.items()}
        entries = graph_replace(entries, swaps, strict=False)
        return Reader(
            graph.model, [entries, pt.grad(entries.sum(), matrix)], compile_kwargs, [matrix]
        )


class OutcomeTerms:
    """Compiled once for all chains.

    Attributes
    ----------
    carried : Packing
        The user's variables on the component dimension, if the step can carry them along.
    shared : Packing
        The few other unknowns of these terms, such as a noise level, which the search refits.
    obstacle : str or None
        Why variables on the component dimension are not carried, if there are such.
    structure : Structure
        What each entry of the terms depends on.
    conjugate : bool
        Whether the terms are quadratic in the carried variables, alike in every component.
    left_behind : list of str
        The variables with an entry for each component that are not carried.
    """

    def __init__(self, graph: MixtureGraph, compile_kwargs: Any) -> None:
        self.K, self.n = graph.declaration.K, graph.n_rows
        self.dtype = allocation_dtype(self.K)
        self.key, self.point = str(graph.free["allocations"].name), graph.initial_point
        self.obstacle = self._try_carrying(graph, graph.component_values, compile_kwargs)
        if self.obstacle:
            self._try_carrying(graph, {}, compile_kwargs)
        self.reads_mixture = any(
            value.name in self.reader.names
            for part, value in graph.free.items()
            if part != "allocations"
        )
        self.conjugate = self._is_conjugate()
        self.left_behind = [
            name
            for name in self.reader.names
            if name != self.key
            and self.K > 1
            and is_picked_by_allocations(self.dependence, self.point, self.key, name)
        ]
        self._effects = [value.name for value in graph.effects if value.dtype == "float64"]
        self._find_shared(graph, compile_kwargs)

    def _try_carrying(
        self, graph: MixtureGraph, values: dict[Tensor, int | None], compile_kwargs: Any
    ) -> str | None:
        """Set up the terms for carrying these variables, or else say what stands in the way."""
        terms = graph.terms_on([graph.free["allocations"], *values])
        entries = as_entries(graph.model, list(terms.values()), self.point)
        self.names, self.carried = sorted(terms), Packing(values, self.point, self.K)
        self.dependence = Dependence(graph.model, entries)
        self._premises, self.structure = self.dependence.premises(), self._find_structure()
        if not self.structure.separable:
            return "a term may depend on the parameters of several components"
        if values:
            purpose, make = "carried", partial(self.carried.reader, graph, entries, compile_kwargs)
        else:
            purpose, make = "outcomes", partial(Reader, graph.model, [entries], compile_kwargs)
        try:
            self.reader = graph.once(purpose, compile_kwargs, make)
        except (NotImplementedError, NullTypeGradError):
            return "the model has no gradient"
        return None

    def _find_structure(self) -> Structure:
        components = np.arange(self.K)[:, None].repeat(self.carried.width, axis=1)
        labels = self.carried.views(components)
        return find_structure(self.dependence, self.point, self.key, self.K, labels, {})

    def _is_conjugate(self) -> bool:
        names = list(self.carried.places)
        if not names or self.reads_mixture or self.structure.ties_rows:
            return False
        return is_conjugate(self.dependence, self.point, self.key, self.K, names)

    def follow_data(self) -> None:
        """Prove the structure anew if `pm.set_data` has changed what the proof rested on."""
        if (premises := self.dependence.premises()) == self._premises:
            return
        structure = self._find_structure()
        if not structure.separable or structure.ties_rows > self.structure.ties_rows:
            raise changed_structure(self.names)
        if self.conjugate and not self._is_conjugate():
            raise changed_structure(self.names)
        self._premises, self.structure = premises, structure

    def _find_shared(self, graph: MixtureGraph, compile_kwargs: Any) -> None:
        point, size = graph.initial_point, 0
        chosen: dict[Tensor, int | None] = {}
        # Whatever else the mixture reads must stay as it is within a step.
        elsewhere = [*graph.inputs.values(), *graph.terms_on([graph.latent_rows]).values()]
        taken = set(ancestors(elsewhere)) | set(graph.component_values)
        taken |= set(graph.effects)  # Together with their spread they have no mode.
        for value in graph.other_values:
            fits = size + point[value.name].size <= _MOST_SHARED
            if value.name in self.reader.names and value not in taken and fits:
                chosen[value], size = None, size + point[value.name].size
        self.shared = Packing(dict(chosen if self.carried.width else {}), point, 1)
        if self.shared.width:  # For a single number, it runs too seldom to be worth compiling.
            options = compile_kwargs if self.shared.width > 1 else {"mode": "FAST_COMPILE"}
            entries = as_entries(graph.model, list(graph.terms_on(list(chosen)).values()), point)
            try:
                self.shared_reader = graph.once(
                    "shared", options, lambda: self.shared.reader(graph, entries, options)
                )
            except (NotImplementedError, NullTypeGradError):
                self.shared = Packing({}, point, 1)

    def effects_are_sampled(self, point: PointType) -> bool:
        """Tell whether centred random effects have left their start, where many are equal.

        Until then, fitting their spread would drive it to 0.
        """
        return all(np.unique(point[name]).size == point[name].size for name in self._effects)

    def at(self, point: PointType) -> Evaluator:
        """Give the entries, and any gradient, as a function of the allocations and the matrix."""
        evaluate, dtype = self.reader.at(point, self.key), self.dtype
        if self.carried.width:
            return lambda allocations, matrix: evaluate(
                allocations.astype(dtype, copy=False), matrix
            )
        return lambda allocations, matrix: evaluate(allocations.astype(dtype, copy=False))
