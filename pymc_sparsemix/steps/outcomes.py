"""Allocations on which other variables depend.

Where each entry of a term depends on one row's allocation, K evaluations tabulate it, and the
table joins the allocation draw. Which row an entry belongs to is found by probing. Exactness
does not rest on the probe: whatever the table misses enters a Metropolis-Hastings ratio.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_sparsemix.steps.corrections import accepts
from pymc_sparsemix.steps.graph import Reader, total
from pymc_sparsemix.steps.workspace import Workspace


class OutcomeAllocations:
    """The allocation draw, given the ``terms`` that depend on the allocations."""

    def __init__(self, space: Workspace, terms: Reader) -> None:
        self.space, self.terms = space, terms
        self.K, self.n = space.declaration.K, space.state.n_rows
        self.table = space.state.outside[:, : self.n]
        self.owners: list[NDArray[np.intp] | None] = []

    def _entries(self, point: Any, allocations: Any) -> list[NDArray[Any]]:
        everyone = np.empty(self.n, self.space.declaration.allocation_dtype)
        everyone[:] = allocations
        return [
            term.flatten()
            for term in self.terms(point | {self.space.names["allocations"]: everyone})
        ]

    def _find_owners(self) -> None:
        """Find the row behind each entry of each term, or None for a term that has no such rows."""
        rng, rows = np.random.default_rng(0), np.arange(self.n)
        # Components must differ for a probe to see them, and at the start they may not.
        point = {
            name: np.asarray(value + rng.normal(0, 0.1, value.shape))
            if value.dtype.kind == "f"
            else value
            for name, value in self.space.point.items()
        }
        tables = [
            np.array(lines)
            for lines in zip(*[self._entries(point, k) for k in range(self.K)], strict=True)
        ]
        owners = [np.zeros(table.shape[1], np.intp) for table in tables]
        for bit in range(self.n.bit_length() if self.K > 1 else 0):
            probed = self._entries(point, (rows >> bit) & 1)
            for owner, table, entries in zip(owners, tables, probed, strict=True):
                owner += (entries != table[0]).astype(np.intp) << bit
        self.owners = [owner if (owner < self.n).all() else None for owner in owners]
        for _ in range(3):
            allocations = rng.integers(self.K, size=self.n)
            for t, entries in enumerate(self._entries(point, allocations)):
                if (found := self.owners[t]) is not None:
                    expected = tables[t][allocations[found], np.arange(len(found))]
                    self.owners[t] = found if np.allclose(entries, expected, 1e-9, 0) else None

    def _tabulate(self) -> None:
        self.table[...] = 0
        for k in range(self.K):
            for owner, entries in zip(self.owners, self._entries(self.space.point, k), strict=True):
                if owner is not None:
                    self.table[k] += np.bincount(owner, entries, self.n)
        self.table[np.isnan(self.table)] = -np.inf
        self.table[:, ~np.isfinite(self.table.max(axis=0))] = 0

    def _leftover(self, allocations: Any) -> float:
        """Compute the part of the terms that the table does not explain."""
        density = total(self._entries(self.space.point, allocations))
        if density == -np.inf:
            return density
        return density - float(self.table[allocations, np.arange(self.n)].sum())

    def __call__(self) -> None:
        """Update the allocations: all at once if the table explains them, else row by row."""
        space, rng = self.space, self.space.state.rng
        space.write(space.names)
        if not self.owners:
            self._find_owners()
        self._tabulate()
        current = space.allocations.copy()
        leftover = self._leftover(current)
        space.passes.run("propose")
        tabulated = all(owner is not None for owner in self.owners)
        for rows in [slice(None)] if tabulated else np.flatnonzero(space.allocations != current):
            proposal = current.copy()
            proposal[rows] = space.allocations[rows]
            if accepts(rng, proposed := self._leftover(proposal), leftover):
                current, leftover = proposal, proposed
        space.allocations[...] = current
        space.passes.run("impute")
        space.passes.run("summarise")
