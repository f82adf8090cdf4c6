"""The user's own variables on the component dimension, as further coordinates of each component."""

from typing import NamedTuple

import numpy as np

from pymc_sparsemix.numerics.variates import spaced
from pymc_sparsemix.posterior.reading.trace import Array, MixtureTrace

_MOST_ENTRIES = 50  # in one component; a larger variable would drown the others


class OwnParameters(NamedTuple):
    """Their entries side by side."""

    names: list[str]
    draws: Array  # (draw, K, entry)


def own_parameters(trace: MixtureTrace) -> OwnParameters:
    """Collect those that vary, in a model in which anything depends on the allocations."""
    names, draws, dim = [], [np.zeros((trace.size, trace.K, 0))], trace.component_dim
    for name in trace.other_variables if trace.has_outcome else []:
        variable = trace.posterior[name]
        if dim not in variable.dims or variable.size > _MOST_ENTRIES * trace.size * trace.K:
            continue
        variable = variable.transpose("chain", "draw", dim, ...)
        values = variable.values.reshape(trace.size, trace.K, -1)
        for entry, at in enumerate(np.ndindex(variable.shape[3:])):
            if np.isfinite(values[..., entry]).all() and np.ptp(values[..., entry]):
                labels = [
                    str(variable[axis].values[i])
                    for axis, i in zip(variable.dims[3:], at, strict=True)
                ]
                names.append(f"{name}[{', '.join(labels)}]" if labels else name)
                draws.append(values[..., entry, None])
    return OwnParameters(names, np.concatenate(draws, axis=-1))


def variances_near(points: Array, draw: int) -> Array:
    """Guess the variance (K0, entry) of a draw's points, from the nearest in other draws."""
    others = points[np.setdiff1d(spaced(len(points), 50), draw) if len(points) > 1 else [draw]]
    nearest = np.square(others[:, :, None] - points[draw]).min(axis=1)
    return np.asarray(np.median(nearest, axis=0) + 1e-6 * points.var(axis=(0, 1)) + 1e-100)
