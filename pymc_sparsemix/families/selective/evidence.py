"""The marginal likelihood of a partition and a selection, with all parameters integrated out."""

import math

import numpy as np

from pymc_sparsemix.families.selective.state import Columns, Prior, Selection
from pymc_sparsemix.numerics.jit import helper, kernel, leaf
from pymc_sparsemix.numerics.linalg import Floats, Integers, cholesky
from pymc_sparsemix.sampler.partition import Partition


@leaf
def tally_slot(
    values: Floats, order: Integers, allocations: Integers, slot: int, moments: Floats
) -> None:
    """Find each component's moments between the line in this slot and those up to it."""
    for other in range(slot + 1):
        for k in range(len(moments)):
            moments[k, slot, other] = 0.0
        first, second = values[order[slot]], values[order[other]]
        for i in range(len(allocations)):
            moments[np.uint16(allocations[i]), slot, other] += first[i] * second[i]
        for k in range(len(moments)):
            moments[k, other, slot] = moments[k, slot, other]


@kernel
def summarise(columns: Columns, selection: Selection, partition: Partition) -> None:
    """Renew the components' moments."""
    for slot in range(1 + selection.size[0]):
        tally_slot(columns.values, selection.order, partition.allocations, slot, selection.moments)


@helper
def prior_scale(prior: Prior, order: Integers, size: int, selected: int) -> Floats:
    """Give the scale matrix of the first features in this order, when so many are ``selected``."""
    covariance, multiple = prior.covariance, prior.multiples[selected]
    result = np.empty((size, size))
    for a in range(size):
        for b in range(size):
            result[a, b] = multiple * covariance[order[1 + a] - 1, order[1 + b] - 1]
    return result


@helper
def overall_scale(prior: Prior, order: Integers, size: int) -> Floats:
    """Give the overall normal's, which is the same whatever is selected."""
    return prior_scale(prior, order, size, 1)


@helper
def overall_moments(columns: Columns, order: Integers, size: int) -> Floats:
    """Take the moments of all rows in those features."""
    moments, result = columns.moments, np.empty((1 + size, 1 + size))
    for a in range(1 + size):
        for b in range(1 + size):
            result[a, b] = moments[order[a], order[b]]
    return result


@leaf
def add_scatter(moments: Floats, strength: float, scale: Floats) -> None:
    """Add what a group's rows add to the lower triangle of a scale matrix."""
    weight = 1 / (strength + moments[0, 0])
    for a in range(len(scale)):
        for b in range(a + 1):
            scale[a, b] += moments[1 + a, 1 + b] - weight * moments[1 + a, 0] * moments[1 + b, 0]


@leaf
def _log_normaliser(scale: Floats, degrees: float) -> float:
    """Give that of an inverse Wishart, less constants. The ``scale`` is destroyed."""
    cholesky(scale, scale, len(scale))
    result = 0.0
    for j in range(len(scale)):
        result += math.lgamma((degrees + j) / 2) - (degrees + len(scale) - 1) * math.log(
            scale[j, j]
        )
    return result


@helper
def _log_marginal(prior: Prior, scale: Floats, groups: Floats) -> float:
    """Compute log m, less its constant in π, for groups with their own means and one covariance."""
    posterior, n, result = scale.copy(), 0.0, 0.0
    for moments in groups:
        if moments[0, 0] > 0:
            add_scatter(moments, prior.strength, posterior)
            n += moments[0, 0]
            result -= len(scale) / 2 * math.log1p(moments[0, 0] / prior.strength)
    result -= _log_normaliser(scale.copy(), prior.degrees)
    return result + _log_normaliser(posterior, prior.degrees + n)


@kernel
def log_evidence_of_groups(prior: Prior, selection: Selection, groups: Floats) -> float:
    """Compute the log marginal likelihood of the selected features, for groups of these moments."""
    scale = prior_scale(prior, selection.order, selection.size[0], selection.size[0])
    if selection.are_equal[0]:
        return _log_marginal(prior, scale, groups)
    result = 0.0
    for k in range(len(groups)):
        if groups[k, 0, 0] > 0:
            result += _log_marginal(prior, scale, groups[k : k + 1])
    return result


@kernel
def log_evidence_of_one(columns: Columns, prior: Prior, selection: Selection, size: int) -> float:
    """Compute the same for so many of the first features, under the overall normal."""
    moments = overall_moments(columns, selection.order, size).reshape(1, 1 + size, 1 + size)
    return _log_marginal(prior, overall_scale(prior, selection.order, size), moments)


@kernel
def log_posterior(columns: Columns, prior: Prior, selection: Selection) -> float:
    """Compute log p(Y, selection | partition), less log m(Y), which depends on neither."""
    size = selection.size[0]
    apart = log_evidence_of_groups(prior, selection, selection.moments)
    return prior.log_chances[size] + apart - log_evidence_of_one(columns, prior, selection, size)
