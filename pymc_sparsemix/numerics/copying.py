"""Copy one view of an array into another, between two kernels of a program."""

import numpy as np

from pymc_sparsemix.numerics.jit import kernel
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.program import Program, bind
from pymc_sparsemix.numerics.structs import Struct


class _Route(Struct):
    source: Floats
    source_places: Integers
    target: Floats
    target_places: Integers


@kernel
def _copy(route: _Route) -> None:
    source, target, places = route.source, route.target, route.target_places
    for i, place in enumerate(route.source_places):
        target[places[i]] = source[place]


def _located(view: Floats) -> tuple[Floats, Integers]:
    """Give the flat array behind a view, so that one kernel serves all shapes, and its places."""
    whole = view.base if isinstance(view.base, np.ndarray) else view
    offset, numbers = view.ctypes.data - whole.ctypes.data, np.arange(whole.size, dtype=np.int64)
    places: Integers = np.ndarray(view.shape, np.int64, numbers, offset, view.strides)
    return whole.reshape(-1), places.flatten()


def copying(source: Floats, target: Floats) -> Program:
    """Make the call for ``target[...] = source``. Both are views of C-ordered arrays of doubles."""
    (source, source_places), (target, target_places) = _located(source), _located(target)
    route = _Route(
        source=source, source_places=source_places, target=target, target_places=target_places
    )
    return bind(_copy, route)
