"""The order of a sweep: Appendix 1, or the same conditionals with moves that mix better."""

from collections.abc import Collection
from typing import Any, NamedTuple

from pymc_sparsemix.kernels import (
    collapsed,
    means,
    permutation,
    pooling,
    precisions,
    split_merge,
    state,
    weights,
)

PER_COMPONENT = frozenset({"weights", "means", "precisions", "allocations"})


class Stage(NamedTuple):
    """A kernel, or the name of a pass over the rows, and the parts that it updates."""

    kernel: Any
    parts: tuple[str, ...] = ()


def _stage(kernel: Any, *parts: str) -> Stage:
    return Stage(kernel, parts)


def paper_sweep() -> list[Stage]:
    """List the steps of Appendix 1, up to the permutation."""
    return [
        _stage(weights.draw_weights, "weights"),  # 1a
        _stage(precisions.draw_precisions, "precisions"),  # 1b
        _stage(means.draw_means, "means"),  # 1c
        _stage("allocate", "allocations"),  # 2
        _stage(precisions.draw_scale, "scale"),  # 3a
        _stage(pooling.draw_pooling, "pooling"),
        _stage(weights.draw_e0, "e0"),  # 3b
        _stage(means.draw_shrinkage, "shrinkage"),  # 3c
        _stage(means.draw_center, "center"),  # 3d
    ]


def collapsed_sweep(learns_pooling: bool, few_rows: bool) -> list[Stage]:
    """List a sweep that integrates out what it can, and draws it again before it is needed."""
    single_rows = [_stage(collapsed.reallocate_collapsed), _stage("summarise")]
    stretch = [_stage(pooling.stretch_pooling_and_scale, "pooling", "scale")]
    joint = [_stage(pooling.draw_pooling_and_scale, "pooling", "scale")]
    apart = [_stage(precisions.draw_scale, "scale"), _stage(pooling.draw_pooling, "pooling")]
    return [
        # Without the weights, the precisions and the empty components:
        _stage(split_merge.split_or_merge),
        *(single_rows if few_rows else []),
        *(stretch if learns_pooling else []),
        _stage(weights.draw_e0_collapsed, "e0"),
        # Without the empty components, which only echo the hyperparameters:
        _stage(state.select_filled),
        _stage(precisions.draw_precisions),
        _stage(means.draw_means),
        *(joint if learns_pooling else apart),
        _stage(means.draw_shrinkage, "shrinkage"),
        _stage(means.draw_center, "center"),
        # With everything:
        _stage(state.select_empty),
        _stage(precisions.draw_precisions),
        _stage(means.draw_means),
        _stage(state.select_all),
        _stage(weights.draw_weights),
        _stage("allocate", "allocations"),
    ]


def plan_sweep(
    owned: Collection[str], plain: Collection[str], scheme: str, permute: bool, few_rows: bool
) -> list[Stage]:
    """Choose the stages for a step that updates ``owned``, where ``plain`` have no dependents.

    Moves that integrate out or relabel components need all of their parts to be plain.
    """
    if scheme == "auto" and set(plain) >= PER_COMPONENT:
        stages = collapsed_sweep({"pooling", "scale"} <= set(plain), few_rows)
    else:
        stages = paper_sweep()
    stages = [stage for stage in stages if set(stage.parts) <= set(owned)]
    if "imputed" in owned and "allocations" not in owned:
        stages += [_stage("impute"), _stage("summarise")]
    return stages + [_stage(permutation.permute)] * permute
