"""Lay the model's variables side by side in one matrix."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pymc.blocking import PointType

from pymc_sparsemix.model.density import Tensor
from pymc_sparsemix.numerics.linalg import Floats, Integers

Axes = Mapping[Tensor, int | None]  # value variables, each with its axis of components or units


def as_part(name: str) -> str:
    """Key a variable among a workspace's parts. The user's may be called "means" or "rows" too."""
    return f"variable {name}"


class Packing:
    """Value variables as the columns of a matrix, whose first axis stands for their ``axes``."""

    def __init__(self, axes: Axes, point: PointType, length: int) -> None:
        self.places: dict[str, tuple[slice, tuple[int, ...], int | None]] = {}
        self.length, self.width = length, 0
        for value, axis in axes.items():
            shape, size = point[value.name].shape, point[value.name].size // length
            rest = shape if axis is None else (length, *shape[:axis], *shape[axis + 1 :])
            self.places[value.name] = slice(self.width, self.width + size), rest, axis
            self.width += size
        self.shape, self.size = (length, self.width), length * self.width

    def views(self, matrix: Any, move_axis: Any = np.moveaxis) -> dict[str, Any]:
        """Cut a matrix, array or tensor, into the variables."""
        found = {}
        for name, (columns, shape, axis) in self.places.items():
            cut = matrix[:, columns].reshape(shape)
            found[name] = move_axis(cut, 0, axis) if axis else cut
        return found

    def parts(self, matrix: Floats) -> dict[str, Floats]:
        """Give the same views as parts of a block."""
        return {as_part(name): view for name, view in self.views(matrix).items()}

    def pack(self, point: PointType) -> Floats:
        """Gather the variables of a point."""
        matrix = np.empty(self.shape)
        for name, view in self.views(matrix).items():
            view[...] = point[name]
        return matrix

    def labels(self) -> dict[str, Integers]:
        """Label each entry of the variables with its component or unit, for a proof."""
        return self.views(np.arange(self.length)[:, None].repeat(self.width, axis=1))
