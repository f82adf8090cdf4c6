"""The `rounding` errors of a Gaussian block, each given the rest of its row."""

import math

import numpy as np

from pymc_sparsemix.families.gaussian.precisions import squares
from pymc_sparsemix.families.gaussian.state import Components, Rows
from pymc_sparsemix.families.rounding import Rounding, draw_error, log_density_of
from pymc_sparsemix.numerics.jit import kernel
from pymc_sparsemix.numerics.linalg import Integers
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.sampler.partition import Partition


@kernel
def add_errors(rounding: Rounding, data: Rows) -> None:
    """Put the unrounded values into the rows."""
    rows, recorded, errors = data.values, rounding.recorded, rounding.errors
    for a, j in enumerate(rounding.places):
        step = rounding.steps[a]
        for i in range(len(recorded)):
            if not math.isnan(recorded[i, a]):
                rows[j, i] = recorded[i, a] + step * errors[i, a]


@kernel
def draw_errors(
    random: Random, rounding: Rounding, partition: Partition, data: Rows, components: Components
) -> None:
    """Draw each cell from its normal given the rest of its row, cut to its interval."""
    rows = data.values
    factors = data.factors
    means = components.means
    precisions = squares(components.roots)
    recorded = rounding.recorded
    errors = rounding.errors
    places = rounding.places
    steps = rounding.steps
    rng, allocations = random.rng, partition.allocations
    for i in range(len(recorded)):
        k, factor = allocations[i], factors[0, i] if len(factors) else 1.0
        for a, j in enumerate(places):
            if math.isnan(recorded[i, a]):
                errors[i, a] = rng.random() - 0.5
                continue
            pull = 0.0
            for b in range(len(rows)):
                pull += precisions[k, j, b] * (rows[b, i] - means[k, b])
            center = errors[i, a] - pull / (precisions[k, j, j] * steps[a])
            width = steps[a] * math.sqrt(factor * precisions[k, j, j])
            errors[i, a] = draw_error(rng, center, width)
            rows[j, i] = recorded[i, a] + steps[a] * errors[i, a]


def log_density_of_errors(
    rounding: Rounding, labels: Integers, data: Rows, components: Components
) -> float:
    """Approximate the conditional log density of the unrounded and imputed cells, one by one."""
    total, places = 0.0, rounding.places
    for k in np.unique(labels):
        members = np.flatnonzero(labels == k)
        precision = components.roots[k] @ components.roots[k].T
        roots = np.sqrt(precision.diagonal()[places])
        factors = np.sqrt(data.factors[:, members].T) if data.factors.size else 1.0
        now = (
            (data.values[:, members].T - components.means[k])
            @ precision[:, places]
            / roots
            * factors
        )
        widths = rounding.steps * roots * factors
        total += log_density_of(rounding.errors[members], now, widths, rounding.recorded[members])
    return total
