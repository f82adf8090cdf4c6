"""The selective block's part in the search: point to features in which a cluster has two modes.

While a feature is not selected, no split can use it, and until there is a split nothing selects it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from pymc_sparsemix.families.selective import evidence
from pymc_sparsemix.families.selective.selection import select_features
from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers
from pymc_sparsemix.sampler.block import Searching

_PROPOSALS_PER_FEATURE = 10  # for a new partition
_FEWEST_ROWS, _SMALLEST_SIDE = 10, 0.1
_RIDGE = 1e-6


def _residuals(rows: Floats, selected: Integers) -> tuple[Floats, Integers]:
    """Give each feature given the selected ones, and then given also the one most like it.

    A selected feature is taken given the other selected ones. Also returns each line's partner.
    """
    rows, r = rows - rows.mean(axis=0), rows.shape[1]
    chosen = rows[:, selected]
    duals = chosen @ np.linalg.inv(chosen.T @ chosen + _RIDGE * np.eye(len(selected)))
    alone = rows - duals @ (chosen.T @ rows)
    alone[:, selected] = duals
    alone /= np.linalg.norm(alone, axis=0) + 1e-100
    correlations = alone.T @ alone - np.eye(r)
    partners = np.abs(correlations).argmax(axis=0)
    paired = alone - alone[:, partners] * correlations[partners, np.arange(r)]
    return np.hstack([alone, paired]).T, np.r_[np.arange(r), partners]


def _best_cuts(lines: Floats) -> tuple[Floats, Floats]:
    """Cut each centred line in two. Give how much better than for a normal that fits, and where."""
    ordered, n = np.sort(lines, axis=1), lines.shape[1]
    sizes = np.arange(int(n * _SMALLEST_SIDE), n - int(n * _SMALLEST_SIDE) + 1)
    balance = sizes * (n - sizes) / n
    between = ordered.cumsum(axis=1)[:, sizes - 1] ** 2 / balance
    within = 1 - between / (np.square(lines).sum(axis=1, keepdims=True) + 1e-100)
    of_normal = 1 - n * np.exp(-(scipy.special.ndtri(sizes / n) ** 2)) / (2 * np.pi * balance)
    gains = np.log(of_normal / np.maximum(within, 1e-12))
    return gains.max(axis=1), ordered[np.arange(len(lines)), sizes[gains.argmax(axis=1)] - 1]


class SelectiveSearching(Searching):
    """The evidence is exact, at the present selection."""

    block: Any

    def log_evidence(self) -> float:
        block = self.block
        result = evidence.log_posterior(block.data, block.prior, block.selection)
        if np.count_nonzero(self.space.counts) == 1:  # Its mode holds every selection.
            sets = scipy.special.comb(block.rows.shape[1], block.selection.size[0])
            result += np.log(sets * block.density.n_slots)
        if block.cells.are_rounded:  # The draws of the rounded cells must not count.
            block.normals.expand_filled()
            r = block.rows.shape[1]
            result += evidence.log_evidence_of_one(block.data, block.prior, block.selection, r)
            result -= block.cells.log_density_of_errors()
        return float(result)

    def merge_gains(self, first: Integers, second: Integers) -> Floats:
        prior, selection, gains = self.block.prior, self.block.selection, np.zeros(len(first))
        for place, (a, b) in enumerate(zip(first, second, strict=True)):
            moments = selection.moments.copy()
            moments[a], moments[b] = moments[a] + moments[b], 0
            gains[place] = evidence.log_evidence_of_groups(prior, selection, moments)
        return gains - evidence.log_evidence_of_groups(prior, selection, selection.moments)

    def price_of_cluster(self) -> float:
        return float(self.block.selection.size[0] * np.log(self.space.n_rows))

    def follow_partition(self, closely: bool) -> None:
        block = self.block
        block.bind(select_features, _PROPOSALS_PER_FEATURE * block.rows.shape[1])()
        for stage in block.parameters():
            stage.call()

    def halver(self) -> Callable[[Integers, int, int], Flags]:
        return self._halve

    def _halve(self, members: Integers, old: int, new: int) -> Flags:
        """Cut across one of the features that look most bimodal, and select it."""
        block, rng = self.block, self.space.random.rng
        if len(members) < _FEWEST_ROWS:
            return np.zeros(len(members), bool)
        self.space.store()
        selected = block.views["selected"]
        if np.count_nonzero(self.space.counts) == 1:  # Then the selection means nothing.
            selected[...] = 0
        lines, partners = _residuals(block.rows[members], np.flatnonzero(selected))
        gains, cuts = _best_cuts(lines)
        line = np.argsort(-gains)[(rng.geometric(0.5) - 1) % len(gains)]
        for feature in (line % len(selected), partners[line]):
            selected[feature] |= selected.sum() < block.density.n_slots
        self.space.load()
        return np.asarray(lines[line] > cuts[line])

    def take_rows(self, other: Any, rows: Integers) -> None:
        self.block.cells.take_rows(other.cells, rows)
        self.block.add_up_rows()
