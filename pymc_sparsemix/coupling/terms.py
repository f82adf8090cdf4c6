"""Some terms of a larger model: what the graph proves about them, and their compiled form."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.blocking import PointType
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pymc_sparsemix.coupling.distinct import Tabled, with_tables
from pymc_sparsemix.coupling.flat import FlatFunction
from pymc_sparsemix.coupling.graph import MixtureGraph
from pymc_sparsemix.coupling.packing import Axes, Packing
from pymc_sparsemix.coupling.proofs.dependence import Dependence, changed_structure
from pymc_sparsemix.coupling.proofs.entries import as_entries
from pymc_sparsemix.coupling.proofs.polynomials import degrees
from pymc_sparsemix.coupling.proofs.structure import Structure, find_structure, is_conjugate
from pymc_sparsemix.model.variables import Tensor
from pymc_sparsemix.numerics.linalg import Floats, Integers

_ROUNDS = 3
_LOOK_UP = 0.2  # what an entry costs that is found in a table, against one that is computed


class Terms:
    """The ``terms``, by name, as a function of the allocations and of three kinds of unknown.

    It serves all chains; each evaluates it through a `Scorer` of its own.

    Attributes
    ----------
    carried : Packing
        The parameters of the components, (K, d).
    shared : Packing
        Parameters of all units, such as a noise level, (1, s). The carried and the shared ones in
        one vector are the *parameters*.
    effects : Packing
        The units' own variables, (N, q).
    structure : Structure
        What each entry of the terms depends on.
    owners : (entries,) array
        Where an entry counts: i for a unit, N + k for a component, and else N + K.
    names_read : list of str
        The value variables on which the terms depend.
    """

    def __init__(
        self,
        graph: MixtureGraph,
        terms: dict[str, Tensor],
        compile_kwargs: Any = None,
        *,
        carried: Axes | None = None,
        shared: Sequence[Tensor] = (),
        effects: Axes | None = None,
    ) -> None:
        self.K, self.n, self.point = graph.declaration.K, graph.n_rows, graph.initial_point
        self.names, self.key = sorted(terms), graph.allocations_key
        self.compile_kwargs = compile_kwargs
        self.carried = Packing(carried or {}, self.point, self.K)
        self.shared = Packing(dict.fromkeys(shared), self.point, 1)
        self.effects = Packing(effects or {}, self.point, self.n)
        self.n_parameters = self.carried.size + self.shared.size
        self._entries = as_entries(graph.model, list(terms.values()), self.point)
        self.dependence = Dependence(graph.model, self._entries)
        self.names_read = self.dependence.evaluate.names
        lengths = set(graph.model.dim_lengths.values())
        self._has_index_data = not lengths.issuperset(self.dependence.index_data)
        self._premises, self.structure = self.dependence.premises(), self._find_structure()
        self.owners = self.structure.owners(self.n, self.K)
        self._flatten()

    # What the graph proves

    def _find_structure(self) -> Structure:
        labels = self.carried.labels(), self.effects.labels()
        return find_structure(self.dependence, self.point, self.key, self.K, *labels)

    @cached_property
    def is_conjugate(self) -> bool:
        """Whether the terms are quadratic in the carried variables, alike in every component."""
        if not (self.key and self.carried.width) or self.effects.width or self.structure.ties_rows:
            return False
        names = list(self.carried.places)
        return is_conjugate(self.dependence, self.point, self.key, self.K, names)

    @cached_property
    def has_normal_effects(self) -> bool:
        """Whether the terms are quadratic in the units' own variables."""
        variables = [self.dependence.free[name] for name in self.effects.places]
        return degrees(self.dependence.nodes, variables).get(self.dependence.entries, 0) <= 2

    @cached_property
    def rounds(self) -> int:
        """How many rounds of Newton's method a sampler spends on the units' own variables."""
        return 1 if self.has_normal_effects else _ROUNDS

    @cached_property
    def cost(self) -> int:
        """Roughly how many entries are evaluated to score all units once."""
        if q := self.effects.width:
            return len(self.owners) * (1 + (q + 1) * self.rounds)
        share = self._tabled.share if self._tabled else 1
        return math.ceil(len(self.owners) * (_LOOK_UP + (1 - _LOOK_UP) * share))

    def is_current(self) -> bool:
        """Tell whether the data are still those on which the proofs rest."""
        return self.dependence.premises() == self._premises

    def follow_data(self) -> None:
        """Prove the structure anew if `pm.set_data` has changed what the proof rested on."""
        if (premises := self.dependence.premises()) == self._premises:
            return
        if [shape for shape, _ in premises] != [shape for shape, _ in self._premises]:
            raise changed_structure(self.names)
        structure = self._find_structure()
        if not structure.separable or structure.ties_rows > self.structure.ties_rows:
            raise changed_structure(self.names)
        self._premises, self.structure = premises, structure
        self.owners[...] = structure.owners(self.n, self.K)

    # The compiled form

    def _flatten(self) -> None:
        """Rewrite the entries on two vectors.

        The floats start with the parameters and the effects, and the integers with the allocations.
        """
        packings, free = (self.carried, self.shared, self.effects), self.dependence.free
        moving = {name for packing in packings for name in packing.places} | {self.key}
        leaves = [free[name] for name in self.names_read if name not in moving]
        self._data = [data for data in self.dependence.evaluate.shared if _is_dense(data)]
        self._places: dict[Tensor, tuple[bool, slice, tuple[int, ...]]] = {}
        lengths = {True: self.n_parameters + self.effects.size, False: self.n}
        for leaf in (*leaves, *self._data):
            values = self._value_of(leaf, self.point)
            is_float = values.dtype.kind == "f"
            span = slice(lengths[is_float], lengths[is_float] + values.size)
            self._places[leaf], lengths[is_float] = (is_float, span, values.shape), span.stop
        self._floats = pt.vector("floats", shape=(lengths[True],))
        self._integers = pt.vector("integers", shape=(lengths[False],), dtype="int64")

        cuts = {free[self.key]: self._integers[: self.n]} if self.key else {}
        self._matrices, start = [], 0
        for packing in packings:
            matrix = self._floats[start : start + packing.size].reshape(packing.shape)
            cuts |= {free[name]: cut for name, cut in packing.views(matrix, pt.moveaxis).items()}
            self._matrices += [matrix] if packing.size else []
            start += packing.size
        for leaf, (is_float, span, shape) in self._places.items():
            cuts[leaf] = (self._floats if is_float else self._integers)[span].reshape(shape)
        self._cuts = cuts
        self._flat_entries = self._on_vectors(self._entries)

    def _on_vectors(self, entries: Tensor) -> Tensor:
        sources = set(ancestors([entries]))
        swaps = {
            leaf: leaf.type.filter_variable(cut.astype(leaf.dtype))
            for leaf, cut in self._cuts.items()
            if leaf in sources
        }
        return graph_replace(entries, swaps) if swaps else entries

    def _value_of(self, leaf: Tensor, point: PointType) -> Any:
        return np.asarray(leaf.container.storage[0] if leaf in self._data else point[leaf.name])

    def new_inputs(self) -> tuple[Floats, Integers]:
        """Make the two vectors."""
        return np.zeros(self._floats.type.shape), np.zeros(self._integers.type.shape, np.int64)

    def input_views(self, floats: Floats) -> dict[str, Floats]:
        """Give the places in that vector of the continuous variables that are no unknowns here."""
        return {
            leaf.name: floats[span].reshape(shape)
            for leaf, (is_float, span, shape) in self._places.items()
            if is_float and leaf not in self._data
        }

    def write_inputs(self, point: PointType, floats: Floats, integers: Integers) -> None:
        """Fill in the data, and those variables of the point that are no unknowns here."""
        for leaf, (is_float, span, _) in self._places.items():
            (floats if is_float else integers)[span] = self._value_of(leaf, point).ravel()

    @cached_property
    def _gradients(self) -> list[Tensor] | None:
        if not self._matrices:
            return []
        try:
            total = self._flat_entries.sum()
            gradients = list(pt.grad(total, self._matrices, disconnected_inputs="ignore"))
        except (NotImplementedError, NullTypeGradError):
            return None
        return [gradients[-1], *gradients[:-1]] if self.effects.width else gradients

    @property
    def has_gradient(self) -> bool:
        """Whether PyTensor can differentiate the terms by all the unknowns."""
        return self._gradients is not None

    def _compiled(self, outputs: list[Tensor]) -> FlatFunction:
        return FlatFunction(self._floats, self._integers, outputs, self.compile_kwargs)

    @cached_property
    def _tabled(self) -> Tabled | None:
        """Gradients go without tables, in whose unused cells they might be NaN."""
        if not (self.key and self.n_parameters) or self.effects.width or self.is_conjugate:
            return None
        if self._has_index_data:  # Tables could not follow a change in those.
            return None
        return with_tables(self.dependence, self.point, self.key, self.K)

    @cached_property
    def values(self) -> FlatFunction:
        """A function that gives the entries, and the gradient of their sum by the effects."""
        if self.is_conjugate or not self.n_parameters:  # A second function would save little.
            return self.gradients
        if self._tabled:
            return self._compiled([self._on_vectors(self._tabled.entries)])
        of_effects = (self._gradients or [])[:1] if self.effects.width else []
        return self._compiled([self._flat_entries, *of_effects])

    @cached_property
    def gradients(self) -> FlatFunction:
        """One that goes on to give the gradient by the parameters."""
        return self._compiled([self._flat_entries, *(self._gradients or ())])


def _is_dense(data: Tensor) -> bool:
    return isinstance(data.container.storage[0], np.ndarray | np.generic)
