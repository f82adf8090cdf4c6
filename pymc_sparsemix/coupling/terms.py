"""Some terms of a larger model: what the graph proves about them, and their compiled form."""

import logging
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.blocking import PointType
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pymc_sparsemix.coupling.distinct import with_tables
from pymc_sparsemix.coupling.flat import FlatFunction
from pymc_sparsemix.coupling.graph import MixtureGraph
from pymc_sparsemix.coupling.packing import Axes, Packing
from pymc_sparsemix.coupling.proofs.dependence import Dependence, changed_structure
from pymc_sparsemix.coupling.proofs.entries import as_entries
from pymc_sparsemix.coupling.proofs.polynomials import degrees
from pymc_sparsemix.coupling.proofs.structure import Structure, find_structure
from pymc_sparsemix.model.density import Tensor
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.support.checks import quoted

_log = logging.getLogger("pymc.sparsemix")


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
        self.unknowns = [*self.carried.places, *self.shared.places, *self.effects.places]
        self.n_parameters = self.carried.size + self.shared.size
        priors = [terms.get(graph.model.values_to_rvs[value].name) for value in effects or ()]
        given = set(ancestors([term for term in priors if term is not None])) - {*(effects or ())}
        self.has_centred_effects = not given.isdisjoint(graph.model.value_vars)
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
    def has_normal_effects(self) -> bool:
        """Whether the terms are quadratic in the units' own variables."""
        variables = [self.dependence.free[name] for name in self.effects.places]
        return degrees(self.dependence.nodes, variables).get(self.dependence.entries, 0) <= 2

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

        The floats start with the parameters, the effects and the entries' weights in the gradient,
        and the integers with the allocations.
        """
        packings, free = (self.carried, self.shared, self.effects), self.dependence.free
        moving = {*self.unknowns, self.key}
        leaves = [free[name] for name in self.names_read if name not in moving]
        self._data = [data for data in self.dependence.evaluate.shared if _is_dense(data)]
        self._places: dict[Tensor, tuple[bool, slice, tuple[int, ...]]] = {}
        self._n_moving = self.n_parameters + self.effects.size
        lengths = {True: self._n_moving + len(self.owners), False: self.n}
        for leaf in (*leaves, *self._data):
            values = self._value_of(leaf, self.point)
            is_float = values.dtype.kind == "f"
            span = slice(lengths[is_float], lengths[is_float] + values.size)
            self._places[leaf], lengths[is_float] = (is_float, span, values.shape), span.stop
        self._floats = pt.vector("floats", shape=(lengths[True],))
        self._integers = pt.vector("integers", shape=(lengths[False],), dtype="int64")

        cuts = {free[self.key]: self._integers[: self.n]} if self.key else {}
        self._matrices: dict[
            Tensor, Tensor
        ] = {}  # Each stands for its cut, until it has a gradient.
        start = 0
        for packing in packings:
            matrix = pt.matrix(shape=packing.shape)
            cuts |= {free[name]: cut for name, cut in packing.views(matrix, pt.moveaxis).items()}
            if packing.size:
                self._matrices[matrix] = self._floats[start:][: packing.size].reshape(packing.shape)
            start += packing.size
        for leaf, (is_float, span, shape) in self._places.items():
            cuts[leaf] = (self._floats if is_float else self._integers)[span].reshape(shape)
        self._cuts = cuts

    def _on_vectors(self, entries: Tensor) -> Tensor:
        sources = set(ancestors([entries]))
        swaps = {
            leaf: leaf.type.filter_variable(cut.astype(leaf.dtype))
            for leaf, cut in self._cuts.items()
            if leaf in sources
        }
        return graph_replace(entries, swaps) if swaps else entries

    def _value_of(self, leaf: Tensor, point: PointType) -> Any:
        return np.asarray(leaf.get_value(borrow=True) if leaf in self._data else point[leaf.name])

    def new_inputs(self) -> tuple[Floats, Integers]:
        """Make the two vectors."""
        return np.zeros(self._floats.type.shape), np.zeros(self._integers.type.shape, np.int64)

    def write_inputs(self, point: PointType, floats: Floats, integers: Integers) -> None:
        """Fill in the data, and those variables of the point that are no unknowns here."""
        for leaf, (is_float, span, _) in self._places.items():
            (floats if is_float else integers)[span] = self._value_of(leaf, point).ravel()

    @cached_property
    def _flat_entries(self) -> Tensor:
        entries, reads_labels = self._entries, self.key in self.names_read
        # Tables could not follow a change in data that serve as indices.
        if reads_labels and self.n_parameters and not (self.effects.width or self._has_index_data):
            entries = with_tables(self.dependence, self.point, str(self.key), self.K)
        return rewrite_pregrad(self._on_vectors(entries))

    @cached_property
    def _gradients(self) -> list[Tensor] | None:
        if not self._matrices:
            return []
        weights = self._floats[self._n_moving :][: len(self.owners)]
        total = (weights * self._flat_entries).sum()
        try:
            gradients = list(pt.grad(total, list(self._matrices), disconnected_inputs="ignore"))
        except (NotImplementedError, NullTypeGradError):
            return None
        return [gradients[-1], *gradients[:-1]] if self.effects.width else gradients

    @property
    def has_gradient(self) -> bool:
        """Whether PyTensor can differentiate the terms by all the unknowns."""
        return self._gradients is not None

    def _compiled(self, outputs: list[Tensor]) -> FlatFunction:
        outputs = graph_replace(outputs, self._matrices, strict=False)
        return FlatFunction(self._floats, self._integers, outputs, self.compile_kwargs)

    @cached_property
    def values(self) -> FlatFunction:
        """A function that gives the entries."""
        return self._compiled([self._flat_entries]) if self.n_parameters else self.gradients

    @cached_property
    def gradients(self) -> FlatFunction:
        """One that goes on to give the gradient of their weighted sum: by the effects first."""
        _log.info(f"Compiling the density of {quoted(self.names)}.")
        return self._compiled([self._flat_entries, *(self._gradients or ())])


def _is_dense(data: Tensor) -> bool:
    return isinstance(data.get_value(borrow=True), np.ndarray | np.generic)
