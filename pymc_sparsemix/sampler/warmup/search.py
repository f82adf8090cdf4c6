"""Look for the posterior's main mode during warm-up.

With many features or many clusters, even exact splits and merges cross between modes too seldom.
A round of the search forces a few splits, makes the best merges one by one, and keeps the best
state on the way. Some rounds halve all clusters instead: where covariances are pooled, such
splits may pay only together.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_sparsemix.numerics.categories import normalise
from pymc_sparsemix.numerics.kmeans import group_means
from pymc_sparsemix.numerics.linalg import Flags, Integers
from pymc_sparsemix.sampler.split_merge import attempts_per_sweep
from pymc_sparsemix.sampler.sweep import Sweep, runner
from pymc_sparsemix.sampler.workspace import Workspace

_SETTLING = 8  # sweeps before a state is judged
_NOISE = 3.0  # Scores of one mode differ by this much.
_PATIENCE_PER_CLUSTER, _PATIENCE_PER_FEATURE, _MOST_PATIENCE, _MOST_ROUNDS = 5, 1.5, 40, 120
_MOST_SPLITS, _PROPOSALS = 3, 96
_ROUNDS_PER_HALVING = 3


class _Found(NamedTuple):
    score: float
    n_filled: int
    snapshot: dict[str, Any]


class Progress(NamedTuple):
    """How far a search has come."""

    record: float = -np.inf
    rounds: int = 0
    idle: int = 0


def score_mode(space: Workspace) -> float:
    """Approximate the log posterior probability of the whole mode around the partition.

    The partition is as small a share of its mode as the odds that it was drawn at.
    """
    filled, free = np.flatnonzero(space.counts), np.flatnonzero(space.partition.known < 0)
    scores = space.scores(filled)
    own = scores[filled.searchsorted(space.allocations[free]), free]
    surprise = np.sum(normalise(scores)[free] - own)
    return float(surprise + sum(member.log_evidence() for member in space.members))


def best_merge(space: Workspace) -> tuple[int, int] | None:
    """Find the two components to merge, the one to keep first. Given classes stay apart."""
    filled = np.flatnonzero(space.counts)
    pairs = filled[np.array(np.triu_indices(len(filled), 1))]
    first, second = pairs[:, pairs[1] >= space.partition.n_classes]
    if not len(first):
        return None
    best = np.argmax(sum(member.merge_gains(first, second) for member in space.members))
    return int(first[best]), int(second[best])


class Search:
    """Ends after some rounds in a row without a gain; more for more clusters or features."""

    def __init__(self, sweep: Sweep, progress: Progress | None = None) -> None:
        self.space, self.progress, self.done = sweep.space, progress or Progress(), False
        self.open, self.propose = runner(self.space, sweep.opening), runner(self.space, sweep.moves)
        self.calm = runner(self.space, [*sweep.draws, *sweep.opening])

    def finish(self) -> None:
        """Make all remaining rounds."""
        while not self.done:
            self.advance()

    def advance(self) -> None:
        """Make one round. The start is judged anew, since a larger model may have moved."""
        self.space.searching = True
        self.open(1)
        best, (record, rounds, idle) = self._settle(), self.progress
        turn, halvers = (
            rounds % _ROUNDS_PER_HALVING,
            [h for block in self.space.blocks if (h := block.halver())],
        )
        if turn == 1 and self.space.rows.size:
            for _ in range(2 if best.n_filled == 1 else 1):
                self._halve_all()
        elif halvers and (turn == 2 or not self.space.rows.size):
            self._halve_some(halvers[int(self.space.random.rng.integers(len(halvers)))])
        else:
            self._split(best.n_filled + 1 + int(self.space.random.rng.integers(_MOST_SPLITS)))
        while True:
            found = self._settle()
            best = found if found.score > best.score else best
            hopeless = found.n_filled < best.n_filled and found.score < best.score - _NOISE
            if hopeless or not self._merge():
                break
        self.space.restore(best.snapshot)
        self.space.searching = False
        idle = 0 if best.score > record + _NOISE else idle + 1
        self.progress = Progress(max(record, best.score), rounds + 1, idle)
        r = self.space.declaration.r
        patience = max(_PATIENCE_PER_CLUSTER * best.n_filled, _PATIENCE_PER_FEATURE * r)
        self.done = idle >= min(patience, _MOST_PATIENCE) or rounds + 1 >= _MOST_ROUNDS

    def _settle(self) -> _Found:
        space = self.space
        self.calm(_SETTLING)
        return _Found(score_mode(space), int(np.count_nonzero(space.counts)), space.snapshot())

    def _split(self, wanted: int) -> None:
        """Propose splits with a growing bonus, so that the likeliest come first."""
        space, bonus = self.space, self.space.move.bonus
        price = sum(member.price_of_cluster() for member in space.members)
        for bonus[0] in np.linspace(0, 2 * price, int(_PROPOSALS / attempts_per_sweep(space))):
            self.propose(1)
            if np.count_nonzero(space.counts) >= wanted:
                break
        bonus[0] = 0

    def _halve_all(self) -> None:
        """Cut every cluster at its centroid, across one of the features that look most bimodal."""
        space, rng, rows = self.space, self.space.random.rng, self.space.rows
        labels = space.allocations.copy()
        residuals = (
            rows - group_means(rows, labels, np.zeros((len(space.counts), rows.shape[1])))[labels]
        )
        squares = residuals**2
        kurtosis = np.mean(squares**2, axis=0) / (np.mean(squares, axis=0) ** 2 + 1e-300)
        feature = kurtosis.argsort()[(rng.geometric(0.5) - 1) % len(kurtosis)]
        above = (residuals[:, feature] > 0) & (space.partition.known < 0)
        filled, empty = (
            rng.permutation(np.flatnonzero(space.counts)),
            np.flatnonzero(space.counts == 0),
        )
        for old, new in zip(filled, empty, strict=False):
            labels[above & (labels == old)] = new
        self._regroup(labels)

    def _halve_some(self, halve: Callable[[Integers, int, int], Flags]) -> None:
        """Cut a few clusters, chosen by size, as a block suggests. A half may be cut again."""
        space, rng = self.space, self.space.random.rng
        for new in np.flatnonzero(space.counts == 0)[: 1 + rng.integers(_MOST_SPLITS)]:
            labels = space.allocations.copy()
            old = int(rng.choice(labels))
            members = np.flatnonzero(labels == old)
            labels[
                members[halve(members, old, int(new)) & (space.partition.known[members] < 0)]
            ] = new
            self._regroup(labels)

    def _regroup(self, allocations: Integers) -> None:
        self.space.allocations[...] = allocations
        self.space.summarise()
        for block in self.space.blocks:
            block.follow_partition(closely=True)

    def _merge(self) -> bool:
        space = self.space
        if pair := best_merge(space):
            self._regroup(np.where(space.allocations == pair[1], pair[0], space.allocations))
        return pair is not None
