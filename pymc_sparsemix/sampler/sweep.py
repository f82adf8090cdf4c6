"""The order of a sweep: Appendix 1, or the same conditionals with moves that mix better."""

from collections.abc import Callable

from pymc_sparsemix.numerics.program import Call, fuse, repeater
from pymc_sparsemix.sampler.block import Stage
from pymc_sparsemix.sampler.permutation import permutation
from pymc_sparsemix.sampler.split_merge import split_or_merge
from pymc_sparsemix.sampler.workspace import Workspace

_CELLS_PER_DRAW = 50_000


def affordable_sweeps(n: int, r: int, most: int) -> int:
    """Give the sweeps for each draw. Small tables are cheap, and leave the most in doubt."""
    cells = n * r * max(1, r / 10)  # Among many features, each costs more.
    return int(min(max(_CELLS_PER_DRAW // cells, 1), most))


def paper_sweep(space: Workspace) -> list[Stage]:
    """List the steps of Appendix 1, up to the permutation. The letters are the Gaussian block's."""
    return [
        *space.weights.parameters(),  # 1a: the weights
        *(stage for block in space.blocks for stage in block.parameters()),  # 1b, 1c
        Stage(space.allocate, ("allocations",)),  # 2: the allocations
        *space.weights.hyperparameters(),  # 3b: e0
        *(stage for block in space.blocks for stage in block.hyperparameters()),  # 3a, 3c, 3d
    ]


def plan_sweep(space: Workspace, splits: bool) -> list[Stage]:
    """List the stages between split-merge and the permutation."""
    if splits:
        allocate = Stage(space.allocate, ("allocations",))
        stages = [*space.redraws(), *space.each("without_allocations"), allocate]
    else:
        stages = paper_sweep(space)
    if "allocations" not in space.role.owned:
        stages.append(Stage(fuse([*space.each("impute"), space.summarise]), ("imputed",)))
    return stages


def owned_calls(space: Workspace, stages: list[Stage]) -> list[Call]:
    """Keep the stages that the step owns, corrected for any terms that depend on what they draw."""
    stages = [stage for stage in stages if space.role.owned.issuperset(stage.parts)]
    for constraint in space.constraints:
        stages = [constraint.correct(stage) for stage in stages]
    return [stage.call for stage in stages]


def runner(space: Workspace, stages: list[Stage]) -> Callable[[int], None]:
    """Join the stages that the step owns into one call, which takes a number of sweeps."""
    return repeater(owned_calls(space, stages))


def _not_plain(space: Workspace) -> frozenset[str]:
    needed = space.mixture.per_component.union(*(part.collapsed for part in space.splittings))
    return needed - space.role.plain


class Sweep:
    """All that one step does to one mixture in an iteration.

    A move may integrate out or relabel a part only if that is *plain*: the step owns it, and no
    other term reads it. ``in_the_way`` has the parts that keep split-merge off for that reason.
    """

    def __init__(self, space: Workspace, scheme: str, permute: bool) -> None:
        self.space = space
        self.in_the_way = _not_plain(space) if scheme == "auto" else frozenset()
        self.splits = (
            scheme == "auto" and not self.in_the_way and len(space.splittings) == len(space.members)
        )
        self.searches = self.splits and len(space.searchings) == len(space.members)
        self.augmenting = space.each("augment")
        self.moves = [Stage(call) for call in split_or_merge(space)] if self.splits else []
        self.draws = plan_sweep(space, self.splits)
        relabelling = [Stage(call) for call in permutation(space)] if permute else []  # 4
        self.stages = [*self.augmenting, *self.moves, *self.draws, *relabelling]
        self.run = runner(space, self.stages)
