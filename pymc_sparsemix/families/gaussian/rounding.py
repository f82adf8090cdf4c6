"""Rounded cells: draw the value that each had before, within its interval, as a gap is drawn.

An *error* is the unrounded less the recorded value, in steps of the rounding. With a uniform prior
on the errors, integrating them out gives the probability of the recorded row's box.
"""

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy
from numpy.random import Generator

from pymc_sparsemix.families.gaussian.precisions import squares
from pymc_sparsemix.families.gaussian.state import Components, Rows
from pymc_sparsemix.model.variables import MixturePart, Tensor
from pymc_sparsemix.numerics.jit import kernel
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.structs import Random, Struct
from pymc_sparsemix.numerics.variates import truncated_normal
from pymc_sparsemix.sampler.partition import Partition


class Errors(MixturePart):
    """Uniform within so much of 0."""

    signature = "()->()"
    _print_name = ("Uniform", r"\operatorname{Uniform}")

    def draw(self, rng: Generator, reach: Floats, size: Any) -> Any:
        return rng.uniform(-reach, reach, size)

    def log_density(self, value: Tensor, *parameters: Tensor) -> Tensor:
        return pm.logp(pm.Uniform.dist(-parameters[0], parameters[0]), value)

    def support_point(self, rv: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
        return pt.zeros((size[0], size[1]))


class Rounding(Struct):
    """The m rounded columns of a block."""

    places: Integers  # (m,)
    steps: Floats  # (m,)
    recorded: Floats  # (N, m), with NaN in the gaps
    errors: Floats  # (N, m)


def new_rounding(steps: Floats, n: int) -> Rounding:
    """Make room for the columns whose ``steps`` are not 0."""
    places = np.flatnonzero(steps)
    recorded, errors = np.zeros((n, len(places))), np.zeros((n, len(places)))
    return Rounding(places=places, steps=steps[places], recorded=recorded, errors=errors)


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
    rows, factors, means, precisions = (
        data.values,
        data.factors,
        components.means,
        squares(components.roots),
    )
    recorded, errors, places, steps = (
        rounding.recorded,
        rounding.errors,
        rounding.places,
        rounding.steps,
    )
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
            scale = steps[a] * math.sqrt(factor * precisions[k, j, j])
            shift = truncated_normal(rng, (-0.5 - center) * scale, (0.5 - center) * scale) / scale
            errors[i, a] = min(max(center + shift, -0.5), 0.5)
            rows[j, i] = recorded[i, a] + steps[a] * errors[i, a]


def log_density_of_errors(
    rounding: Rounding, labels: Integers, data: Rows, components: Components
) -> float:
    """Approximate the conditional log density of the unrounded and imputed cells, one by one."""
    total, places = 0.0, rounding.places
    for k in np.unique(labels):
        members, precision = (
            np.flatnonzero(labels == k),
            components.roots[k] @ components.roots[k].T,
        )
        roots = np.sqrt(precision.diagonal()[places])
        factors = np.sqrt(data.factors[:, members].T) if data.factors.size else 1.0
        now = (
            (data.values[:, members].T - components.means[k])
            @ precision[:, places]
            / roots
            * factors
        )
        widths = rounding.steps * roots * factors
        middle = np.abs(now - widths * rounding.errors[members])
        near, far = (scipy.special.log_ndtr(sign * widths / 2 - middle) for sign in (1, -1))
        inside = near + np.log(-np.expm1(np.minimum(far - near, -1e-300)))
        inside[np.isnan(rounding.recorded[members])] = 0  # A gap has no interval.
        total += np.sum(np.log(widths) - now**2 / 2 - inside)
    return total
