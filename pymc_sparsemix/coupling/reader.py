"""Evaluate tensors of the model at PyMC's point."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pymc.blocking import PointType
from pymc.pytensorf import compile as compile_graph
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors

from pymc_sparsemix.model.density import Tensor
from pymc_sparsemix.support.compat import UNCOMPILED


class Reader:
    """Tensors of the model as a compiled function of the point."""

    def __init__(self, model: pm.Model, outputs: Sequence[Tensor], compile_kwargs: Any) -> None:
        sources = set(ancestors(outputs))
        inputs = [value for value in model.value_vars if value in sources]
        self.names = [value.name for value in inputs]
        self.shared = [source for source in sources if isinstance(source, SharedVariable)]
        self.seen: list[Any] | None = None
        options = dict(compile_kwargs or {}) if inputs else {"mode": UNCOMPILED}
        self.function = compile_graph(inputs, list(outputs), **options)
        self.dtypes = [value.dtype for value in inputs]

    def __call__(self, point: PointType) -> list[NDArray[Any]]:
        """Evaluate the tensors."""
        given = map(np.asarray, [point[name] for name in self.names], self.dtypes)
        values = list(self.function(*given))
        self.seen = [variable.get_value(borrow=True) for variable in self.shared]
        return values

    def forget(self) -> None:
        """Count as never called."""
        self.seen = None

    def is_stale(self) -> bool:
        """Tell whether the result may have changed since the last call."""
        if self.names or self.seen is None:
            return True
        pairs = zip(self.shared, self.seen, strict=True)
        return any(now.get_value(borrow=True) is not then for now, then in pairs)
