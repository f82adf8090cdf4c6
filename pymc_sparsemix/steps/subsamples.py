"""Cluster small subsamples of the rows, under the prior of a chain that has ended."""

import numpy as np

from pymc_sparsemix.numerics.linalg import Integers
from pymc_sparsemix.sampler.warmup.start import warmed_up
from pymc_sparsemix.sampler.workspace import Workspace, hand_over, on_rows, random_rows
from pymc_sparsemix.steps.threads import in_threads

_SUBSAMPLES, _DRAWS = 8, 5
_SETTLING, _THINNING = 40, 10  # sweeps


def labels_by_subsamples(
    space: Workspace, size: int, anchors: Integers, cores: int, progressbar: bool
) -> Integers:
    """Give the clusters (subsample, draw, anchor) into which each would put the ``anchors``."""
    labels = np.empty((_SUBSAMPLES, _DRAWS, len(anchors)), np.int16)
    done = [0] * _SUBSAMPLES
    pairs = [
        (on_rows(space, random_rows(space, size), rng), on_rows(space, anchors, rng))
        for rng in space.random.rng.spawn(_SUBSAMPLES)
    ]

    def run(subsample: int) -> None:
        small, judged = pairs[subsample]
        sweep = warmed_up(small, None)
        sweep.run(_SETTLING)
        for draw in range(_DRAWS):
            sweep.run(_THINNING)
            hand_over(small, judged)
            judged.allocate()
            labels[subsample, draw] = judged.allocations
        done[subsample] = 1

    def bars() -> list[tuple[str, float]]:
        return [(f"Subsamples of {size:,} rows", sum(done) / _SUBSAMPLES)]

    in_threads(run, _SUBSAMPLES, cores, bars, progressbar)
    return labels
