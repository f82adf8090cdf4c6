"""Look for the posterior's main mode during warm-up.

With many features or many clusters, even exact splits and merges cross between modes too seldom.
A round of the search forces a few splits, makes the best merges one by one, and keeps the best
state on the way. Some rounds halve all clusters instead: where covariances are pooled, such
splits may pay only together.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pymc_sparsemix.kernels.linalg import Floats, Integers
from pymc_sparsemix.kernels.permutation import permute
from pymc_sparsemix.kernels.program import program
from pymc_sparsemix.kernels.split_merge import split_or_merge
from pymc_sparsemix.steps.evidence import Evidence
from pymc_sparsemix.steps.runner import Runner

_SETTLING = 8  # sweeps before a state is judged
_NOISE = 3.0  # Scores of one mode differ by this much.
_PATIENCE_PER_CLUSTER, _PATIENCE_PER_FEATURE, _MOST_PATIENCE, _MOST_ROUNDS = 5, 1.5, 40, 120
_MOST_SPLITS, _PROPOSALS, _PRICE_PER_PARAMETER = 3, 96, 0.1
_ROUNDS_PER_HALVING = 3


class _Found(NamedTuple):
    score: float
    n_filled: int
    values: Floats
    allocations: Integers


class Search:
    """Ends after some rounds in a row without a gain; more for more clusters or features."""

    def __init__(self, sweep: Runner) -> None:
        self.space, self.split_or_merge = sweep.space, program(sweep.space.state, [split_or_merge])
        calm = [stage for stage in sweep.stages if stage.kernel not in (split_or_merge, permute)]
        self.calm = Runner(self.space, calm, sweep.terms)
        self.record, self.rounds, self.idle, self.done = -np.inf, 0, 0, False

    def finish(self) -> None:
        """Make all remaining rounds."""
        while not self.done:
            self.advance()

    def advance(self) -> None:
        """Make one round. The start is judged anew, since a larger model may have moved."""
        best = self._settle()
        if self.rounds % _ROUNDS_PER_HALVING == 1:
            for _ in range(2 if best.n_filled == 1 else 1):
                self._halve_all()
        else:
            self._split(best.n_filled + 1 + int(self.space.state.rng.integers(_MOST_SPLITS)))
        while True:
            found = self._settle()
            best = found if found.score > best.score else best
            hopeless = found.n_filled < best.n_filled and found.score < best.score - _NOISE
            if hopeless or not self._merge():
                break
        self._restore(best)
        self.rounds += 1
        self.idle = 0 if best.score > self.record + _NOISE else self.idle + 1
        self.record = max(self.record, best.score)
        r = self.space.declaration.r
        patience = max(_PATIENCE_PER_CLUSTER * best.n_filled, _PATIENCE_PER_FEATURE * r)
        self.done = self.idle >= min(patience, _MOST_PATIENCE) or self.rounds >= _MOST_ROUNDS

    def _settle(self) -> _Found:
        space = self.space
        self.calm.run(_SETTLING)
        n_filled, score = space.pack(), Evidence(space).of_mode()
        return _Found(score, n_filled, space.state.values.copy(), space.allocations.copy())

    def _split(self, wanted: int) -> None:
        """Propose splits with a growing bonus, so that the likeliest come first."""
        space, s, r = self.space, self.space.state, self.space.declaration.r
        price = _PRICE_PER_PARAMETER * r * (r + 3) / 2 + max(0.0, -float(space.views["e0"]))
        for bonus in np.linspace(0, 2 * price, int(_PROPOSALS / s.attempts)):
            s.bonus[0] = bonus
            self.split_or_merge()
            if np.count_nonzero(s.counts) >= wanted:
                break
        s.bonus[0] = 0

    def _halve_all(self) -> None:
        """Cut every cluster at its centroid, across one of the features that look most bimodal."""
        space, s = self.space, self.space.state
        labels = space.allocations.copy()
        residuals = space.rows - s.centroids[labels]
        kurtosis = np.mean(residuals**4, axis=0) / (np.mean(residuals**2, axis=0) ** 2 + 1e-300)
        feature = kurtosis.argsort()[(s.rng.geometric(0.5) - 1) % len(kurtosis)]
        above = (residuals[:, feature] > 0) & (s.known < 0)
        filled, empty = s.rng.permutation(np.flatnonzero(s.counts)), np.flatnonzero(s.counts == 0)
        for old, new in zip(filled, empty, strict=False):
            labels[above & (labels == old)] = new
        self._regroup(labels)

    def _regroup(self, allocations: Integers) -> None:
        """Adopt a partition, and a C0 to match, lest the old one pull the clusters back."""
        space, s = self.space, self.space.state
        space.allocations[...] = allocations
        space.center_means()
        space.passes.run("summarise")
        with suppress(np.linalg.LinAlgError):  # Degenerate data keep their C0.
            root = np.linalg.cholesky(Evidence(space).best_scale())
            if s.moves_scale and (root.diagonal() >= s.floor).all():
                s.scale_root[...] = root

    def _merge(self) -> bool:
        space = self.space
        if pair := Evidence(space).best_merge():
            self._regroup(np.where(space.allocations == pair[1], pair[0], space.allocations))
        return pair is not None

    def _restore(self, found: _Found) -> None:
        space = self.space
        space.state.values[...], space.allocations[...] = found.values, found.allocations
        space.unpack()
        space.passes.run("summarise")
