"""The terms that depend on the allocations, and the parameters that go with the components."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.blocking import PointType
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pymc_sparsemix.model.declaration import allocation_dtype
from pymc_sparsemix.model.family import Tensor
from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers
from pymc_sparsemix.sampler.graph import MixtureGraph
from pymc_sparsemix.sampler.probing import (
    NOBODY,
    SEVERAL,
    find_owners,
    hides_a_term,
    jittered,
    same,
)
from pymc_sparsemix.sampler.reader import Reader, flattened

Evaluator = Callable[[Any, Floats], list[Floats]]  # of the allocations and the carried matrix

_MOST_SHARED = 12  # numbers that the search fits along with the components
_STEPS, _NOTICED = 0.1 * 4.0 ** np.arange(24), 1e-6  # of a parameter, and of a log density


class Packing:
    """Value variables side by side in one matrix, with a line for each entry of their ``axes``."""

    def __init__(self, axes: dict[Tensor, int | None], point: PointType, lines: int) -> None:
        self.places: dict[str, tuple[slice, tuple[int, ...], int | None]] = {}
        self.lines, self.width = lines, 0
        for value, axis in axes.items():
            shape, size = point[value.name].shape, point[value.name].size // lines
            rest = shape if axis is None else (lines, *shape[:axis], *shape[axis + 1 :])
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
        matrix = np.empty((self.lines, self.width))
        for name, view in self.views(matrix).items():
            view[...] = point[name]
        return matrix

    def reader(self, graph: MixtureGraph, terms: list[Tensor], compile_kwargs: Any) -> Reader:
        """Compile the entries of the terms and the gradient of their sum, given such a matrix."""
        matrix, values = pt.matrix("matrix", shape=(self.lines, self.width)), graph.values_by_name
        cuts = self.views(matrix, pt.moveaxis)
        swaps = {values[name]: values[name].type.filter_variable(cut) for name, cut in cuts.items()}
        entries = graph_replace(flattened(terms), swaps, strict=False)
        return Reader(
            graph.model, [entries, pt.grad(entries.sum(), matrix)], compile_kwargs, [matrix]
        )


class Structure(NamedTuple):
    """What each entry of the terms depends on; `NOBODY` or `SEVERAL` where it is not one."""

    rows: Integers  # the row whose allocation it depends on
    components: Integers  # if it depends on no allocation, the component of its parameters
    separable: bool  # whether, given the allocations, no entry ties two components together

    def groups(self, allocations: Integers) -> Integers:
        """Give each entry the component whose parameters it reads, or a negative number."""
        return np.where(self.rows >= 0, allocations[np.maximum(self.rows, 0)], self.components)


class Outcomes:
    """Compiled once for all chains.

    Attributes
    ----------
    carried : Packing
        The user's variables on the component dimension, if the step can carry them along.
    shared : Packing
        The few other unknowns of these terms, such as a noise level, which the search refits.
    obstacle : str or None
        Why variables on the component dimension are not carried, if there are such.
    """

    def __init__(self, graph: MixtureGraph, compile_kwargs: Any) -> None:
        self.K, self.n, self.dtype = (
            graph.declaration.K,
            graph.n_rows,
            allocation_dtype(graph.declaration.K),
        )
        self.key, point = str(graph.free["allocations"].name), graph.initial_point
        self.carried, self.obstacle = Packing(graph.component_values, point, self.K), None
        self.point, terms = (
            point,
            graph.terms_on([graph.free["allocations"], *graph.component_values]),
        )
        if self.carried.width:
            self.obstacle = self._compile_with_gradient(graph, terms, compile_kwargs)
        if self.obstacle or not self.carried.width:
            self.carried, terms = Packing({}, point, self.K), graph.outside["allocations"]
            entries = [flattened(list(terms.values()))]
            self.reader = graph.once(
                "outcomes", compile_kwargs, partial(Reader, graph.model, entries, compile_kwargs)
            )
        self.names = sorted(terms)
        self.reads_mixture = any(
            value.name in self.reader.names
            for part, value in graph.free.items()
            if part != "allocations"
        )
        self._find_shared(graph, compile_kwargs)

    def _compile_with_gradient(
        self, graph: MixtureGraph, terms: dict[str, Tensor], compile_kwargs: Any
    ) -> str | None:
        try:
            make = partial(self.carried.reader, graph, list(terms.values()), compile_kwargs)
            self.reader = graph.once("carried", compile_kwargs, make)
        except (NotImplementedError, NullTypeGradError):
            return "the model has no gradient"
        rows, components, separable = self.probe()
        noticed, suspects = (
            (rows >= 0) | (components >= 0),
            graph.terms_on(list(graph.component_values)),
        )
        if not separable or hides_a_term(graph, terms, noticed, suspects):
            return "a term depends on several rows or components, or is a constraint"
        return None

    def _find_shared(self, graph: MixtureGraph, compile_kwargs: Any) -> None:
        point, size = graph.initial_point, 0
        chosen: dict[Tensor, int | None] = {}
        # Whatever else the mixture reads must stay as it is within a step.
        elsewhere = [*graph.inputs.values(), *graph.terms_on([graph.latent_rows]).values()]
        taken = set(ancestors(elsewhere)) | set(graph.component_values)
        for value in graph.other_values:
            fits = size + point[value.name].size <= _MOST_SHARED
            if value.name in self.reader.names and value not in taken and fits:
                chosen[value], size = None, size + point[value.name].size
        self.shared = Packing(dict(chosen if self.carried.width else {}), point, 1)
        if self.shared.width:  # For a single number, it runs too seldom to be worth compiling.
            options = compile_kwargs if self.shared.width > 1 else {"mode": "FAST_COMPILE"}
            terms = list(graph.terms_on(list(chosen)).values())
            try:
                self.shared_reader = graph.once(
                    "shared", options, lambda: self.shared.reader(graph, terms, options)
                )
            except (NotImplementedError, NullTypeGradError):
                self.shared = Packing({}, point, 1)

    def at(self, point: PointType) -> Evaluator:
        """Give the entries, and any gradient, as a function of the allocations and the matrix."""
        evaluate, dtype = self.reader.at(point, self.key), self.dtype
        if self.carried.width:
            return lambda allocations, matrix: evaluate(
                allocations.astype(dtype, copy=False), matrix
            )
        return lambda allocations, matrix: evaluate(allocations.astype(dtype, copy=False))

    @np.errstate(all="ignore")
    def _noticed_steps(self, evaluate: Evaluator, matrix: Floats) -> Floats:
        """Find for each parameter a step that an empty component's prior notices, in any units."""
        allocations, steps = np.zeros(self.n, self.dtype), np.full(matrix.shape[1], _STEPS[0])
        before = evaluate(allocations, matrix)[0]
        for j in range(len(steps)):
            for step in _STEPS:
                moved = matrix.copy()
                moved[-1, j] += step
                change = np.abs(evaluate(allocations, moved)[0] - before)
                if change[np.isfinite(change)].max(initial=0) > _NOTICED:
                    steps[j] = step
                    break
        return steps

    def probe(self) -> Structure:
        """Find the structure of the terms, with the data as they are now."""
        rng, K, n = np.random.default_rng(0), self.K, self.n
        point = jittered(self.point, rng)
        evaluate, middle = self.at(point), self.carried.pack(self.point)
        steps, shifts = self._noticed_steps(evaluate, middle), rng.normal(size=middle.shape)
        matrix = middle + steps * shifts
        other = matrix + steps * np.sign(shifts) * rng.uniform(1, 2, middle.shape)

        def entries(allocations: Any, moved: Flags | None = None) -> Floats:
            mixed = matrix if moved is None else np.where(moved[:, None], other, matrix)
            with np.errstate(all="ignore"):
                return evaluate(np.broadcast_to(allocations, n).copy(), mixed)[0]

        table = np.array([entries(k) for k in range(K)])
        rows = np.full(table.shape[1], NOBODY)
        for k in range(1, K):  # Each entry shows its row with the first component that it notices.
            if (unseen := (rows == NOBODY) & (~same(table[k], table[0]) | (k == 1))).any():
                rows[unseen] = find_owners(lambda flags, k=k: entries(k * flags), n, rng)[unseen]  # type: ignore[misc]
        components = find_owners(lambda flags: entries(0, flags), K, rng)
        separable, places = True, np.arange(len(rows))
        for _ in range(4):
            allocations, moved = rng.integers(K, size=n), rng.random(K) < 0.5
            before, own = entries(allocations), allocations[np.maximum(rows, 0)]
            rows[~same(before, table[own * (rows >= 0), places])] = SEVERAL
            groups = np.where(rows >= 0, own, components)
            expected = np.where(
                moved[groups] & (groups >= 0), entries(allocations, moved | True), before
            )
            separable &= bool(same(entries(allocations, moved), expected).all())
        return Structure(rows, components, separable and not (components == SEVERAL).any())
