"""The constants of one mixture, which its random variables carry through copies of the model."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray

from pymc_sparsemix.model.density import Density, Tensor
from pymc_sparsemix.model.family import Family
from pymc_sparsemix.model.mixing import Mixing

FORMAT_VERSION = 5  # of the trace; see docs/architecture.md


class Part(NamedTuple):
    """How one random variable of a mixture was declared."""

    transform: Any
    parents: frozenset[str]  # the parts that its prior depends on
    n_sized: int  # its leading axes that came from a size, and not from its parameters

    def to_value(self, tensor: Tensor) -> Tensor:
        """Bring a value into the form that PyMC's point holds."""
        return pt.as_tensor(tensor) if self.transform is None else self.transform.forward(tensor)


def axes_of(mixing: Mixing, densities: list[Density]) -> dict[str, int]:
    """List the parameters of the rows' distribution, with their axes in one component."""
    return {**mixing.axes} | {part: n for d in densities for part, n in d.axes.items()}


def common_of(mixing: Mixing, densities: list[Density]) -> frozenset[str]:
    """List those of them that all components share."""
    return mixing.common.union(*(density.common for density in densities))


@dataclass(frozen=True, eq=False, repr=False)
class Declaration:
    """What the builder was asked for, apart from the tensors."""

    name: str
    K: int
    mixing: Mixing
    families: tuple[Family, ...]  # one for each block
    marginalize: bool = False
    known: NDArray[np.int16] | None = None  # (N,), each row's given class or -1
    missing: NDArray[np.bool_] | None = None  # (N, r)
    has_frequencies: bool = False  # whether the rows repeat the lines of a table of patterns
    has_offset: bool = False
    has_labels: bool = False  # whether the units came with an index or coordinates
    parts: dict[str, Part] = field(default_factory=dict)  # filled in as they are declared

    def __repr__(self) -> str:
        return self.name

    @cached_property
    def densities(self) -> list[Density]:
        """The distribution of each block within a component."""
        return [family.density for family in self.families]

    @cached_property
    def r(self) -> int:
        """Number of features."""
        return sum(density.r for density in self.densities)

    @cached_property
    def axes(self) -> dict[str, int]:
        """The parameters of the rows' distribution, with their axes in one component."""
        return axes_of(self.mixing, self.densities)

    @cached_property
    def common(self) -> frozenset[str]:
        """Those of them that all components share."""
        return common_of(self.mixing, self.densities)

    @cached_property
    def per_component(self) -> frozenset[str]:
        """The parts that a relabelling changes."""
        return frozenset({"allocations", *self.axes}) - self.common

    def variable_name(self, part: str) -> str:
        """Give a part's name in the model and in the trace."""
        return self.name if part == "rows" else f"{self.name}_{part}"
