"""Independent columns in the warm-up's search."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from pymc_sparsemix.families.independent.splitting import IndependentSplitting
from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers
from pymc_sparsemix.numerics.program import Call, fuse
from pymc_sparsemix.sampler.block import Searching

_CUTS, _CUT_ROWS, _MOST_POWER_STEPS, _REFITS = 8, 500, 8, 2
_COMMON_STEPS = 12  # with which dispersions follow a new partition


class IndependentSearching(Searching):
    """It borrows the `Move` and the block's kernels of split-merge."""

    @cached_property
    def _advise(self) -> Call:
        return IndependentSplitting(self.block).advise()

    @cached_property
    def _weigh(self) -> Call:
        return fuse(IndependentSplitting(self.block).weigh())

    @cached_property
    def _join(self) -> Call:
        return fuse(self.block.join())

    @cached_property
    def _follow(self) -> Any:
        return self.block.update(_COMMON_STEPS)

    def take_rows(self, other: Any, rows: Integers) -> None:
        self.block.set_rows(other.given[rows], np.zeros(0))

    def follow_partition(self, closely: bool) -> None:
        if self.space.role.owned.issuperset(self.block.parts):
            self._follow()

    def price_of_cluster(self) -> float:
        return float(min(self.block.r, 20))

    def log_evidence(self) -> float:
        self._join()
        return float(self.block.log_evidence())

    def merge_gains(self, first: Integers, second: Integers) -> Floats:
        return -np.array([self._gain(pair, False) for pair in zip(first, second, strict=True)])

    def _gain(self, pair: tuple[int, int], splitting: bool) -> float:
        move = self.space.move
        move.pair[...], move.splitting[0], move.split_over_merged[0] = pair, splitting, 0.0
        self._weigh()
        return float(move.split_over_merged[0])

    def halver(self) -> Callable[[Integers, int, int], Flags]:
        return self._halve

    def _halve(self, members: Integers, old: int, new: int) -> Flags:
        """Try a few cuts, refine each by fitting its sides, and keep the best."""
        move, n, best, result = self.space.move, len(members), -np.inf, np.zeros(len(members), bool)
        move.pair[...], move.sizes[...] = (old, new), (n, 0)
        for _ in range(_CUTS if n > 1 else 0):
            order = self.space.random.rng.permutation(n)
            move.members[:n], placed = members[order], min(n, _CUT_ROWS)
            move.sides[:placed] = self._cut(move.members[:placed])
            for _ in range(_REFITS):
                move.sides[:n], placed = self._odds(placed, n) > 0, n
            if (gain := self._gain((old, new), True)) > best:
                best, result[order] = gain, move.sides[:n]
        return result

    def _cut(self, members: Integers) -> Flags:
        """Cut across the first two members' difference, after some steps of the power method.

        Those turn it towards the direction in which the members vary most. Among many columns of
        noise, nothing else would find that.
        """
        rows = self.block.rows[members]
        rows = rows - rows.mean(axis=0)
        projection = rows @ (rows[1] - rows[0])
        for _ in range(self.space.random.rng.integers(_MOST_POWER_STEPS)):
            projection = rows @ (projection @ rows) / (np.abs(projection).max() + 1e-100)
        return np.asarray(projection > 0)

    def _odds(self, placed: int, n: int) -> Floats:
        """Give all ``n`` members' log odds of the second side, given the sides of the first few."""
        move = self.space.move
        move.batch[...] = 0, placed, placed
        self._advise()
        move.batch[...], move.odds[:n] = (n, 0, n), 0.0  # None is absorbed, and all are scored.
        self._advise()
        second = move.sides[:placed].sum()
        return np.asarray(move.odds[:n] + np.log((second + 1) / (placed - second + 1)))
