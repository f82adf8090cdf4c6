"""Weigh the modes that the search meets, and tell them apart."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_sparsemix.numerics.categories import normalise
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.sampler.partition import count_sizeable
from pymc_sparsemix.sampler.workspace import Workspace

_COMPARED_ROWS = 300
_DISTINCT = 0.05  # the share of pairs of rows on which two modes must differ
_FINALISTS, _IN_REACH = 3, 12.0


class Mode(NamedTuple):
    """A state of the chain, which stands for the mode around it."""

    score: float
    n_filled: int
    labels: Integers  # the likeliest component of the `compared` rows
    snapshot: dict[str, Any]

    @property
    def n_sizeable(self) -> int:
        """The number of clusters, apart from those of a few rows."""
        return int(count_sizeable(np.bincount(self.labels)))

    def differs_from(self, other: "Mode") -> bool:
        """Tell whether the two group the rows in different ways."""
        return distance(self.labels, other.labels) > _DISTINCT


def compared(values: Any) -> Any:
    """Thin out the rows, which run along the last axis."""
    return values[..., :: -(-values.shape[-1] // _COMPARED_ROWS)]


def distance(one: Integers, other: Integers) -> float:
    """Find the share of pairs of rows that only one of two partitions puts together."""
    sizes = map(np.bincount, (one, other, one * np.int64(other.max() + 1) + other))
    first, second, both = (size @ size for size in sizes)
    return float(first + second - 2 * both) / len(one) ** 2


def present_mode(space: Workspace) -> Mode:
    """Approximate the log posterior probability of the whole mode around the chain's state.

    The partition is as small a share of its mode as the odds that it was drawn at.
    """
    filled, free = np.flatnonzero(space.counts), np.flatnonzero(space.partition.known < 0)
    scores = space.scores(filled)
    own = scores[filled.searchsorted(space.allocations[free]), free]
    surprise = np.sum(normalise(scores)[free] - own)
    evidence = sum(part.log_evidence() for part in space.searchings)
    score = float(surprise + evidence) if evidence > -np.inf else -np.inf
    labels = compared(scores[:, : space.n_rows]).argmax(axis=0)
    return Mode(score, len(filled), labels, space.snapshot())


def overlap_allowance(space: Workspace, sweep: Callable[[int], None]) -> float:
    """Sweep twice, and estimate by how much `present_mode` undervalues overlapping clusters.

    Its odds rest on one draw of the parameters, and overlapping clusters leave room for many. That
    room is about half the sum of the fractions of missing information, and so is the squared
    Hellinger distance by which the memberships move. A chain that still drifts gets too much.
    """
    before = _memberships(space)
    sweep(2)
    return float(np.square(np.sqrt(_memberships(space)) - np.sqrt(before)).sum())


def _memberships(space: Workspace) -> Floats:
    filled = np.flatnonzero(space.counts)
    chances = np.zeros((len(space.counts), space.n_rows))
    normalise(scores := space.scores(filled))
    chances[filled] = scores[:, : space.n_rows]
    return chances[:, space.partition.known < 0]


def shortlist(modes: list[Mode]) -> list[Mode]:
    """Keep the best state of each of the best few modes, and of one with more clusters."""
    kept: list[Mode] = []
    for mode in sorted(modes, key=lambda mode: -mode.score):
        if not kept or (
            mode.score > kept[0].score - _IN_REACH and all(map(mode.differs_from, kept))
        ):
            kept.append(mode)
    best = kept[:_FINALISTS]
    most = max(mode.n_sizeable for mode in best)
    return best + [mode for mode in kept if mode.n_sizeable > most][:1]
