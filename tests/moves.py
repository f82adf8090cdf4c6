"""Sweeps in which one move does the work, followed by whatever it has integrated out."""

import pytest

from pymc_sparsemix.kernels import (
    collapsed,
    means,
    pooling,
    precisions,
    split_merge,
    state,
    weights,
)
from pymc_sparsemix.steps.sweep import Stage
from tests.reference import OPTIONS, option_id

_RESTORE = [Stage(precisions.draw_precisions), Stage(means.draw_means), Stage(weights.draw_weights)]
_EMPTY = [Stage(state.select_empty), *_RESTORE[:2], Stage(state.select_all)]

MOVES = {
    "split-merge": [Stage(split_merge.split_or_merge), *_EMPTY, *_RESTORE],
    "single rows": [Stage(collapsed.reallocate_collapsed), Stage("summarise"), *_RESTORE],
    "hyperparameters": [
        Stage(weights.draw_e0_collapsed, ("e0",)),
        Stage(weights.draw_weights),
        Stage(state.select_filled),
        Stage(precisions.draw_scale),
        Stage(means.draw_shrinkage, ("shrinkage",)),
        Stage(means.draw_center, ("center",)),
        *_EMPTY,
    ],
    "pooling": [
        Stage(pooling.stretch_pooling_and_scale, ("pooling",)),
        Stage(precisions.draw_precisions),
        Stage(state.select_filled),
        Stage(pooling.draw_pooling_and_scale, ("pooling",)),
        *_EMPTY,
    ],
}

every_move = pytest.mark.parametrize(
    ("options", "move"),
    [(o, move) for o in OPTIONS for move in MOVES if move != "pooling" or "adaptive" in o.values()],
    ids=lambda value: option_id(value) if isinstance(value, dict) else value,
)


def use_stages(monkeypatch, stages):
    def plan(owned, *_):
        return [stage for stage in stages if set(stage.parts) <= owned]

    monkeypatch.setattr("pymc_sparsemix.steps.chain.plan_sweep", plan)
