"""Run the rest of the user's model forward, one posterior draw at a time.

`pm.sample_posterior_predictive` cannot be given the rows: it redraws whatever was observed.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.random import Generator
from pymc.distributions.shape_utils import change_dist_size
from pymc.pytensorf import compile as compile_graph
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.type import RandomType

from pymc_sparsemix.model.rows import declared_offset
from pymc_sparsemix.model.variables import Tensor, part_op
from pymc_sparsemix.posterior.trace import MixtureTrace
from pymc_sparsemix.support.checks import quoted


def find_model(trace: MixtureTrace, model: pm.Model | None) -> pm.Model | None:
    """Check the model that was passed, or look for the trace's model in the context."""
    found = pm.Model.get_context(error_if_none=False) if model is None else model
    op = part_op(
        getattr(found, "named_vars", {}).get(
            f"{trace.name}_allocations" if not trace.r else trace.name
        )
    )
    matches = op is not None and (op.declaration.K, op.declaration.r) == (trace.K, trace.r)
    if matches and all(
        rv.name in trace.observed or rv.name == trace.name for rv in found.observed_RVs
    ):
        return found
    if model is not None:
        raise ValueError(
            f"`model` is not the one behind this trace: its mixture {trace.name!r} or its observed "
            "variables differ. Pass the model that was sampled."
        )
    return None


class Dependents:
    """Draws ``outputs``, given a draw of the trace and new values of the ``replaced`` variables.

    Free variables that depend on those are drawn anew. With ``n`` new rows, so are those that have
    an entry for each row, and every random variable with such entries is resized; `pm.Data` count
    as they are now. Without ``n`` they count as the trace recorded them.
    """

    def __init__(
        self,
        trace: MixtureTrace,
        model: pm.Model,
        outputs: dict[str, Tensor],
        replaced: list[Tensor],
        n: int | None,
        rng: Generator,
    ) -> None:
        self.trace, self.model, self.n, self.names = trace, model, n, list(outputs)
        if not outputs:
            return
        # The sizes of the clusters are those of the sample, whatever rows follow.
        summaries = [
            model[name]
            for part in ("counts", "n_clusters")
            if (name := f"{trace.name}_{part}") in trace.posterior and name in model.named_vars
        ]
        kept = [
            rv
            for rv in model.free_RVs
            if set(replaced).isdisjoint(ancestors([rv], summaries)) and not self._is_per_row(rv)
        ] + [rv for rv in model.observed_RVs if rv not in [*replaced, *outputs.values()]]
        stops = [*replaced, *summaries, *kept]
        sources = set(ancestors(outputs.values(), stops))
        self.inputs = [stop.name for stop in dict.fromkeys(stops) if stop in sources]
        self.dtypes = [model[name].dtype for name in self.inputs]
        self.draws = {
            name: self._recorded(name) for name in self.inputs if model[name] not in replaced
        }
        new = {
            model[name]: self._placeholder(model[name], model[name] in replaced)
            for name in self.inputs
        }
        inputs = list(new.values())
        if n is None:
            new |= self._data_as_sampled(sources)
        try:
            results = self._rebuild(list(outputs.values()), new)
        except (ValueError, TypeError, AssertionError) as error:
            raise self._misfit() from error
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
        cls, trace: MixtureTrace, model: pm.Model, new_rows: bool, rng: Generator
    ) -> "Dependents":
        """Replicate the observed variables other than the mixture's own."""
        replaced = _rows_and_allocations(trace, model) if new_rows else []
        return cls(trace, model, _outcomes(trace, model), replaced, None, rng)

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
        return cls(trace, model, outcomes, replaced, n, rng)

    @classmethod
    def of_offset(cls, trace: MixtureTrace, model: pm.Model, n: int | None) -> "Dependents":
        """Compute the offset."""
        offset = declared_offset(model[trace.name])
        while isinstance(getattr(offset.owner, "op", None), CheckAndRaise):  # They guard sampling.
            offset = offset.owner.inputs[0]
        return cls(trace, model, {"offset": offset}, [], n, np.random.default_rng(0))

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

    def _is_per_row(self, rv: Tensor) -> bool:
        return self.n is not None and part_op(rv) is None and bool(self._row_axes(rv))

    def _recorded(self, name: str) -> Any:
        if (draws := self.trace.draws(name, self.model[name].ndim)) is None:
            raise ValueError(f"The trace lacks {name!r}. Add it to `var_names` and sample again.")
        return draws

    @staticmethod
    def _placeholder(variable: Tensor, resized: bool) -> Tensor:
        if not resized:
            return variable.type(variable.name)
        return pt.tensor(
            variable.name, dtype=variable.dtype, shape=(None, *variable.type.shape[1:])
        )

    def _data_as_sampled(self, sources: set[Variable]) -> dict[Tensor, Tensor]:
        trace, model = self.trace, self.model
        then = {
            data: trace.constants[data.name].values
            for data in model.data_vars
            if data.name in trace.constants
        }
        for rv in model.observed_RVs:  # The trace has such data under the variable's name.
            for data in set(ancestors([model.rvs_to_values[rv]])) & set(model.data_vars):
                if data.get_value(borrow=True).ndim <= rv.ndim:
                    values = trace.observed[rv.name].values
                    then[data] = values.reshape(values.shape[: data.ndim])
        sizes = {**trace.constants.sizes, **trace.observed.sizes, **trace.posterior.sizes}
        then |= {length: sizes[dim] for dim, length in model.dim_lengths.items() if dim in sizes}
        return {
            data: pt.constant(np.asarray(values, data.dtype))
            for data, values in then.items()
            if data in sources and isinstance(data, SharedVariable)
        }

    def _rebuild(self, outputs: list[Tensor], new: dict[Tensor, Tensor]) -> list[Tensor]:
        """Copy the graph onto the ``new`` inputs, with fresh generators and the new length."""
        for node in toposort(outputs, list(new)):
            for old in node.inputs:
                if isinstance(old.type, RandomType) and old.owner is None:
                    new.setdefault(old, pytensor.shared(np.random.default_rng()))
            inputs = [new.get(old, old) for old in node.inputs]
            copies = node.op.make_node(*inputs).outputs
            for old, copy in zip(node.outputs, copies, strict=True):
                if (
                    self.n is not None
                    and old in self.model.basic_RVs
                    and (axes := self._row_axes(old))
                ):
                    size = list(self._old_shape(old))
                    size[axes[0]] = self.n
                    copy = change_dist_size(copy, size[: old.ndim - node.op.ndim_supp])
                new.setdefault(old, copy)
        return [new.get(output, output) for output in outputs]

    def _misfit(self) -> ValueError:
        return ValueError(
            f"The model cannot compute {quoted(self.names)} for these rows: a part of it "
            "has another length. Hold covariates and indices in `pm.Data`, give outcomes in long "
            "form a `shape=` that follows them, and pass the new values to `pm.set_data` first."
        )

    def __call__(self, draw: int, given: dict[str, Any]) -> dict[str, Any]:
        """Draw the outputs, with the replaced variables ``given`` by name."""
        if not self.names:
            return {}
        values = [
            self.draws[name][draw] if name in self.draws else given[name] for name in self.inputs
        ]
        try:
            results = self.function(*map(np.asarray, values, self.dtypes))
        except (ValueError, IndexError, AssertionError) as error:
            raise self._misfit() from error
        return dict(zip(self.names, results, strict=True))


def _rows_and_allocations(trace: MixtureTrace, model: pm.Model) -> list[Tensor]:
    return [
        model[name]
        for name in (trace.name, f"{trace.name}_allocations")
        if name in model.named_vars
    ]


def _outcomes(trace: MixtureTrace, model: pm.Model) -> dict[str, Tensor]:
    def is_ours(rv: Tensor) -> bool:
        return (op := part_op(rv)) is not None and op.declaration.name == trace.name

    return {rv.name: rv for rv in model.observed_RVs if not is_ours(rv)}
