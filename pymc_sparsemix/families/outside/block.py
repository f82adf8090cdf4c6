"""The rest of a larger model as a block: no columns of its own, but a score for each row.

Where each entry of a term depends on one row's allocation, K evaluations tabulate it, and the
table joins the allocation draw. Which row an entry belongs to is found by probing. Exactness
does not rest on the probe: whatever the table misses enters a Metropolis-Hastings ratio.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_sparsemix.families.outside.corrections import Corrected
from pymc_sparsemix.families.outside.terms import Terms, accepts, total
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.program import Call
from pymc_sparsemix.sampler.block import Block, Stage
from pymc_sparsemix.sampler.workspace import Workspace


class OutsideBlock(Block):
    """Scores the allocations by the ``terms``, and corrects the draws of other parts for them."""

    def __init__(self, terms: Terms, space: Workspace) -> None:
        super().__init__(space)
        self.terms, self.K, self.n = terms, space.declaration.K, space.n_rows
        self.scoring = terms.readers.get("allocations")
        self.splits = self.scoring is None
        self.table = np.zeros((self.K, self.n if self.scoring else 0))
        self.owners: list[NDArray[np.intp] | None] = []

    def constrain(self, stage: Stage) -> Stage:
        for part in stage.parts:
            if part in self.terms.readers and part != "allocations":
                return Stage(
                    Corrected(self.space, part, stage, self.terms.readers[part]), stage.parts
                )
        return stage

    def is_possible(self) -> bool:
        self.space.write()
        return self.terms.log_density(self.space.point) > -np.inf

    def permute(self) -> list[Call]:
        return []

    def log_evidence(self) -> float:
        return 0.0

    def merge_gains(self, first: Integers, second: Integers) -> Floats:
        return np.zeros(len(first))

    def _entries(self, point: Any, allocations: Any) -> list[NDArray[Any]]:
        everyone = np.empty(self.n, self.space.declaration.allocation_dtype)
        everyone[:] = allocations
        point = point | {self.space.role.names["allocations"]: everyone}
        return [term.flatten() for term in self.terms.readers["allocations"](point)]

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

    def add_scores(self, components: Integers, scores: Floats) -> None:
        if self.scoring is None:
            return
        self.space.write()
        if not self.owners:
            self._find_owners()
        self.table[...] = 0
        for k in components:
            for owner, entries in zip(self.owners, self._entries(self.space.point, k), strict=True):
                if owner is not None:
                    self.table[k] += np.bincount(owner, entries, self.n)
        self.table[np.isnan(self.table)] = -np.inf
        self.table[:, ~np.isfinite(self.table.max(axis=0))] = 0
        scores[:, : self.n] += self.table[components]

    def _leftover(self, allocations: Any) -> float:
        """Compute the part of the terms that the table does not explain."""
        density = total(self._entries(self.space.point, allocations))
        if density == -np.inf:
            return density
        return density - float(self.table[allocations, np.arange(self.n)].sum())

    def accept_allocations(self, current: Integers, proposed: Integers) -> Integers:
        """Accept all rows at once if the table explains the terms, and else row by row."""
        if self.scoring is None:
            return proposed
        leftover, tabulated = (
            self._leftover(current),
            all(owner is not None for owner in self.owners),
        )
        for rows in [slice(None)] if tabulated else np.flatnonzero(proposed != current):
            proposal = current.copy()
            proposal[rows] = proposed[rows]
            if accepts(self.space.random.rng, density := self._leftover(proposal), leftover):
                current, leftover = proposal, density
        return current
