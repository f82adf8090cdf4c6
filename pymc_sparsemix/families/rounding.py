"""Rounded cells: draw the value that each had before, within its interval, as a gap is drawn.

An *error* is the unrounded less the recorded value, in steps of the rounding. With a uniform prior
on the errors, integrating them out gives the probability of the recorded row's box.
"""

import numpy as np
import pytensor.tensor as pt
import scipy
from numpy.random import Generator
from pymc.distributions.transforms import Interval

from pymc_sparsemix.model.density import Tensor
from pymc_sparsemix.model.parts import Parts
from pymc_sparsemix.model.scalars import Uniform
from pymc_sparsemix.numerics.jit import inlined
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.structs import Struct, room
from pymc_sparsemix.numerics.variates import truncated_normal


def declare_errors(parts: Parts, columns: Integers, steps: Floats) -> Tensor | None:
    """Add the errors of those columns that have a step, and return what they add to all rows."""
    if not steps.any():
        return None
    layout, declaration, columns = parts.layout, parts.declaration, columns[steps > 0]
    labels = parts.model.coords[layout.dims[1]] or range(declaration.r)
    parts.model.add_coord(dim := f"{parts.name}_rounded", [labels[place] for place in columns])
    size, dims = (layout.length, len(columns)), (layout.dims[0], dim)
    transform = Interval(-0.5, 0.5) if declaration.marginalize else None
    errors = parts.add(Uniform, "rounding", -0.5, 0.5, transform=transform, size=size, dims=dims)
    if declaration.missing is not None:
        errors = errors * ~declaration.missing[:, columns]
    return pt.zeros((errors.shape[0], declaration.r))[:, columns].set(errors * steps[steps > 0])


class Rounding(Struct):
    """The m rounded columns of a block."""

    places: Integers  # (m,)
    steps: Floats  # (m,)
    recorded: Floats = room("N", "m")  # with NaN in the gaps
    errors: Floats = room("N", "m")


def new_rounding(steps: Floats, n: int) -> Rounding:
    """Make room for the columns whose ``steps`` are not 0."""
    places = np.flatnonzero(steps)
    return Rounding(N=n, m=len(places), places=places, steps=steps[places])


@inlined
def draw_error(rng: Generator, center: float, width: float) -> float:
    """Draw from a normal about ``center``, cut to the interval, which is ``width`` deviations."""
    shift = truncated_normal(rng, (-0.5 - center) * width, (0.5 - center) * width) / width
    return min(max(center + shift, -0.5), 0.5)


def log_density_of(errors: Floats, residuals: Floats, widths: Floats, recorded: Floats) -> float:
    """Add up the log densities of such draws, less a constant. ``residuals`` are in deviations."""
    middle = np.abs(residuals - widths * errors)
    near, far = (scipy.special.log_ndtr(sign * widths / 2 - middle) for sign in (1, -1))
    inside = near + np.log(-np.expm1(np.minimum(far - near, -1e-300)))
    inside[np.isnan(recorded)] = 0  # A gap has no interval.
    return float(np.sum(np.log(widths) - residuals**2 / 2 - inside))
