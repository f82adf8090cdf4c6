"""What the graph proves about the terms that depend on the allocations."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from pymc.blocking import PointType

from pymc_sparsemix.coupling.proofs.dependence import Dependence
from pymc_sparsemix.coupling.proofs.labels import NOBODY, SEVERAL
from pymc_sparsemix.numerics.linalg import Integers


class Structure(NamedTuple):
    """What each entry of the terms depends on; `NOBODY` or `SEVERAL` where it is not one."""

    rows: Integers  # the row whose allocation or own variables it depends on
    components: Integers  # if it has no such row, the component whose parameters it depends on
    separable: bool  # whether, given the allocations, no entry ties two components together

    @property
    def ties_rows(self) -> bool:
        """Whether an entry depends on several rows."""
        return SEVERAL in self.rows

    def owners(self, n: int, K: int) -> Integers:
        """Give what each entry belongs to: one of n rows, then K components, then nothing."""
        of_components = n + np.where(self.components >= 0, self.components, K)
        return np.where(self.rows >= 0, self.rows, of_components).astype(np.int64)


def find_structure(
    dependence: Dependence,
    point: PointType,
    key: str | None,
    K: int,
    parameters: Mapping[str, Integers],
    effects: Mapping[str, Integers],
) -> Structure:
    """Follow the allocations ``point[key]``, ``parameters`` by component and ``effects`` by row.

    An entry that depends on one allocation has K cases. They are all met by putting every row in
    each component in turn, and in each the entry may read only that component's parameters.
    """
    allocations = {key: np.arange(len(point[key]))} if key else {}
    rows = dependence.follow({**allocations, **effects}, point)
    if not (key and parameters):
        return Structure(rows, np.full_like(rows, NOBODY), True)
    components = np.where(rows >= 0, NOBODY, dependence.follow(parameters, point))
    separable = SEVERAL not in components
    for k in range(K):
        read = dependence.follow(parameters, _all_in(k, point, key), held=key)[rows >= 0]
        separable &= bool(((read == k) | (read == NOBODY)).all())
    return Structure(rows, components, separable)


def _all_in(k: int, point: PointType, key: str) -> PointType:
    return point | {key: np.full_like(point[key], k)}


def is_picked_by_allocations(dependence: Dependence, point: PointType, key: str, name: str) -> bool:
    """Tell whether rows in the first two components read different entries of a variable."""
    labels = {name: np.arange(point[name].size).reshape(point[name].shape)}
    first, second = (dependence.follow(labels, _all_in(k, point, key), held=key) for k in (0, 1))
    return bool(((first != second) & (first >= 0) & (second >= 0)).any())
