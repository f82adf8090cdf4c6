"""Look for the posterior's main mode during warm-up.

With many features or many clusters, even exact splits and merges cross between modes too seldom.
A round of the search forces a few splits, makes the best merges one by one, and keeps the best
state on the way. Some rounds halve all clusters instead: where covariances are pooled, such
splits may pay only together. In the end it looks for small, tight groups, and scores the best
few modes again with more care.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_sparsemix.numerics.kmeans import group_means
from pymc_sparsemix.numerics.linalg import Flags, Integers
from pymc_sparsemix.sampler.split_merge import attempts_per_sweep
from pymc_sparsemix.sampler.sweep import Sweep, runner
from pymc_sparsemix.sampler.warmup.dense_groups import densest_group
from pymc_sparsemix.sampler.warmup.modes import Mode, overlap_allowance, present_mode, shortlist
from pymc_sparsemix.sampler.workspace import Workspace

_SETTLING = 8  # sweeps before a state is judged
_NOISE = 3.0  # Scores of one mode differ by this much.
_PATIENCE_PER_CLUSTER, _PATIENCE_PER_FEATURE, _MOST_PATIENCE, _MOST_ROUNDS = 5, 1.5, 40, 120
_MOST_SPLITS, _PROPOSALS = 3, 96
_MOST_PROPOSING_SWEEPS = 400  # so that costly proposals keep to their budget
_KINDS_OF_ROUND = 3
_FITTING = 100  # sweeps of the parameters alone, in which C0 and c0 adapt to a dense group
_RESCORINGS, _RIVAL_SCORE_GAP = 4, 2.0


class Progress(NamedTuple):
    """How far a search has come."""

    best_score: float = -np.inf
    rounds: int = 0
    rounds_without_gain: int = 0
    finalists: tuple[Mode, ...] = ()


def best_merge(space: Workspace) -> tuple[int, int] | None:
    """Find the two components to merge, the one to keep first. Given classes stay apart."""
    filled = np.flatnonzero(space.counts)
    pairs = filled[np.array(np.triu_indices(len(filled), 1))]
    first, second = pairs[:, pairs[1] >= space.partition.n_classes]
    if not len(first):
        return None
    best = np.argmax(sum(part.merge_gains(first, second) for part in space.searchings))
    return int(first[best]), int(second[best])


class Search:
    """Ends after some rounds in a row without a gain; more for more clusters or features."""

    def __init__(self, sweep: Sweep, progress: Progress | None = None) -> None:
        self.space, self.progress, self.done = sweep.space, progress or Progress(), False
        self.augment = runner(self.space, sweep.augmenting)
        self.propose = runner(self.space, sweep.moves)
        self.sweep_without_splits = runner(self.space, [*sweep.draws, *sweep.augmenting])
        self.rivalry: list[Integers] = []  # the labels of the chosen mode and of one of like mass

    def finish(self) -> None:
        """Make all remaining rounds."""
        while not self.done:
            self.advance()

    def advance(self) -> None:
        """Make one round. The start is judged anew, since a larger model may have moved."""
        self.space.searching[0] = True
        self.augment(1)
        best, (best_score, rounds, rounds_without_gain, finalists) = self._settle(), self.progress
        met = [*finalists, best]
        if best.n_filled == len(self.space.counts):  # Make room for another split.
            self._merge()
        # Rounds take turns: splits with a bonus, halving all clusters, halving as a block suggests.
        turn = rounds % _KINDS_OF_ROUND
        halvers = [halver for part in self.space.searchings if (halver := part.halver())]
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
        rounds_without_gain = 0 if best.score > best_score + _NOISE else rounds_without_gain + 1
        self.progress = Progress(
            max(best_score, best.score), rounds + 1, rounds_without_gain, tuple(shortlist(met))
        )
        r = self.space.mixture.n_features
        patience = max(_PATIENCE_PER_CLUSTER * best.n_filled, _PATIENCE_PER_FEATURE * r)
        if any(part.is_spent() for part in self.space.searchings):
            patience = _KINDS_OF_ROUND
        self.done = (
            rounds_without_gain >= min(patience, _MOST_PATIENCE) or rounds + 1 >= _MOST_ROUNDS
        )
        if self.done and not self.add_dense_groups():
            self._choose_among_finalists(best)
        self.space.searching[0] = False

    def add_dense_groups(self) -> bool:
        """Give dense groups components of their own while that pays, and tell whether it did."""
        space, added = self.space, False
        space.searching[0] = True
        blocks = [part.block for part in space.searchings if part.is_continuous]
        for _ in range(len(space.counts)):
            if not blocks or space.counts.all():
                break
            group = densest_group(space.rows_of(blocks), space.allocations, space.random.rng)
            if group is None:
                break
            self.augment(1)
            before, labels = self._settle(), space.allocations.copy()
            labels[group[space.partition.known[group] < 0]] = space.counts.argmin()
            self._regroup(labels)
            runner(space, [stage for part in space.splittings for stage in part.redraw()])(_FITTING)
            after = self._settle()
            if after.n_filled <= before.n_filled or after.score < before.score + _NOISE:
                space.restore(before.snapshot)
                break
            added = True
        space.searching[0] = False
        return added

    def _choose_among_finalists(self, best: Mode) -> None:
        """Score the finalists several times. Go to the heaviest, and note one of like mass."""
        modes = [best, *filter(best.differs_from, self.progress.finalists)]
        if len(modes) == 1:
            return
        self.space.searching[0] = True
        winner, *others = shortlist([self._rescore(mode) for mode in modes])
        self.space.restore(winner.snapshot)
        rivals = [mode for mode in others if mode.score > winner.score - _RIVAL_SCORE_GAP]
        # Prefer a rival with another number of clusters: one with as many is often the same mode.
        rivals.sort(key=lambda mode: mode.n_sizeable == winner.n_sizeable)
        if rivals:
            self.rivalry = [winner.labels, rivals[0].labels]

    def _rescore(self, mode: Mode) -> Mode:
        """Score a mode by the mean of several states, once it has come to rest."""
        self.space.restore(mode.snapshot)
        self.augment(1)
        self.sweep_without_splits(2 * _SETTLING)
        scores = []
        for _ in range(_RESCORINGS):
            self.sweep_without_splits(_SETTLING - 2)
            allowance = overlap_allowance(self.space, self.sweep_without_splits)
            mode = present_mode(self.space)
            scores.append(mode.score + allowance)
        return mode._replace(score=float(np.mean(scores)))

    def _settle(self) -> Mode:
        self.sweep_without_splits(_SETTLING)
        return present_mode(self.space)

    def _split(self, wanted: int) -> None:
        """Propose splits with a growing bonus, so that the likeliest come first."""
        space, bonus = self.space, self.space.move.bonus
        price = sum(part.price_of_cluster() for part in space.searchings)
        sweeps = min(int(_PROPOSALS / attempts_per_sweep(space)), _MOST_PROPOSING_SWEEPS)
        for level in np.linspace(0, 2 * price, sweeps):
            bonus[0] = level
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
        filled = rng.permutation(np.flatnonzero(space.counts))
        empty = np.flatnonzero(space.counts == 0)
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
        for part in self.space.searchings:
            part.follow_partition(closely=True)

    def _merge(self) -> bool:
        space = self.space
        if pair := best_merge(space):
            self._regroup(np.where(space.allocations == pair[1], pair[0], space.allocations))
        return pair is not None
