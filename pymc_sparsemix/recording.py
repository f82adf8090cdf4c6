"""A trace backend for `fit` that has nothing to compile.

PyMC transforms each draw back as it comes, with a function whose compilation takes longer than
most fits. This records the sampler's own values, and transforms them all at once at the end.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.backends import NDArray

from pymc_sparsemix._compat import UNCOMPILED

_NUMBERS_AT_ONCE = 1_000_000


class DeferredTrace(NDArray):
    """Fills in the variables that `deferred_trace` leaves blank, when a chain ends."""

    deferred: dict[str, tuple[str, Any]]  # For each, its value variable and transform.

    def setup(self, *args: Any, **kwargs: Any) -> None:
        """Prepare for one chain."""
        self.samples: dict[str, Any] = {}  # Chains get shallow copies of one backend.
        super().setup(*args, **kwargs)

    def close(self) -> None:
        """Finish a chain, also an interrupted one."""
        super().close()
        for name, (source, transform) in self.deferred.items():
            values, target = self.samples[source], self.samples[name]
            step = 1 + _NUMBERS_AT_ONCE // int(np.prod(target.shape[1:]))
            for start in range(0, len(values), step):
                batch = pt.constant(values[start : start + step])
                target[start : start + step] = transform.backward(batch).eval(mode=UNCOMPILED)


def deferred_trace(model: pm.Model, name: str, K: int, omit: list[str]) -> DeferredTrace:
    """Record a model that holds the mixture ``name`` alone, without the variables in ``omit``."""
    free = [rv for rv in model.free_RVs if rv.name not in omit]
    values = [model.rvs_to_values[rv] for rv in free]
    places = [model.value_vars.index(value) for value in values]
    allocations = model.value_vars.index(model.rvs_to_values[model[f"{name}_allocations"]])
    deferred = {
        rv.name: (value.name, transform)
        for rv, value in zip(free, values, strict=True)
        if (transform := model.rvs_to_transforms[rv]) is not None
    }
    blanks = [0.0] * len(deferred)

    def read(*point: Any) -> list[Any]:
        counts = np.bincount(point[allocations], minlength=K)
        return [*(point[place] for place in places), *blanks, counts, np.count_nonzero(counts)]

    later = [*deferred, f"{name}_counts", f"{name}_n_clusters"]
    variables = values + [model[key] for key in later]
    trace = DeferredTrace(
        model=model,
        vars=variables,
        fn=read,
        var_shapes={v.name: v.type.shape for v in variables},
        var_dtypes={v.name: v.dtype for v in variables},
    )
    trace.deferred = deferred
    return trace
