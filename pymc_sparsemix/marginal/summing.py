"""`marginalize`: the same posterior without allocations.

With the terms that read the allocations added up by unit, as t_i(k), the model gets the potential
Σ_i log Σ_k p(S_i = k | y_i, θ) exp t_i(k). The trace records each summand's share of its sum, from
which `identify` draws the allocations.
"""

import copy
import json
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import ancestors

from pymc_sparsemix.coupling.data_check import DataCheck
from pymc_sparsemix.coupling.graph import mixtures_in
from pymc_sparsemix.families.gaussian.family import Gaussian
from pymc_sparsemix.marginal.stand_ins import KeptTransform, flat_like
from pymc_sparsemix.marginal.table import Terms
from pymc_sparsemix.model.changes import guarded
from pymc_sparsemix.model.copying import ModelCopy
from pymc_sparsemix.model.declaration import Declaration
from pymc_sparsemix.model.density import Tensor
from pymc_sparsemix.model.rows import log_memberships
from pymc_sparsemix.model.units import with_allocations
from pymc_sparsemix.model.variables import MixturePart, log_total, part_op
from pymc_sparsemix.support.checks import quoted
from pymc_sparsemix.support.compat import UNCOMPILED, factors_of


def marginalize(model: pm.Model | None = None, name: str | None = None) -> pm.Model:
    """Make a new model with the allocations summed out, for NUTS or nutpie.

    It has the same posterior, and `identify` takes its trace. Deterministics that depend on the
    allocations are left out. Observed variables that do become data, and cannot be changed.

    Parameters
    ----------
    model : Model, optional
        By default the one in context. It is not changed.
    name : str, optional
        Which mixture's allocations to sum out. By default those of every mixture.

    Returns
    -------
    Model

    Raises
    ------
    ValueError
        If a term ties the allocations of several units together. The message names it.

    Examples
    --------
    >>> with smx.marginalize(model):
    ...     clusters = smx.identify(pm.sample())
    """
    model = pm.modelcontext(model).root
    names = [declaration.name for declaration in mixtures_in(model)]
    if not names:
        raise ValueError(
            "The model has no allocations to sum out. Pass one that uses `sparse_allocations`, or "
            "`sparse_mixture` without `marginalize=True`."
        )
    if name is not None:
        matches = [name] if name in names else [n for n in names if n.endswith(f"::{name}")]
        if len(matches) != 1:
            raise ValueError(
                f"`name` must be one of the model's mixtures, {quoted(names)}, not {name!r}."
            )
        names = matches
    for each in names:
        declarations = {declaration.name: declaration for declaration in mixtures_in(model)}
        model = with_allocations(model, declarations[each])
        model = _Marginal(model, declarations[each]).build()
    return model


class _Marginal(ModelCopy):
    """The copy of a model that lacks one mixture's allocations."""

    def __init__(self, source: pm.Model, old: Declaration) -> None:
        self.name, self.old = old.name, old
        self.allocations = _free_allocations(source, old)
        self.dependents = _dependents(source, old, self.allocations)
        self.declaration = _for_nuts(source, old)
        self.about = json.loads(source.coords[f"{self.name}_about"][0])
        # Otherwise the rows and the parameters give the allocations, as with `marginalize=True`.
        self.needs_sum = bool(self.dependents or self.about["has_offset"] or not old.r)
        super().__init__(source)

    def copy_node(self, node: Apply, inputs: list[Tensor]) -> Sequence[Tensor]:
        """Hand the mixture's parts to the new declaration, so that our step leaves them alone."""
        op = node.op
        if not (isinstance(op, MixturePart) and op.declaration.name == self.name):
            return super().copy_node(node, inputs)
        families = zip(self.old.families, self.declaration.families, strict=True)
        constants = next((new for old, new in families if old is op.constants), op.constants)
        op = type(op)(self.declaration, op.part, constants, dtype=op.dtype)
        return list(Apply(op, inputs, [output.type() for output in node.outputs]).outputs)

    def build(self) -> pm.Model:
        """Copy what does not read the allocations, and sum the rest over them."""
        source = self.source
        terms = Terms(source, self.old, [each.name for each in self.dependents])
        for variable in self.variables():
            op = part_op(variable)
            if variable in self.dependents:
                self._add_stand_in(variable, terms)
            elif variable.name != self.name and self._goes_with_allocations(variable):
                continue
            elif op and op.declaration.name == self.name and variable in source.free_RVs:
                transform = source.rvs_to_transforms[variable]
                transform = transform or self.declaration.parts[op.part].transform
                self.add_free(variable, self.of(variable), transform)
            else:
                self.add(variable)
        if self.needs_sum:
            self._add_sum(terms)
        return self.model

    def _goes_with_allocations(self, variable: Tensor) -> bool:
        is_theirs = variable.name in (self.allocations.name, f"{self.name}_checksum")
        return is_theirs or _reads(self.source, variable, self.allocations)

    def _add_stand_in(self, variable: Tensor, terms: Terms) -> None:
        """Keep a variable's values, and leave its density to the sum."""
        source = self.source
        if variable in source.free_RVs:
            transform = source.rvs_to_transforms[variable]
            kept = transform and KeptTransform(transform, terms.model[variable.name])
            self.add_free(variable, flat_like(variable, terms.point[variable.name]), kept)
        elif variable in source.observed_RVs:
            seen = np.asarray(source.rvs_to_values[variable].eval(mode=UNCOMPILED))
            dims = source.named_vars_to_dims.get(variable.name)
            pm.Data(variable.name, seen, dims=dims, model=self.model)
            self.copies[variable] = pt.constant(seen)

    def _add_sum(self, terms: Terms) -> None:
        model, name = self.model, self.name
        table = terms.table(dict(model.named_vars))
        scores = (
            log_memberships(self.of(self.allocations), model.named_vars.get(name)) + table.units
        )
        seen = [each.name for each in self.dependents if each in self.source.observed_RVs]
        totals = log_total(scores)
        dims = self.source.named_vars_to_dims[self.allocations.name][0], f"{name}_component"
        shares = pt.exp(scores - totals).astype("float32")
        pm.Deterministic(f"{name}_responsibilities", shares, model=model, dims=dims)
        total = totals.sum() + table.rest
        for data in dict.fromkeys([*table.data, *seen, f"{name}_format_version"]):
            total = _unless_changed(total, model[data])
        pm.Potential(f"{name}_marginal", total, model=model)
        summed = {"summed": [each.name for each in self.dependents], "summed_data": seen}
        model.set_dim(f"{name}_about", 1, [json.dumps(self.about | summed)])


def _free_allocations(model: pm.Model, declaration: Declaration) -> Tensor:
    key = declaration.variable_name("allocations")
    if model[key] not in model.free_RVs:
        raise ValueError(
            f"{key!r} was observed or replaced, so there is nothing to sum out. "
            "Marginalize the model as it was declared, and fix other variables afterwards."
        )
    if other := [each.density for each in declaration.families if not isinstance(each, Gaussian)]:
        raise ValueError(
            f"`marginalize` needs continuous columns with full covariances, and "
            f"{declaration.name!r} has {other[0].key} ones. Sample the model as it is, or write "
            "the components yourself with `sparse_allocations`."
        )
    DataCheck(model, declaration)()
    declaration.mixing.check_units(
        declaration.name, int(model[key].owner.inputs[1].eval(mode=UNCOMPILED)[0])
    )
    return model[key]


def _reads(model: pm.Model, variable: Tensor, allocations: Tensor) -> bool:
    """Tell whether a variable uses the allocations, other than through a variable of the user's."""
    others = [rv for rv in model.basic_RVs if rv is not variable and not _is_gap(rv)]
    sources = set(ancestors([variable], others))
    return not sources.isdisjoint([allocations, model.rvs_to_values[allocations]])


def _is_gap(rv: Tensor) -> bool:
    return (op := part_op(rv)) is not None and op.part == "imputed"


def _dependents(model: pm.Model, declaration: Declaration, allocations: Tensor) -> list[Tensor]:
    """List the user's variables and potentials whose density goes into the sum."""
    name, found = declaration.name, []
    gaps = model.named_vars.get(declaration.variable_name("imputed"))
    for factor in factors_of(model):
        is_ours = factor.name == name or factor in (allocations, gaps)
        if is_ours or not _reads(model, factor, allocations):
            continue
        if gaps is not None and _reads(model, factor, gaps):
            raise ValueError(
                f"{factor.name!r} depends on the imputed cells of {name!r}, which are summed out "
                "too. Declare latent rows with `shape=`, and a likelihood for the cells seen."
            )
        if part_op(factor) or f"{factor.name.removesuffix('_marginal')}_responsibilities" in model:
            raise ValueError(
                f"The allocations of {name!r} cannot be summed out, since {factor.name!r} ties "
                "them to another mixture's. Sample the model as it is, with `pm.sample`."
            )
        found.append(factor)
    return found


def _for_nuts(model: pm.Model, old: Declaration) -> Declaration:
    """Give the declaration that ``marginalize=True`` would have made."""
    parts = {key: part for key, part in old.parts.items() if key not in ("counts", "imputed")}
    if "rounding" in parts:
        parts["rounding"] = parts["rounding"]._replace(transform=Interval(-0.5, 0.5))
    families = tuple(map(copy.copy, old.families))
    rows = model.named_vars.get(old.name)
    if rows in model.observed_RVs and isinstance(families[0], Gaussian):
        values = model.rvs_to_values[rows].eval(mode=UNCOMPILED)
        known = np.full(len(values), -1) if old.known is None else old.known
        families[0].start_at_groups(values, known)
    return replace(old, marginalize=True, parts=parts, families=families)


def _unless_changed(tensor: Tensor, data: Tensor) -> Tensor:
    """Refuse new data, for which it is not known which entry belongs to which unit."""
    now, then = data.ravel(), data.get_value().ravel()
    size = pt.minimum(now.size, then.size)
    same = pt.eq(now[:size], pt.constant(then)[:size]) | pt.neq(now, now)[:size]
    return guarded(
        tensor,
        pt.eq(now.size, then.size) & same.all(),
        f"{data.name!r} was changed after `marginalize`, which cannot follow that. Set the data "
        "of the original model, and marginalize it again.",
    )
