"""Divide a mixture's joint density into p(y | θ) p(S | y, θ), while PyMC derives it.

PyMC first marks each variable that has a value, and then rewrites that graph. There the allocations
and the rows can change places, and it can be seen which terms read them.
"""

from typing import Any

import pytensor.tensor as pt
from pymc.logprob.abstract import ValuedRV, valued_rv
from pymc.logprob.rewriting import logprob_rewrites_db
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.rewriting.basic import graph_rewriter
from pytensor.graph.traversal import ancestors

from pymc_sparsemix.model.changes import guarded
from pymc_sparsemix.model.density import Tensor
from pymc_sparsemix.model.rows import parameters_of, without_allocations
from pymc_sparsemix.model.variables import part_op


def mark_as_deliberate(value: Tensor) -> None:
    """Exempt the model of this value variable from `_refuse_pointwise_likelihood`."""
    value.tag.is_deliberate = True


def _valued(fgraph: Any) -> list[Apply]:
    return [node for node in fgraph.toposort() if isinstance(node.op, ValuedRV)]


def _mixtures(fgraph: Any) -> list[dict[str, Apply]]:
    """Give the valued parts of each mixture."""
    found: dict[str, dict[str, Apply]] = {}
    for node in _valued(fgraph):
        if op := part_op(node.inputs[0]):
            found.setdefault(op.declaration.name, {})[op.part] = node
    return list(found.values())


def _is_observed(valued: Apply) -> bool:
    value = valued.inputs[1]
    return isinstance(value, Constant | SharedVariable) or value.name is None


@graph_rewriter
def _condition_on_rows(fgraph: Any) -> None:
    for parts in _mixtures(fgraph):
        if "rows" not in parts:
            continue
        rv, rows = parts["rows"].inputs[0], parts["rows"].outputs[0]
        fgraph.replace(rv, without_allocations(rv), import_missing=True)
        for part in parts.keys() & {"allocations", "imputed"}:
            node = parts[part].inputs[0].owner
            given = node.op.given_rows(node, rows, parameters_of(rv))
            fgraph.replace(parts[part].inputs[0], given, import_missing=True)


def _has_lost_its_transforms(parts: dict[str, Apply]) -> bool:
    """Recognise the copy of a model that `pm.compute_log_likelihood` evaluates."""
    for part, node in parts.items():
        rv, value = node.inputs
        declaration = rv.owner.op.declaration
        if declaration.parts[part].transform and value.name == declaration.variable_name(part):
            return not hasattr(value.tag, "is_deliberate")
    return False


@graph_rewriter
def _refuse_pointwise_likelihood(fgraph: Any) -> None:
    """Refuse it for an observed variable that reads what was fitted to each unit."""
    for parts in filter(_has_lost_its_transforms, _mixtures(fgraph)):
        free = {part: node for part, node in parts.items() if not _is_observed(node)}
        observed = [node for node in _valued(fgraph) if _is_observed(node)]
        given = [node.outputs[0] for node in observed]
        for node in observed:
            # The rows' own term has the allocations summed out.
            fitted = free.get("rounding" if node in parts.values() else "allocations")
            rv, value = node.inputs
            if fitted and fitted.outputs[0] in ancestors([rv], given):
                never = pt.isnan(fitted.inputs[1].sum() * 1.0)  # A constant would raise too early.
                refusal = guarded(value, never, _FAVOURS_MORE_CLUSTERS)
                fgraph.replace(node.outputs[0], valued_rv(rv, refusal))
                given.append(fgraph.clients[refusal][0][0].outputs[0])


_FAVOURS_MORE_CLUSTERS = (
    "`pm.compute_log_likelihood` holds fixed what was fitted to each unit of a sparse mixture, "
    "such as its class, and so favours too many clusters. Use "
    "`smx.identify(idata).compute_log_likelihood(model=model)`, which integrates that out."
)

# After `pymc.dims` has been lowered to plain tensors, and before anything else is rewritten.
logprob_rewrites_db.register("sparsemix_factors", _condition_on_rows, "basic", position=0.5)
logprob_rewrites_db.register(
    "sparsemix_likelihood", _refuse_pointwise_likelihood, "basic", position=0.51
)
