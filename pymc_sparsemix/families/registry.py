"""The families that `sparse_mixture` can give to columns, by the names that its arguments use."""

from collections.abc import Callable
from typing import Any, TypeVar

from pymc_sparsemix.model.family import Family

Maker = Callable[..., Family]
Class = TypeVar("Class")

# For `kinds=`, made of their columns and those columns' table.
KINDS: dict[str, Maker] = {}
# For `family=`, the shapes of continuous columns with full covariances, made like `Gaussian`.
SHAPES: dict[str, Maker] = {}


def registered(registry: dict[str, Any], name: str) -> Callable[[Class], Class]:
    """Decorate a family, so that it is found under this name."""

    def register(family: Class) -> Class:
        registry[name] = family
        return family

    return register
