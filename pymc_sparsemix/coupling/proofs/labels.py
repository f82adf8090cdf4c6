"""Arrays of labels, which say for each entry of a tensor the one unit that it depends on.

A unit is a row or a component, and a label is its number, `NOBODY` or `SEVERAL`. Labels err on the
safe side: an entry may depend on less than its label says, but never on more.
"""

from functools import reduce
from typing import Any

import numpy as np

from pymc_sparsemix.numerics.linalg import Integers

NOBODY, SEVERAL = -1, -2

_BEYOND = np.iinfo(np.intp).max  # the number of any unit


def join(*labels: Any) -> Integers:
    """Label entries that depend on all that these do. The arrays are broadcast."""

    def join_two(first: Any, second: Any) -> Any:
        agree = (second == NOBODY) | (first == second)
        return np.where(first == NOBODY, second, np.where(agree, first, SEVERAL))

    return np.asarray(reduce(join_two, labels, NOBODY))


def join_along(labels: Integers, axes: Any = None) -> Integers:
    """Join the labels along some axes, or along all. Those axes are kept, with a length of 1."""
    lowest = np.where(labels == NOBODY, _BEYOND, labels).min(axes, keepdims=True, initial=_BEYOND)
    return _between(lowest, np.max(labels, axes, keepdims=True, initial=NOBODY))


def join_at(labels: Integers, index: Any, added: Integers) -> Integers:
    """Join further labels into those at an index, which may name an entry more than once."""
    lowest, highest = np.where(labels == NOBODY, _BEYOND, labels), np.array(labels)
    np.minimum.at(lowest, index, np.where(added == NOBODY, _BEYOND, added))
    np.maximum.at(highest, index, added)
    return _between(lowest, highest)


def _between(lowest: Any, highest: Any) -> Integers:
    """Label sets of units, given the lowest and the highest label in each."""
    single = np.where(lowest == highest, lowest, SEVERAL)
    return np.asarray(np.where(lowest == _BEYOND, NOBODY, single))
