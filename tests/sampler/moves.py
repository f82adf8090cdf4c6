"""Sweeps in which one move does the work, followed by whatever it has integrated out."""

import pytest

from pymc_sparsemix.families.gaussian import means, pooling, precisions, splitting
from pymc_sparsemix.sampler.block import Stage
from tests.reference import OPTIONS, quick_or_slow


def stages_of(move, space):
    block, (e0, weights) = space.blocks[0], space.splittings[0].redraw()
    filled, empty, everything = (
        Stage(block.core.bind(splitting.select, which))
        for which in (splitting.FILLED, splitting.EMPTY, splitting.ALL)
    )
    restore, empties = [*block.parameters(), weights], [empty, *block.parameters(), everything]
    return {
        "split-merge": [*empties, *restore],
        "single rows": [*space.splittings[1].single_rows(), *restore],
        "hyperparameters": [
            *(e0, weights, filled),
            block.core.stage(precisions.draw_scale),
            block.core.stage(means.draw_shrinkage, "shrinkage"),
            block.core.stage(means.draw_center, "center"),
            *empties,
        ],
        "stretch": [block.core.stage(means.stretch_shrinkage_and_means)],
        "pooling": [
            block.core.stage(pooling.stretch_pooling_and_scale, "pooling"),
            block.core.stage(precisions.draw_precisions),
            filled,
            block.core.stage(precisions.draw_scale),
            block.core.stage(pooling.draw_pooling, "pooling"),
            *empties,
        ],
    }[move]


MOVES = ["split-merge", "single rows", "hyperparameters", "pooling"]

every_move = pytest.mark.parametrize(
    ("options", "move"),
    [
        quick_or_slow(o, move)
        for o in OPTIONS
        for move in MOVES
        if move != "pooling" or "adaptive" in o.values()
    ],
)


def use_stages(monkeypatch, stages, splits):
    """Sweep by ``stages(space)``, after split-merge if it ``splits``, and without a search."""
    monkeypatch.setattr("pymc_sparsemix.sampler.sweep.plan_sweep", lambda space, _: stages(space))
    monkeypatch.setattr("pymc_sparsemix.sampler.warmup.schedule.is_subsampled", lambda _: True)
    if not splits:
        monkeypatch.setattr("pymc_sparsemix.sampler.sweep.split_or_merge", lambda _: [])


def use_split_merge_alone(monkeypatch):
    """Leave the allocations to splits and merges."""
    use_stages(monkeypatch, lambda space: space.redraws(), splits=True)
