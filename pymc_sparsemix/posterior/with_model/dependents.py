"""Run the rest of the user's model forward, one posterior draw at a time.

`pm.sample_posterior_predictive` cannot be given the rows: it redraws whatever was observed.
"""

from collections.abc import Collection
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.random import Generator
from pymc.distributions.shape_utils import change_dist_size
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import ancestors, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.type import RandomType

from pymc_sparsemix.coupling.proofs.operations import descendants
from pymc_sparsemix.model.copying import copy_graph
from pymc_sparsemix.model.density import Tensor
from pymc_sparsemix.model.rows import declared_offset
from pymc_sparsemix.model.variables import part_op
from pymc_sparsemix.posterior.reading.trace import MixtureTrace
from pymc_sparsemix.posterior.with_model.models import (
    MISFITS,
    as_sampled,
    changed_data,
    changed_observations,
    check_lengths,
    count_units,
    misfit,
    shared_draws,
    start_of,
    was_observed,
)
from pymc_sparsemix.posterior.with_model.units.anatomy import Anatomy
from pymc_sparsemix.posterior.with_model.units.levels import check_levels
from pymc_sparsemix.sampler.role import PER_CELL
from pymc_sparsemix.support.checks import quoted
from pymc_sparsemix.support.streams import stream_for


class Dependents:
    """Draws ``outputs``, given a draw of the trace and new values of the ``replaced`` variables.

    The free variables that are named ``fresh`` are drawn anew, as are those that depend on either
    kind. `pm.Data` count as they are now. With ``n`` new rows, every random variable that has an
    entry for each row is resized. With ``adds_offset``, the rows are given without their offset.
    """

    def __init__(
        self,
        trace: MixtureTrace,
        model: pm.Model,
        outputs: dict[str, Tensor],
        replaced: list[Tensor],
        rng: Generator,
        *,
        fresh: Collection[str] = (),
        n: int | None = None,
        adds_offset: bool = False,
    ) -> None:
        self.trace, self.model, self.n, self.names = trace, model, n, list(outputs)
        # The sizes of the clusters are those of the sample, whatever rows follow.
        recorded = [name for name in _summaries(trace) if name in trace.posterior]
        summaries = [model[name] for name in recorded if name in model.named_vars]
        redrawn = {*replaced, *outputs.values(), *(model[name] for name in fresh)}
        unknown = redrawn.difference(model.observed_RVs).union(replaced)
        self.kept = [rv for rv in model.free_RVs if unknown.isdisjoint(ancestors([rv], summaries))]
        if not outputs:
            return
        offset = [_offset_of(model[trace.name])] if adds_offset else []
        stops = [*replaced, *summaries, *self.kept]
        sources = set(ancestors([*outputs.values(), *offset], stops + self._given(redrawn)))
        self.inputs = [stop.name for stop in dict.fromkeys(stops) if stop in sources]
        self.dtypes = [model[name].dtype for name in self.inputs]
        self.draws = self._recorded([name for name in self.inputs if model[name] not in replaced])
        new = {
            model[name]: self._placeholder(model[name], model[name] in replaced)
            for name in self.inputs
        }
        inputs = list(new.values())
        new |= {rv: model.rvs_to_values[rv] for rv in self._given(redrawn)}
        try:
            if offset:
                new[model[trace.name]] += copy_graph(offset, new, self._redrawn)[0]
            results = copy_graph(list(outputs.values()), new, self._redrawn)
        except MISFITS as error:
            raise misfit(quoted(self.names)) from error
        # The graph is short and works on whole arrays, so compiling it would not pay.
        self.function = compile_graph(
            inputs,
            results,
            random_seed=int(rng.integers(2**63)),
            mode="FAST_COMPILE",
            on_unused_input="ignore",
        )

    @classmethod
    def of_data(
        cls, trace: MixtureTrace, model: pm.Model, new_units: bool, rng: Generator
    ) -> "Dependents":
        """Replicate the observed variables. Observed rows are given anew, less their offset."""
        has_rows = trace.name in trace.observed
        replaced = _rows_and_allocations(trace, model) if has_rows or new_units else []
        outputs = {trace.name: model[trace.name]} if has_rows else {}
        outputs |= _outcomes(trace, model)
        fresh = _own_names(trace, model, are_simulated=True) if new_units else []
        adds_offset = bool(replaced and trace.about["has_offset"])
        found = cls(trace, model, outputs, replaced, rng, fresh=fresh, adds_offset=adds_offset)
        found._refuse_unfollowed_data()
        return found

    @classmethod
    def of_new_rows(
        cls, trace: MixtureTrace, model: pm.Model, n: int, rng: Generator
    ) -> "Dependents":
        """Predict the observed variables that depend on the rows or their allocations."""
        replaced = _rows_and_allocations(trace, model)
        outcomes = {
            name: rv
            for name, rv in _outcomes(trace, model).items()
            if not set(replaced).isdisjoint(ancestors([rv]))
        }
        found = cls(trace, model, outcomes, replaced, rng, fresh=_own_names(trace, model), n=n)
        if outcomes:
            found._refuse_unfollowed_data()
        return found

    @classmethod
    def of_drawn_units(
        cls, trace: MixtureTrace, model: pm.Model, drawn: list[str], rng: Generator
    ) -> "Dependents":
        """Complete new units: draw what no data tell of, and compute their deterministics."""
        is_latent = model.named_vars.get(trace.name) in model.free_RVs
        own = [*drawn, *[trace.name] * is_latent, *_own_names(trace, model)]
        of_units = {model[name] for name in own}
        unknown = {rv for rv in model.free_RVs if not is_shared(trace, rv)} - of_units
        outputs = {name: model[name] for name in own if name not in drawn}
        for each in model.deterministics:
            sources = set(ancestors([each], [*model.basic_RVs]))
            if sources & of_units and not sources & unknown and each.name not in _summaries(trace):
                outputs[each.name] = each
        return cls(trace, model, outputs, [model[name] for name in drawn], rng)

    @classmethod
    def of_offset(cls, trace: MixtureTrace, model: pm.Model, n: int | None) -> "Dependents":
        """Compute the offset: of the model's rows, or of ``n`` new ones."""
        fresh = [] if n is None else _own_names(trace, model)
        outputs = {"offset": _offset_of(model[trace.name])}
        return cls(trace, model, outputs, [], stream_for("offset"), fresh=fresh, n=n)

    def _given(self, redrawn: set[Tensor]) -> list[Tensor]:
        return [rv for rv in self.model.observed_RVs if rv not in redrawn]

    def _refuse_unfollowed_data(self) -> None:
        """Refuse new data that would have to act through a variable that keeps its draws."""
        changed = [
            data for data in changed_data(self.trace, self.model) if data in self.model.data_vars
        ]
        for rv in self.kept if changed else []:
            others = [each for each in self.model.basic_RVs if each is not rv]
            nodes = list(toposort([rv], others))
            if stuck := [data.name for data in changed if rv in descendants(nodes, [data])]:
                raise ValueError(
                    f"The data {quoted(stuck)} have changed, but {rv.name!r} depends on them and "
                    "keeps its sampled values. If it belongs to the units, pass `new_units=True`; "
                    "otherwise set those data back."
                )

    def _recorded(self, names: list[str]) -> dict[str, Any]:
        """Give the draws of variables, which must have the shapes that they have in the model."""
        is_vector = [self.model[name].ndim and not part_op(self.model[name]) for name in names]
        start = start_of(self.model) if self.n is None and any(is_vector) else {}
        shapes = {name: values.shape for name, values in start.items()}
        return {
            name: shared_draws(self.trace, self.model, name, shapes.get(name)) for name in names
        }

    def _old_shape(self, rv: Tensor) -> tuple[int, ...]:
        if rv.name in self.trace.posterior:
            return tuple(self.trace.posterior[rv.name].isel(chain=0, draw=0).shape)
        return tuple(self.trace.observed[rv.name].shape) if rv.name in self.trace.observed else ()

    def _row_axes(self, rv: Tensor) -> list[int]:
        """Find the axes that run over the rows: by their name, or for lack of one by length."""
        trace, shape = self.trace, self._old_shape(rv)
        if dims := self.model.named_vars_to_dims.get(rv.name):
            if trace.row_dim in dims:
                return [list(dims).index(trace.row_dim)]
            shape = tuple(
                -1 if dim in (trace.component_dim, trace.feature_dim) else size
                for dim, size in zip(dims, shape, strict=False)
            )
        return [axis for axis, size in enumerate(shape) if size == trace.n_rows][:1]

    @staticmethod
    def _placeholder(variable: Tensor, resized: bool) -> Tensor:
        if not resized:
            return variable.type(variable.name)
        return pt.tensor(
            variable.name, dtype=variable.dtype, shape=(None, *variable.type.shape[1:])
        )

    def _redrawn(self, node: Apply, inputs: list[Tensor]) -> list[Tensor]:
        """Copy a node, with a fresh generator and the new length."""
        for place, given in enumerate(inputs):
            if isinstance(given.type, RandomType) and given.owner is None:
                inputs[place] = pytensor.shared(np.random.default_rng())
        copies = list(node.op.make_node(*inputs).outputs)
        for place, old in enumerate(node.outputs if self.n is not None else ()):
            if old in self.model.basic_RVs and (axes := self._row_axes(old)):
                size: list[Any] = list(self._old_shape(old))
                size[axes[0]] = self.n
                copies[place] = change_dist_size(
                    copies[place], size[: old.ndim - node.op.ndim_supp]
                )
        return copies

    def __call__(self, draw: int, given: dict[str, Any]) -> dict[str, Any]:
        """Draw the outputs, with the replaced variables ``given`` by name."""
        if not self.names:
            return {}
        values = [
            self.draws[name][draw] if name in self.draws else given[name] for name in self.inputs
        ]
        try:
            results = self.function(*map(np.asarray, values, self.dtypes))
        except MISFITS as error:
            raise misfit(quoted(self.names)) from error
        return dict(zip(self.names, results, strict=True))


def _summaries(trace: MixtureTrace) -> list[str]:
    return [f"{trace.name}_counts", f"{trace.name}_n_clusters"]


def is_shared(trace: MixtureTrace, rv: Tensor) -> bool:
    """Tell whether the trace has draws of a variable, and it is no part of the mixture's table."""
    op = part_op(rv)
    of_table = op is not None and op.part in ("rows", "allocations", "counts", *PER_CELL)
    return rv.name in trace.posterior and not of_table


def _rows_and_allocations(trace: MixtureTrace, model: pm.Model) -> list[Tensor]:
    return [
        model[name]
        for name in (trace.name, f"{trace.name}_allocations")
        if name in model.named_vars
    ]


def _outcomes(trace: MixtureTrace, model: pm.Model) -> dict[str, Tensor]:
    """Give the user's variables that were observed in the sample. Now they need not be."""

    def is_ours(rv: Tensor) -> bool:
        return (op := part_op(rv)) is not None and op.declaration.name == trace.name

    return {rv.name: rv for rv in model.basic_RVs if was_observed(trace, rv) and not is_ours(rv)}


def _offset_of(rows: Tensor) -> Tensor:
    offset = declared_offset(rows)
    while isinstance(getattr(offset.owner, "op", None), CheckAndRaise):  # They guard sampling.
        offset = offset.owner.inputs[0]
    return offset


def _own_names(trace: MixtureTrace, model: pm.Model, are_simulated: bool = False) -> list[str]:
    """Name the user's variables that a new unit draws for itself."""
    are_shared = (
        not rv.ndim or trace.component_dim in model.named_vars_to_dims.get(rv.name, ())
        for rv in model.free_RVs
        if not (op := part_op(rv)) or op.declaration.name != trace.name
    )
    if all(are_shared) and not model.potentials:
        return []
    fitted = as_sampled(trace, model)  # After `pm.set_data`, only this one may be whole.
    if count_units(trace, fitted) != trace.n_rows or changed_observations(trace, fitted):
        check_lengths(fitted := model)
    wanted = [name for name, rv in _outcomes(trace, fitted).items() if not part_op(rv)]
    anatomy = Anatomy(trace, fitted, wanted)
    names = [each.name for each in fitted.potentials]
    bearing = [name for name in names if anatomy.reads_units(anatomy.evidence[name])]
    if are_simulated:
        check_levels(anatomy)
    if bearing and are_simulated:
        raise ValueError(
            f"New units cannot be drawn, since the potential {quoted(bearing)} bears on them and "
            "gives no way to draw. Write it as a distribution, such as `pm.Censored` or "
            "`pm.Truncated`, or leave out `new_units`."
        )
    return anatomy.own_names
