"""What the model's graph says about one mixture: its free parts, its inputs, its dependents."""

from collections.abc import Callable
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.blocking import PointType
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_sparsemix.coupling.data_check import DataCheck
from pymc_sparsemix.model.declaration import Declaration
from pymc_sparsemix.model.density import Tensor
from pymc_sparsemix.model.rows import declared_offset
from pymc_sparsemix.model.variables import part_op
from pymc_sparsemix.support.checks import quoted
from pymc_sparsemix.support.compat import UNCOMPILED, factors_of

_COMPILED: WeakKeyDictionary[pm.Model, dict[Any, Any]] = WeakKeyDictionary()


class MixtureGraph:
    """One mixture inside a model.

    Attributes
    ----------
    free : dict
        The value variable of each part that is sampled, by whichever step.
    hidden : set
        The latent parts that are no variables of the model. The step draws them for its own use.
    inputs : dict
        As functions of value variables: the ``"rows"`` less their offset, the ``"offset"``, and
        every part that is fixed, observed or computed, each as PyMC's point would hold it.
    latent_rows : tensor or None
        The value variable of the rows, if they are sampled.
    outside : dict
        For each free part, the log density terms of other variables that depend on it, by name.
    effects : list
        The value variables whose prior depends on the allocations, as centred random effects do.
    rows_move : bool
        Whether what is clustered changes as the chain runs: the rows less their offset, or those.
    """

    def __init__(self, model: pm.Model, declaration: Declaration) -> None:
        self.model, self.declaration = model, declaration
        names = {part: declaration.variable_name(part) for part in declaration.parts}
        self.parts = {part: model[name] for part, name in names.items() if name in model.named_vars}
        if "allocations" in self.parts:  # Then the counts merely follow from those.
            self.parts.pop("counts", None)
        self.intact = {part: rv for part, rv in self.parts.items() if self._is_ours(rv)}
        self.free = {
            part: model.rvs_to_values[rv]
            for part, rv in self.intact.items()
            if rv in model.free_RVs and part != "rows"
        }
        self.allocations_key = (
            str(self.free["allocations"].name) if "allocations" in self.free else None
        )
        self.hidden = ({"allocations", "imputed"} & names.keys()) - self.parts.keys()
        self._refuse_surgery()
        self.inputs = self._find_inputs()
        self.outside = self._find_dependents()
        self.effects = [
            model.rvs_to_values[rv]
            for rv in model.free_RVs
            if rv.name in self.outside.get("allocations", ())
        ]
        rows_are_fixed = set(ancestors([self.inputs["rows"]])).isdisjoint(model.value_vars)
        self.rows_move = bool(self.effects) or not rows_are_fixed
        rows = self.parts.get("rows")
        self.latent_rows: Tensor = model.rvs_to_values[rows] if rows in model.free_RVs else None
        size = self.parts["rows" if declaration.r else "allocations"].owner.inputs[1]
        self.n_rows = int(size.eval(mode=UNCOMPILED)[0])
        self.check_data = DataCheck(model, declaration)

    def check_units(self) -> None:
        """Refuse units on which the weights cannot be sampled."""
        self.declaration.mixing.check_units(self.declaration.name, self.n_rows)

    def _is_ours(self, variable: Tensor) -> bool:
        op = part_op(variable)
        return op is not None and op.declaration.name == self.declaration.name

    def _refuse_surgery(self) -> None:
        name = self.declaration.name
        replaced = self.parts.keys() - self.intact.keys()
        for part in ("rows", "allocations", "imputed"):
            if part in replaced:
                raise ValueError(
                    f"The {part} of mixture {name!r} were replaced, as by `pm.do`. Fix them with "
                    "`pm.observe` instead."
                )
        unobserved = self.model.deterministics + self.model.free_RVs
        for summary in (f"{name}_counts", f"{name}_n_clusters"):
            if summary in self.model.named_vars and self.model[summary] not in unobserved:
                raise ValueError(
                    f"{summary!r} follows from the allocations, and cannot be fixed. To see the "
                    "draws that have a number of clusters, pass it to `identify` as `n_clusters`."
                )
        declared = self.declaration.parts
        for part in replaced.difference(*(family.cuttable for family in self.declaration.families)):
            if cut := sorted(
                self.parts[parent].name for parent in declared[part].parents & self.free.keys()
            ):
                raise ValueError(
                    f"`pm.do` on {self.parts[part].name!r} cuts it from {quoted(cut)}, which the "
                    "Gibbs step cannot follow. Use `pm.observe`, or pass `prune_vars=True`."
                )
        for part in self.free:
            transform = self.model.rvs_to_transforms[self.parts[part]]
            if type(transform) is not type(declared[part].transform):
                raise ValueError(
                    f"The transform of {self.parts[part].name!r} was changed, and the Gibbs step "
                    "needs its own. Sample the original model, or use `marginalize=True`."
                )

    def _find_inputs(self) -> dict[str, Tensor]:
        declaration = self.declaration
        given = {part: self.parts[part] for part in self.parts if part not in {*self.free, "rows"}}
        values = self.model.replace_rvs_by_values(list(given.values()))
        inputs = {
            part: declaration.parts[part].to_value(value)
            for part, value in zip(given, values, strict=True)
        }
        if "weights" in self.intact:  # Whatever their names, these are what its prior was given.
            of_weights = declaration.mixing.inputs_of(self.parts["weights"])
            inputs |= {part: value for part, value in of_weights.items() if part not in self.free}
        if (rows := self.parts.get("rows")) is None:
            n = self.parts["allocations"].owner.inputs[1][0]
            inputs |= {"rows": pt.zeros((n, 0)), "offset": pt.zeros((1, 0))}
        else:
            # By way of the rows' variable, PyMC would build the graph of every parameter behind it.
            values = self.model.rvs_to_values[rows] if rows in self.model.observed_RVs else rows
            inputs |= {"rows": values - (offset := declared_offset(rows)), "offset": offset}
        inputs = dict(
            zip(inputs, self.model.replace_rvs_by_values(list(inputs.values())), strict=True)
        )
        if circular := set(ancestors(inputs.values())) & set(self.free.values()):
            raise ValueError(
                f"An input of mixture {declaration.name!r} depends on its own "
                f"{quoted(value.name for value in circular)}. Use `marginalize=True` for that."
            )
        return inputs

    @cached_property
    def _others(self) -> list[Tensor]:
        ours = set(self.intact.values())
        return [factor for factor in factors_of(self.model) if factor not in ours]

    @cached_property
    def _terms(self) -> list[tuple[str, Tensor, set[Tensor]]]:
        pairs = zip(self._others, self.model.logp(vars=self._others, sum=False), strict=True)
        return [(factor.name, term, set(ancestors([term]))) for factor, term in pairs]

    def terms_on(self, values: list[Tensor]) -> dict[str, Tensor]:
        """Find the terms outside the mixture that depend on any of these value variables.

        A transform can pass dependence on, so the terms themselves are searched.
        """
        return {name: term for name, term, sources in self._terms if not sources.isdisjoint(values)}

    @cached_property
    def other_values(self) -> list[Tensor]:
        """The continuous value variables that are no part of any mixture."""
        values = [self.model.rvs_to_values[rv] for rv in self.model.free_RVs if not part_op(rv)]
        return [v for v in values if isinstance(v, TensorVariable) and v.dtype == "float64"]

    @cached_property
    def component_values(self) -> dict[Tensor, int | None]:
        """Those on the component dimension, with its axis, if anything uses the allocations."""
        found: dict[Tensor, int | None] = {}
        dim, taken = f"{self.declaration.name}_component", set(ancestors(self.inputs.values()))
        for value in self.other_values if "allocations" in self.outside else []:
            rv = self.model.values_to_rvs[value]
            dims = list(self.model.named_vars_to_dims.get(rv.name, ()))
            if dims.count(dim) == 1 and value not in taken:
                shape, axis = self.initial_point[value.name].shape, dims.index(dim)
                found |= {value: axis} if shape[axis : axis + 1] == (self.declaration.K,) else {}
        return found

    @cached_property
    def initial_point(self) -> PointType:
        """The model's own."""
        return self.model.initial_point(0)

    def once(self, make: Callable[["MixtureGraph", Any], Any], compile_kwargs: Any) -> Any:
        """Share a result among the steps of one model, while that is unchanged."""
        factors = tuple(map(id, self._others))
        key = self.declaration.name, make, factors, repr(compile_kwargs), str(pytensor.config.mode)
        shapes = [value.shape for value in self.initial_point.values()]
        made = _COMPILED.setdefault(self.model, {})
        if key not in made or made[key][0] != shapes or not made[key][1].is_current():
            made[key] = shapes, make(self, compile_kwargs)
        return made[key][1]

    def _find_dependents(self) -> dict[str, dict[str, Tensor]]:
        sources = set(ancestors(self._others))
        if sources.isdisjoint([*(self.parts[part] for part in self.free), *self.free.values()]):
            return {}
        if self.free.get("weights") in sources:
            raise ValueError(
                f"The model uses the value variable {self.free['weights'].name!r}, whose common "
                "shift the Gibbs step does not sample. Use `pm.math.log(mix.weights)` instead."
            )
        outside = {
            part: terms for part, value in self.free.items() if (terms := self.terms_on([value]))
        }
        if "counts" in outside:
            raise ValueError(
                f"{quoted(outside['counts'])} depends on the counts of {self.declaration.name!r}, "
                "and so on its allocations. Declare the mixture with `keep_allocations=True`."
            )
        if "imputed" in outside:
            raise ValueError(
                f"{quoted(outside['imputed'])} depends on the imputed cells of "
                f"{self.declaration.name!r}, which the Gibbs step cannot sample exactly. Declare "
                "latent rows with `shape=`, and a likelihood of your own for the cells seen."
            )
        return outside


def mixtures_in(model: pm.Model) -> list[Declaration]:
    """List the mixtures of a model that have allocations."""
    ops = [op for op in map(part_op, model.basic_RVs) if op and not op.declaration.marginalize]
    return list({op.declaration.name: op.declaration for op in ops}.values())
