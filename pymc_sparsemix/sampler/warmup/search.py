"""Look for the posterior's main mode during warm-up.

With many features or many clusters, even exact splits and merges cross between modes too seldom.
A round of the search forces a few splits, makes the best merges one by one, and keeps the best
state on the way. Some rounds halve all clusters instead: where covariances are pooled, such
splits may pay only together. In the end it looks for small, tight groups, and weighs the best
few modes again with more care.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_sparsemix.numerics.kmeans import group_means
from pymc_sparsemix.numerics.linalg import Flags, Integers
from pymc_sparsemix.sampler.split_merge import attempts_per_sweep
from pymc_sparsemix.sampler.sweep import Sweep, runner
from pymc_sparsemix.sampler.warmup.modes import Mode, overlap_allowance, present_mode, shortlist
from pymc_sparsemix.sampler.warmup.spots import densest_spot
from pymc_sparsemix.sampler.workspace import Workspace

_SETTLING = 8  # sweeps before a state is judged
_NOISE = 3.0  # Scores of one mode differ by this much.
_PATIENCE_PER_CLUSTER, _PATIENCE_PER_FEATURE, _MOST_PATIENCE, _MOST_ROUNDS = 5, 1.5, 40, 120
_MOST_SPLITS, _PROPOSALS = 3, 96
_ROUNDS_PER_HALVING = 3
_FITTING = 100  # sweeps of the parameters alone, in which C0 and c0 come round to a tight group
_WEIGHINGS, _LIKE_MASS = 4, 2.0


class Progress(NamedTuple):
    """How far a search has come."""

    record: float = -np.inf
    rounds: int = 0
    idle: int = 0
    finalists: tuple[Mode, ...] = ()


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
        self.rivalry: list[Integers] = []  # the labels of the chosen mode and of one of like mass

    def finish(self) -> None:
        """Make all remaining rounds."""
        while not self.done:
            self.advance()

    def advance(self) -> None:
        """Make one round. The start is judged anew, since a larger model may have moved."""
        self.space.searching = True
        self.open(1)
        best, (record, rounds, idle, finalists) = self._settle(), self.progress
        met = [*finalists, best]
        if best.n_filled == len(self.space.counts):  # Make room for another split.
            self._merge()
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
        for _ in range(len(self.space.counts)):  # Under a large e0, merged components fill again.
            met.append(found := self._settle())
            best = found if found.score > best.score else best
            hopeless = found.n_filled < best.n_filled and found.score < best.score - _NOISE
            if hopeless or not self._merge():
                break
        self.space.restore(best.snapshot)
        idle = 0 if best.score > record + _NOISE else idle + 1
        self.progress = Progress(max(record, best.score), rounds + 1, idle, tuple(shortlist(met)))
        r = self.space.declaration.r
        patience = max(_PATIENCE_PER_CLUSTER * best.n_filled, _PATIENCE_PER_FEATURE * r)
        self.done = idle >= min(patience, _MOST_PATIENCE) or rounds + 1 >= _MOST_ROUNDS
        if self.done and not self.add_tight_groups():
            self._play_off(best)
        self.space.searching = False

    def add_tight_groups(self) -> bool:
        """Give dense spots components of their own while that pays, and tell whether it did."""
        space, added = self.space, False
        space.searching = True
        blocks = [block for block in space.blocks if block.continuous]
        for _ in range(len(space.counts)):
            if not blocks or space.counts.all():
                break
            spot = densest_spot(space.rows_of(blocks), space.allocations, space.random.rng)
            if spot is None:
                break
            self.open(1)
            before, labels = self._settle(), space.allocations.copy()
            labels[spot[space.partition.known[spot] < 0]] = space.counts.argmin()
            self._regroup(labels)
            runner(space, space.each("collapsed"))(_FITTING)
            after = self._settle()
            if after.n_filled <= before.n_filled or after.score < before.score + _NOISE:
                space.restore(before.snapshot)
                break
            added = True
        space.searching = False
        return added

    def _play_off(self, best: Mode) -> None:
        """Weigh the finalists several times. Go to the heaviest, and note one of like mass."""
        modes = [best, *filter(best.differs_from, self.progress.finalists)]
        if len(modes) == 1:
            return
        self.space.searching = True
        winner, *others = shortlist([self._weigh(mode) for mode in modes])
        self.space.restore(winner.snapshot)
        rivals = [mode for mode in others if mode.score > winner.score - _LIKE_MASS]
        # One with as many clusters is often the same mode, and would hide a true rival.
        rivals.sort(key=lambda mode: mode.n_sizeable == winner.n_sizeable)
        if rivals:
            self.rivalry = [winner.labels, rivals[0].labels]

    def _weigh(self, mode: Mode) -> Mode:
        """Score a mode by the mean of several states, once it has come to rest."""
        self.space.restore(mode.snapshot)
        self.open(1)
        self.calm(2 * _SETTLING)
        scores = []
        for _ in range(_WEIGHINGS):
            self.calm(_SETTLING - 2)
            allowance = overlap_allowance(self.space, self.calm)
            mode = present_mode(self.space)
            scores.append(mode.score + allowance)
        return mode._replace(score=float(np.mean(scores)))

    def _settle(self) -> Mode:
        self.calm(_SETTLING)
        return present_mode(self.space)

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
