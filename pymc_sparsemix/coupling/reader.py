"""Evaluate tensors of the model at PyMC's point."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pymc.blocking import PointType
from pymc.pytensorf import compile as compile_graph
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors

from pymc_sparsemix.model.variables import Tensor
from pymc_sparsemix.support.compat import UNCOMPILED


class Reader:
    """Tensors of the model as a compiled function of the point, and of any ``more`` inputs."""

    def __init__(
        self,
        model: pm.Model,
        outputs: Sequence[Tensor],
        compile_kwargs: Any,
        more: Sequence[Tensor] = (),
    ) -> None:
        sources = set(ancestors(outputs))
        inputs = [value for value in model.value_vars if value in sources]
        self.names = [value.name for value in inputs]
        self.shared = [source for source in sources if isinstance(source, SharedVariable)]
        self.seen: list[Any] | None = None
        options = dict(compile_kwargs or {}) if inputs or more else {"mode": UNCOMPILED}
        self.function = compile_graph([*inputs, *more], list(outputs), **options)
        self.dtypes = [value.dtype for value in inputs]

    def __call__(self, point: PointType) -> list[NDArray[Any]]:
        """Evaluate the tensors."""
        values = list(
            self.function(
                *[
                    np.asarray(point[name], dtype)
                    for name, dtype in zip(self.names, self.dtypes, strict=True)
                ]
            )
        )
        self.seen = [variable.container.storage[0] for variable in self.shared]
        return values

    def at(self, point: PointType, varying: str | None = None) -> Callable[..., list[Any]]:
        """Fix the point. The result takes the value of any ``varying``, and the ``more`` inputs.

        These must be arrays of the very type, since nothing checks them.
        """
        fixed = [
            np.asarray(point[name], dtype)
            for name, dtype in zip(self.names, self.dtypes, strict=True)
        ]
        place, function = self.names.index(varying) if varying else len(fixed), self.function
        before, after = fixed[:place], fixed[place + 1 :]
        function.trust_input = True
        return lambda first, *more: function(*before, first, *after, *more)

    def fingerprint(self, point: PointType, but: str) -> list[bytes]:
        """Copy all that the tensors depend on but one variable, to notice when that changes."""
        values = [point[name] for name in self.names if name != but]
        values += [variable.container.storage[0] for variable in self.shared]
        return [np.asarray(value).tobytes() for value in values]

    def forget(self) -> None:
        """Count as never called."""
        self.seen = None

    def is_stale(self) -> bool:
        """Tell whether the result may have changed since the last call."""
        if self.names or self.seen is None:
            return True
        for now, then in zip(self.shared, self.seen, strict=True):
            if now.container.storage[0] is not then:
                return True
        return False
