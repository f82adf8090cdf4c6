"""Sort a model's variables and terms into the units' own and the shared ones, by its graph."""

import math
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.blocking import PointType
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_sparsemix.coupling.graph import MixtureGraph
from pymc_sparsemix.coupling.proofs.dependence import Dependence
from pymc_sparsemix.coupling.proofs.entries import as_entries
from pymc_sparsemix.coupling.proofs.labels import NOBODY, SEVERAL
from pymc_sparsemix.coupling.units import find_effects, own_terms
from pymc_sparsemix.model.copying import without_transforms
from pymc_sparsemix.model.density import Tensor
from pymc_sparsemix.model.rows import declared_offset
from pymc_sparsemix.model.units import with_allocations
from pymc_sparsemix.model.variables import part_op
from pymc_sparsemix.numerics.linalg import Integers
from pymc_sparsemix.posterior.reading.trace import MixtureTrace
from pymc_sparsemix.posterior.with_model.models import declaration_of, shared_draws, start_of
from pymc_sparsemix.posterior.with_model.units.dropouts import (
    density_of_seen,
    is_imputed,
    shares_term_with_gaps,
)
from pymc_sparsemix.support.checks import quoted
from pymc_sparsemix.support.compat import UNCOMPILED, initial_point


class Anatomy:
    """What belongs to the units of a model, which need not be the trace's units.

    Attributes
    ----------
    evidence : dict
        The term of each observed variable and potential outside the mixture, by name, and of
        any other variable that is ``wanted``.
    effects : dict
        The value variables that can be integrated out unit by unit, each with its axis of units.
    rows_are_a_term : bool
        Whether the mixture's rows depend on those, because they are latent or through an offset.
    """

    def __init__(self, trace: MixtureTrace, model: pm.Model, wanted: Sequence[str] = ()) -> None:
        self.trace = trace
        self.declaration = declaration = declaration_of(trace, model)
        self.model = model = with_allocations(model, declaration)
        self.start = start_of(model)
        self.graph = graph = MixtureGraph(model, declaration)
        graph.initial_point = initial_point(model)  # Compiling it would take seconds.
        self.n, self.allocations = graph.n_rows, model[declaration.variable_name("allocations")]
        factors = [each for each in model.potentials + model.observed_RVs if not part_op(each)]
        factors = list(dict.fromkeys(factors + [model[name] for name in wanted]))
        self.evidence = self.terms_of(factors)
        # Only the random variables behind the data count. All others integrate to 1.
        sources = set(ancestors(factors + model.observed_RVs))
        self.relevant = [
            rv for rv in model.free_RVs if rv in sources or model.rvs_to_values[rv] in sources
        ]
        self.effects = self._find_effects()
        self.rows_are_a_term = not self.effects.keys().isdisjoint(ancestors([graph.inputs["rows"]]))

    def terms_of(self, factors: list[Tensor]) -> dict[str, Tensor]:
        """Give the log densities of these variables or potentials, without any imputed cells."""
        return dict(zip((each.name for each in factors), _terms(self.model, factors), strict=True))

    def _sampled_shape(self, rv: Tensor) -> tuple[int, ...] | None:
        draws = self.trace.posterior.get(rv.name)
        return None if draws is None else tuple(draws.shape[2:])

    def _may_be_own(self, rv: Tensor) -> bool:
        """Rule out what the graph of a few units cannot: with just one, all seems to be its own."""
        is_on_components = self.trace.component_dim in self._dims(rv)
        if is_on_components or rv not in self.relevant or rv.name in self.evidence:
            return False
        then, now, n_then = self._sampled_shape(rv), self.start[rv.name].shape, self.trace.n_rows
        if then is None or (then, n_then) == (now, self.n):
            return True
        return math.prod(then) >= n_then and (then != now or self.n > 1)

    def _may_be_effect(self, rv: Tensor) -> bool:
        """Tell whether a variable may also have had an axis of the units when it was sampled."""
        then = self._sampled_shape(rv)
        return self._may_be_own(rv) and (then is None or self.trace.n_rows in then)

    def _may_have_own_entries(self, rv: Tensor) -> bool:
        shape = self._sampled_shape(rv) or self.start[rv.name].shape
        return self._may_be_own(rv) and math.prod(shape) > 1

    def _dims(self, rv: Tensor) -> tuple[str, ...]:
        return tuple(self.model.named_vars_to_dims.get(rv.name, ()))

    def _find_effects(self) -> dict[Tensor, int]:
        model, graph = self.model, self.graph
        held = [
            model.rvs_to_values[rv]
            for rv in model.free_RVs
            if rv is not graph.parts.get("rows") and not self._may_be_effect(rv)
        ]
        terms = dict(self.evidence)
        rows_are_fixed = set(ancestors([graph.inputs["rows"]])).isdisjoint(model.value_vars)
        if graph.allocations_key and not rows_are_fixed:
            terms |= own_terms(graph)
        return find_effects(graph, terms, held) if terms else {}

    @cached_property
    def own(self) -> list[Tensor]:
        """The random variables behind the `effects`."""
        return [self.model.values_to_rvs[value] for value in self.effects]

    def reads_units(self, term: Tensor) -> bool:
        """Tell whether a term depends on the allocations or the `effects`."""
        values = {self.model.rvs_to_values[self.allocations], *self.effects}
        return not values.isdisjoint(ancestors([term]))

    @cached_property
    def other_own(self) -> list[str]:
        """The variables that belong to single units, but are not among the `effects`.

        They may be discrete, imputed, have an entry for each visit, or a prior that ties the units.
        """
        names = [name for name, term in self.evidence.items() if self.reads_units(term)]
        names += [rv.name for rv in self.own if not part_op(rv)]
        offset = [declared_offset(self.graph.parts["rows"])] if self.declaration.r else []
        sources = set(ancestors([self.model[name] for name in names] + offset))
        ours = set(self.graph.parts.values())
        candidates = [
            rv.name
            for rv in self.relevant
            if rv in sources
            and rv not in [*ours, *self.own]
            and (is_imputed(self.model, rv) or self._may_have_own_entries(rv))
        ]
        if not (candidates and names):
            return []
        plain = without_transforms(self.model)
        terms = _terms(plain, [plain[name] for name in names])
        dependence = Dependence(plain, as_entries(plain, terms, self.start))
        labels = {self.allocations.name: along((self.n,), 0)} if self.graph.allocations_key else {}
        for rv, axis in zip(self.own, self.effects.values(), strict=True):
            labels[rv.name] = along(self.start[rv.name].shape, axis)
        units = dependence.follow(labels, self.start)
        if SEVERAL in units:
            raise self.tie(self.evidence)
        return [name for name in candidates if _is_local(dependence, name, self.start, units)]

    def tied_names(self, terms: dict[str, Tensor]) -> list[str]:
        """Name the terms with an entry that may read several allocations or latent rows."""
        model, point = self.model, self.graph.initial_point
        units = (self.graph.free.get("allocations"), self.graph.latent_rows)
        labels = {v.name: along(point[v.name].shape, 0) for v in units if v is not None}
        return [
            name
            for name, term in terms.items()
            if SEVERAL in Dependence(model, as_entries(model, [term], point)).follow(labels, point)
        ]

    def tie(self, terms: dict[str, Tensor]) -> ValueError:
        """Refuse a model in which one of these terms ties units together."""
        names = quoted(self.tied_names(terms) or terms)
        return ValueError(
            f"The units cannot be taken one at a time, since {names} may tie several of them "
            "together. Let each entry of a term read one unit only."
        )

    @property
    def own_names(self) -> list[str]:
        """Name all the user's variables of which a new unit has values of its own."""
        return [rv.name for rv in self.own if rv.name != self.trace.name] + self.other_own


def _terms(model: pm.Model, factors: list[Tensor]) -> list[Tensor]:
    terms = model.logp(factors, sum=False) if factors else []
    return [
        density_of_seen(model, factor) if shares_term_with_gaps(model, factor) else term
        for factor, term in zip(factors, terms, strict=True)
    ]


def along(shape: tuple[int, ...], axis: int) -> Integers:
    """Label each entry with its place along an axis."""
    return np.broadcast_to(np.indices(shape, sparse=True)[axis], shape)


def _is_local(dependence: Dependence, name: str, point: dict[str, Any], units: Integers) -> bool:
    """Tell whether each entry of a variable, or each slice along an axis, feeds just one unit."""
    shape = point[name].shape
    ways = [np.arange(point[name].size).reshape(shape)]
    ways += [along(shape, axis) for axis in range(len(shape)) if len(shape) > 1]
    for labels in ways:
        read = dependence.follow({name: labels}, point)
        used = (read != NOBODY) & (units >= 0)
        if used.any() and SEVERAL not in read[used]:
            pairs = np.unique([read[used], units[used]], axis=1)
            if len(np.unique(pairs[0])) == pairs.shape[1]:
                return True
    return False


class Points:
    """Gives the value variables with these ``names``, which are transformed, for any draw."""

    def __init__(self, anatomy: Anatomy, names: Collection[str]) -> None:
        model, self.names = anatomy.model, list(names)
        rvs = {value.name: model.values_to_rvs[value] for value in model.value_vars}
        outputs = []
        for rv in (rvs[name] for name in self.names):
            transform = model.rvs_to_transforms[rv]
            outputs.append(
                rv if transform is None else transform.forward(rv.copy(), *rv.owner.inputs)
            )
        sources = set(ancestors(outputs, model.basic_RVs))
        inputs = {rv: rv.type(rv.name) for rv in model.free_RVs if rv in sources}
        observed = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs if rv in sources}
        self.draws = [
            shared_draws(anatomy.trace, model, rv.name, anatomy.start[rv.name].shape)
            for rv in inputs
        ]
        self.dtypes = [rv.dtype for rv in inputs]
        outputs = clone_replace(outputs, inputs | observed, rebuild_strict=False)
        self.function = pytensor.function(list(inputs.values()), outputs, mode=UNCOMPILED)

    @np.errstate(divide="ignore")  # The weight of an empty component can underflow.
    def __call__(self, draw: int) -> PointType:
        """Give the point."""
        given: list[Any] = [
            np.asarray(x[draw], t) for x, t in zip(self.draws, self.dtypes, strict=True)
        ]
        return dict(zip(self.names, self.function(*given), strict=True))
