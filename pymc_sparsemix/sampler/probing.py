"""Find out by trial which row or component each entry of the log density depends on.

A graph does not tell that in general: an index or a product can send any row to any entry.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from pymc.blocking import PointType
from pymc.exceptions import SamplingError

from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers
from pymc_sparsemix.sampler.graph import MixtureGraph
from pymc_sparsemix.sampler.reader import Reader, flattened
from pymc_sparsemix.support.checks import quoted

NOBODY, SEVERAL = -1, -2

CHECKED_SHARE = 0.1  # of the updates that rely on a probe are compared with the whole density
_TRIALS = 8


def jittered(point: PointType, rng: Generator) -> PointType:
    """Move off the initial point, where zeros and equal values can hide a dependence."""
    return {
        name: np.asarray(value + rng.normal(0, 0.1, value.shape))
        if value.dtype.kind == "f"
        else value
        for name, value in point.items()
    }


def same(a: Floats, b: Floats) -> Flags:
    """Compare entries up to rounding. Undefined ones count as equal."""
    return np.isclose(a, b, rtol=1e-9, atol=1e-12, equal_nan=True)


def find_owners(entries: Callable[[Flags], Floats], n: int, rng: Generator) -> Integers:
    """Give each entry the one of ``n`` units that it depends on, `NOBODY` or `SEVERAL`.

    ``entries`` is evaluated with the flagged units in one state, and the others in another.
    """
    units = np.arange(n)
    none, every = entries(units < 0), entries(units >= 0)
    owners = np.zeros(len(none), np.intp)
    for bit in range((n - 1).bit_length()):
        owners += (~same(entries((units >> bit) & 1 == 1), none)).astype(np.intp) << bit
    sound, owners = owners < n, np.minimum(owners, n - 1)
    for trial in range(_TRIALS):
        flags = rng.random(n) < (trial + 1) / (_TRIALS + 1)
        sound &= same(entries(flags), np.where(flags[owners], every, none))
    return np.where(sound, np.where(same(none, every), NOBODY, owners), SEVERAL)


def totals_by(owners: Integers, entries: Floats, n: int) -> Floats:
    """Add up the entries of each unit, given ``owners + 1``. Undefined densities count as zero."""
    return np.fmax(np.bincount(owners, entries, n + 1)[1:], -np.inf)


def refuse_unless_same(
    found: Floats | Integers, expected: Floats | Integers, names: list[str]
) -> None:
    """Stop where sampling meets a dependence that the probe did not."""
    if not np.isclose(found, expected, rtol=1e-7, atol=1e-6, equal_nan=True).all():
        raise SamplingError(
            f"The model ties entries of {quoted(names)} together or changes its form, in a way "
            "that did not show when the step was made. Give them to NUTS with "
            '`step=pm.NUTS([...])`, and pass `sparse_mixture={"scheme": "paper"}`.'
        )


def hides_a_term(graph: MixtureGraph, terms: dict[str, Any], noticed: Flags, suspects: Any) -> bool:
    """Tell whether one of the ``suspects`` among the terms had no entry ``noticed`` by the probe.

    Such a term is flat or undefined there, as a constraint is, and could tie anything together.
    """
    sizes = Reader(
        graph.model, [flattened([term]).size for term in terms.values()], {"mode": "FAST_COMPILE"}
    )
    parts = np.split(noticed, np.cumsum(sizes(graph.initial_point))[:-1])
    return any(
        name in suspects and part.size and not part.any()
        for name, part in zip(terms, parts, strict=True)
    )
