"""Stop `pm.sample_posterior_predictive` from giving new units the classes of the fitted ones.

The trace records a checksum of the units' data. As a parent of the allocations, it is among the
values that PyMC reads back for a forward draw, and there it meets that of the present data.
"""

import zlib
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable, optdb
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import graph_rewriter
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_sparsemix.model.changes import guarded
from pymc_sparsemix.model.density import Tensor
from pymc_sparsemix.model.layout import Layout
from pymc_sparsemix.model.variables import part_op
from pymc_sparsemix.support.compat import UNCOMPILED


class Checksum(Op):
    """That of the data by which a model describes the units of mixture ``name``.

    Those are the units' labels, all data with an axis of the units, and observed constants. Data
    in long form name their units by an index, and may change.
    """

    def __init__(self, model: pm.Model, name: str, layout: Layout) -> None:
        self.model, self.mixture, self.dim = model.root, name, layout.dims[0]
        self.length = pt.as_tensor(layout.length)
        self.has_latent_rows = layout.observed is None and len(layout.columns) > 0
        self.has_observed_rows = layout.observed is not None

    def make_node(self) -> Apply:  # type: ignore[override]
        return Apply(self, [], [pt.lscalar()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        model, n = self.model, int(self.length.eval(mode=UNCOMPILED))
        sources = graph_inputs([model.rvs_to_values[rv] for rv in model.observed_RVs])
        arrays = [each.data for each in sources if isinstance(each, Constant)]
        held = (each for each in model.data_vars if isinstance(each, SharedVariable))
        arrays += [each for data in held if n in np.shape(each := data.get_value(borrow=True))]
        labels = ",".join(map(str, model.coords.get(self.dim) or [n]))
        total = zlib.crc32(labels.encode())
        for values in arrays:
            if isinstance(values, np.ndarray):
                total += zlib.crc32(np.ascontiguousarray(values, float))
        outputs[0][0] = np.array(total, np.int64)

    def fitted(self) -> Tensor:
        """Give the tensor that the trace is to record."""
        checksum = self()
        checksum.tag.checksum = self
        return checksum

    def are_drawn_anew(self, parts: set[str]) -> bool:
        """Tell whether a graph that draws these parts leaves the units nothing of the trace."""
        own = {"allocations", "rows"} if self.has_latent_rows else {"allocations"}
        return own <= parts and not self.has_observed_rows


@graph_rewriter
def _refuse_other_units(fgraph: Any) -> None:
    for fitted in [each for each in fgraph.inputs if hasattr(each.tag, "checksum")]:
        checksum = fitted.tag.checksum
        ours = {
            each: op.part
            for each in fgraph.variables
            if (op := part_op(each)) and op.declaration.name == checksum.mixture
        }
        # The rows themselves take new allocations when their data have changed.
        is_for_rows = all(
            each in ours or isinstance(each.type, RandomType) for each in fgraph.outputs
        )
        if is_for_rows or checksum.are_drawn_anew(set(ours.values())):
            continue
        message = (
            f"The data of the units of {checksum.mixture!r} are not those that were sampled, and "
            "PyMC would not give them classes of their own. Use "
            "`smx.identify(idata).sample_posterior_predictive`: with `rows` or `new_units=True` "
            "for other units, and without for the same ones."
        )
        is_same = pt.eq(fitted, checksum())
        for each in fgraph.inputs:
            clients = list(fgraph.clients[each])
            if each is not fitted and isinstance(each, pt.TensorVariable):
                checked = guarded(each, is_same, message)
                for client, place in clients:
                    fgraph.change_node_input(client, place, checked)


optdb.register("sparsemix_units", _refuse_other_units, "fast_run", "fast_compile", position=-2)
