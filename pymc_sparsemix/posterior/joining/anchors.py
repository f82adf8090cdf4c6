"""The rows by which the components of different draws and subsamples are compared."""

from typing import NamedTuple

import numpy as np

from pymc_sparsemix.posterior.reading.trace import Array, Indices, MixtureTrace

_OF_EACH_COMPONENT = 300


class Anchors(NamedTuple):
    """Some ``rows``, and how many rows of the table each stands for."""

    rows: Indices
    weights: Array


def anchors_of(trace: MixtureTrace) -> Anchors:
    """Take some rows of each component of the last draw, so that a small one has all of its own."""
    (allocations,) = trace.partitions(np.array([trace.size - 1]))
    weights = np.maximum(np.bincount(allocations) / _OF_EACH_COMPONENT, 1)[allocations]
    rows = np.flatnonzero(np.random.default_rng(0).random(len(weights)) * weights < 1)
    return Anchors(rows, weights[rows])
