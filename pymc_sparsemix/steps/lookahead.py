"""Make draws in batches while nothing else touches the mixture.

A sweep over a small table costs less than PyMC's work around it, and each drives the other out
of the processor's caches. A draw made ahead is handed out only if the point still holds its
predecessor, byte for byte. Otherwise it is dropped unseen, so the chain's law is unchanged.
"""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pymc.blocking import PointType

from pymc_sparsemix.kernels.batch import draw_batch
from pymc_sparsemix.kernels.jit import entry_point
from pymc_sparsemix.kernels.packing import value_views
from pymc_sparsemix.kernels.program import Program
from pymc_sparsemix.steps.runner import Runner
from pymc_sparsemix.steps.workspace import Workspace

_MOST_DRAWS = 32
_MOST_NUMBERS = 20_000  # in the rows and precisions that one draw visits


class Lookahead:
    """Steps a sweep that updates all free parts of a mixture, and depends on nothing else."""

    def __init__(self, space: Workspace, sweep: Program, thin: int) -> None:
        self.space, fixed = space, (space.state, sweep.lines, thin)
        self._fill = partial(entry_point(draw_batch, *fixed, *self._room(0)), *fixed)
        self.batch: dict[str, NDArray[Any]] = {}  # The draws of each of the point's variables,
        self.contents: list[bytes] = []  # each draw's bytes,
        self.filled: list[int] = []  # and its number of filled components.
        self.place = self.calm = 0

    def forget(self) -> None:
        """Drop the batch."""
        self.filled, self.calm = [], 0

    def step(self, point: PointType) -> int:
        """Update ``point`` in place, and count the filled components."""
        if self.calm and not self._is_untouched(point):
            self.forget()
        self.calm, self.place = self.calm + 1, self.place + 1
        if self.place >= len(self.filled):
            # Batches grow with the calm, so at most half of all work is ever dropped.
            self._draw_batch(point, min(self.calm, _MOST_DRAWS))
        for key, draws in self.batch.items():
            point[key] = draws[self.place, ...]
        return self.filled[self.place]

    def _is_untouched(self, point: Any) -> bool:
        try:
            return b"".join([point[key] for key in self.batch]) == self.contents[self.place]
        except TypeError:  # Whatever is no contiguous array is not ours.
            return False

    def _room(self, size: int) -> list[NDArray[Any]]:
        values, n = self.space.state.values, self.space.state.n_rows
        return [np.empty((size, len(values))), np.empty((size, n), np.int16), np.empty(size, int)]

    def _draw_batch(self, point: PointType, size: int) -> None:
        space, d = self.space, self.space.declaration
        space.read(point)
        values, allocations, filled = self._room(size)
        self._fill(values, allocations, filled)
        space.pack()  # This reports an overflow.
        space.note_allocations()
        parts = value_views(values, d.K, d.r)
        parts["allocations"] = allocations.astype(d.allocation_dtype)
        self.batch = {key: parts[part] for part, key in space.names.items()}
        lines = np.hstack([draws.reshape(size, -1).view(np.uint8) for draws in self.batch.values()])
        self.contents = [line.tobytes() for line in lines]
        self.filled, self.place = filled.tolist(), 0


def lookahead_for(sweep: Runner, thin: int) -> Lookahead | None:
    """Set up batches, if draws are cheap enough for them to save time."""
    d, n = sweep.space.declaration, sweep.space.state.n_rows
    cheap = not sweep.splits and thin * (n + d.K * d.r) * d.r <= _MOST_NUMBERS
    if cheap and sweep.whole and d.missing is None:
        return Lookahead(sweep.space, sweep.whole, thin)
    return None
