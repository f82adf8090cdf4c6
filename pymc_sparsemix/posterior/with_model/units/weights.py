"""What the mixture alone says about each unit's component, before the rest of the model."""

from typing import Any

import numpy as np

from pymc_sparsemix.model.classifier import Classifier
from pymc_sparsemix.posterior.reading.trace import Array, MixtureTrace
from pymc_sparsemix.posterior.with_model.offsets import Offsets


class FirstScores:
    """The weights of ``n`` units, times the density of their ``rows`` if those are given.

    A unit whose class is ``known`` has no other component.
    """

    def __init__(
        self,
        trace: MixtureTrace,
        n: int,
        rows: Array | None,
        offsets: Offsets | None,
        known: Any,
        fitted: bool,
        as_recorded: bool = True,
    ) -> None:
        self.trace, self.offsets, self.known = trace, offsets, known
        self.rows = np.zeros((n, 0)) if rows is None else rows
        self.fitted, self.as_recorded = slice(None) if fitted else None, as_recorded
        self._last: Classifier | None = None

    def _classifier(self, draw: int) -> Classifier:
        if self._last is None or (self.offsets and self.offsets.vary):
            rows = self.rows - (self.offsets.of_draw(draw) if self.offsets else 0)
            self._last = Classifier(self.trace, rows, self.fitted, self.as_recorded, self.known)
        return self._last

    def log_weights(self, draw: int) -> Array:
        """Give the joint log density (K, N) of each component and the row."""
        return self._classifier(draw).scores(self.trace.parameters(draw))[:, : len(self.rows)]

    def log_density(self, draw: int) -> Array:
        """Give the log density (N,) of the row."""
        return self._classifier(draw)(self.trace.parameters(draw))[1]
