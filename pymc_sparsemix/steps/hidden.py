"""Carry the allocations and missing cells from step to step, where the point does not."""

from typing import Any

import numpy as np
from pymc.blocking import PointType

from pymc_sparsemix.numerics.program import fuse
from pymc_sparsemix.sampler.workspace import Workspace


class Hidden:
    """The ``parts`` that are no variables of the model, so that other steps see them summed out.

    They stay in the workspace, and are drawn anew once another step has changed what they were
    drawn under, which the point holds at the ``keys``.
    """

    def __init__(self, space: Workspace, parts: set[str], keys: list[str]) -> None:
        arrays = space.views | {"allocations": space.allocations}
        self.space, self.keys = space, keys if parts else []
        self.values = {part: arrays[part] for part in parts}
        self.drawn_under: PointType = {}

    def note(self, point: PointType) -> None:
        """Remember the point to which the present values belong."""
        self.drawn_under = {key: point[key].copy() for key in self.keys}

    def follow(self, point: PointType) -> None:
        """Make the values go with a point that the workspace has read."""
        if all(np.array_equal(point[key], self.drawn_under.get(key)) for key in self.keys):  # type: ignore[arg-type]
            return
        if "allocations" in self.values:
            self.space.allocate()
        else:
            fuse([*self.space.each("impute"), self.space.summarise])()

    @property
    def progress(self) -> dict[str, Any]:
        """Their share of ``sampling_state``."""
        return {"values": self.values, "drawn_under": self.drawn_under}

    @progress.setter
    def progress(self, progress: dict[str, Any]) -> None:
        self.drawn_under = progress["drawn_under"]
        for part, values in progress["values"].items():
            self.values[part][...] = values
