"""The Gaussian block in the sampler: which kernel runs when, and on what."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_sparsemix.families.gaussian import (
    allocations,
    collapsed,
    gaps,
    means,
    packing,
    pooling,
    precisions,
    rounding,
    split_merge,
    state,
    statistics,
)
from pymc_sparsemix.families.gaussian.density import add_scores
from pymc_sparsemix.families.gaussian.evidence import Evidence
from pymc_sparsemix.families.gaussian.selection import ALL, EMPTY, FILLED, select
from pymc_sparsemix.families.rounding import new_rounding
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.program import Call, Program, bind, bind_by_type, fuse
from pymc_sparsemix.numerics.stripes import striped
from pymc_sparsemix.sampler.block import Block, Stage
from pymc_sparsemix.sampler.workspace import Workspace

if TYPE_CHECKING:
    from pymc_sparsemix.families.gaussian.family import Gaussian

_PRICE_PER_PARAMETER = 0.1


class GaussianBlock(Block):
    """Holds the structs of `state`, and gives each kernel those that its signature names."""

    splits = counts_rows = continuous = quick = True
    # Reallocating rows one by one pays while a row sways a covariance: up to this many times r².
    most_single_rows = 10
    scaled = False  # Whether each row has a factor on its precision.

    def __init__(self, space: Workspace, family: "Gaussian") -> None:
        super().__init__(space, family.density.columns)
        self.family, self.r, n = family, family.density.r, space.n_rows
        missing = space.declaration.missing
        missing = np.zeros((n, self.r), bool) if missing is None else missing[:, self.columns]
        self.data = state.new_rows(missing & ("imputed" in space.role.owned), self.scaled)
        self.prior = state.new_prior(family, "scale" in space.role.plain, "scale" in space.role.cut)
        self.hyper = state.new_hyperparameters(self.r, family.prior.c0)
        self.components = state.new_components(len(space.counts), self.r)
        self.stats, self.stripes = state.new_statistics(space.counts, n, self.r)
        self.packed = state.new_packed(len(space.counts), self.r, family.adaptive)
        self._structs = [space.random, space.partition, space.weights.state, self.data, self.prior]
        self._structs += [self.hyper, self.components, self.stats, self.stripes, self.packed]
        self.rows, self._cells = self.data.values.T[:n], np.nonzero(missing)
        self.views = {
            "center": self.hyper.center,
            "shrinkage": self.packed.shrinkage,
            "means": self.components.means,
            "scale": self.packed.scale,
            "precisions": self.packed.precisions,
        }
        if family.adaptive:
            self.views["pooling"] = self.packed.pooling.reshape(())
        self.rounding = None
        if family.prior.resolution.any():
            self.rounding = new_rounding(family.prior.resolution / family.unit, n)
            self.views["rounding"] = self.rounding.errors
            self._structs.append(self.rounding)
        if missing.any():
            self._gap_origin = family.prior.center[self._cells[1]]
            self.views["imputed"] = self._gap_origin.copy()

    def bind(self, kernel: Any, *more: Any) -> Program:
        """Tie a kernel to the block's structs, and to any ``more`` that it asks for."""
        return bind_by_type(kernel, *self._structs, *more)

    def stage(self, kernel: Any, *parts: str) -> Stage:
        """Make a line of the sweep from a kernel and the parts that it updates."""
        return Stage(self.bind(kernel), parts)

    # The sweep of Appendix 1

    def opening(self) -> list[Stage]:
        if self.rounding is None:
            return []
        return [self.stage(rounding.draw_errors, "rounding"), Stage(fuse(self.summarise()))]

    def parameters(self) -> list[Stage]:
        return [
            self.stage(precisions.draw_precisions, "precisions"),  # 1b
            Stage(self.bind(means.draw_means), ("means",), _nearby_means),  # 1c
        ]

    def hyperparameters(self) -> list[Stage]:
        return [
            self.stage(precisions.draw_scale, "scale"),  # 3a
            self.stage(pooling.draw_pooling, "pooling"),
            self.stage(means.draw_shrinkage, "shrinkage"),  # 3c
            self.stage(means.draw_center, "center"),  # 3d
        ]

    def add_scores(self, components: Integers, scores: Floats) -> None:
        own = self.components
        add_scores(self.data, own.means[components], own.roots[components], scores)

    def allocate_alone(self) -> Call | None:
        """Summarise each stripe of rows while it is still in the processor's cache."""
        ranking = state.new_ranking(self.space.partition, self.data)
        calls: list[Call] = [self.bind(allocations.prepare_allocations, ranking)]
        if len(self.data.gap_rows):
            calls += [self.bind(gaps.allocate_gap_rows), *self.impute()]
        kernels = allocations.allocate_stripe, statistics.summarise_stripe
        each = self._striped(
            lambda stripe: [self.bind(kernel, ranking, stripe) for kernel in kernels]
        )
        return fuse([*calls, each, self.bind(statistics.pool_stripes)])

    def impute(self) -> list[Call]:
        return [self.bind(gaps.impute)] if len(self.data.gap_rows) else []

    def summarise(self) -> list[Call]:
        each = self._striped(lambda stripe: [self.bind(statistics.summarise_stripe, stripe)])
        return [each, self.bind(statistics.pool_stripes)]

    def _striped(self, calls_for: Callable[[int], list[Program]]) -> Call:
        return striped(calls_for, len(self.stripes.counts), self.space.role.threads)

    def permute(self) -> list[Call]:
        return [self.bind(packing.follow_permutation)]

    # The moves of scheme="auto"

    @cached_property
    def candidate(self) -> split_merge.Candidate:
        """The block's part of the split or merge in hand."""
        return split_merge.new_candidate(self.r)

    def _on_move(self, kernel: Any, *more: Any) -> Program:
        return self.bind(kernel, self.space.move, self.candidate, *more)

    def prepare_moves(self) -> list[Call]:
        return [self._on_move(split_merge.forget_scale)]

    def divide(self, place: int) -> Call:
        return self._on_move(split_merge.divide_members, place)

    def advise(self) -> Call:
        candidates = self.candidate, split_merge.new_candidate(self.r)
        return bind(split_merge.advise, self.space.move, *candidates, self.data, self.hyper)

    def weigh(self) -> list[Call]:
        tally = [self._on_move(split_merge.tally_halves)] * (len(self.space.blocks) > 1)
        return [*tally, self._on_move(split_merge.weigh)]

    def adopt(self) -> list[Call]:
        return [self._on_move(split_merge.adopt)]

    def single_rows(self) -> list[Stage]:
        """Reallocate rows one by one, if they are few and the other blocks can be tabulated."""
        space, others = self.space, [block for block in self.space.blocks if block is not self]
        if space.n_rows > self.most_single_rows * self.r**2 or not all(
            block.keeps_scores for block in others
        ):
            return []
        shape = len(space.counts) if others else 0, len(space.partition.allocations)
        beside = collapsed.Beside(scores=np.zeros(shape))

        def tabulate() -> None:
            filled = np.flatnonzero(space.counts)
            scores = np.zeros((len(filled), shape[1]))
            for block in others:
                block.add_scores(filled, scores)
            beside.scores[filled] = scores

        move = Stage(self.bind(collapsed.reallocate_collapsed, beside))
        return [*[Stage(tabulate)] * bool(others), move, Stage(space.summarise)]

    def collapsed(self) -> list[Stage]:
        space, stage = self.space, self.stage
        learns_pooling = {"pooling", "scale"} <= space.role.plain
        stretch = [stage(pooling.stretch_pooling_and_scale, "pooling", "scale")]
        *scale, shrinkage, center = self.hyperparameters()
        return [
            # Without the weights, the precisions and the empty components:
            *self.single_rows(),
            *(stretch if learns_pooling else []),
            # Without the empty components, which only echo the hyperparameters:
            Stage(self.bind(select, FILLED)),
            *self.parameters(),
            *(
                [stage(pooling.draw_pooling_and_scale, "pooling", "scale")]
                if learns_pooling
                else scale
            ),
            shrinkage,
            center,
            # With everything:
            Stage(self.bind(select, EMPTY)),
            *self.parameters(),
            Stage(self.bind(select, ALL)),
        ]

    # The exchange with PyMC

    def set_rows(self, rows: Floats, offset: Floats) -> None:
        center, unit = self.family.prior.center, self.family.unit
        np.subtract(rows, center, out=self.rows)
        self.rows /= unit
        if self.rounding is not None:
            self.rounding.recorded[...] = self.rows[:, self.rounding.places]
        if "imputed" in self.views:
            self._gap_origin = np.broadcast_to(offset + center, rows.shape)[self._cells]

    def load(self) -> list[Call]:
        unround = [] if self.rounding is None else [self.bind(rounding.add_errors)]
        return [self.bind(packing.unpack), *unround, *[self._load_gaps] * ("imputed" in self.views)]

    def store(self) -> list[Call]:
        return [self.bind(packing.pack), *[self._store_gaps] * ("imputed" in self.views)]

    def _load_gaps(self) -> None:
        self.rows[self._cells] = (self.views["imputed"] - self._gap_origin) / self.family.unit[
            self._cells[1]
        ]

    def _store_gaps(self) -> None:
        self.views["imputed"][...] = (
            self.rows[self._cells] * self.family.unit[self._cells[1]] + self._gap_origin
        )

    # Warm-up

    def take_rows(self, other: Any, rows: Integers) -> None:
        self.rows[...] = other.rows[rows]
        if self.rounding is not None:
            self.rounding.recorded[...] = other.rounding.recorded[rows]

    def widen(self) -> None:
        self.components.means[...] = 0
        self.components.roots[...] = np.eye(self.r) * 2 / state.SPAN

    def follow_partition(self, closely: bool) -> None:
        """Put the means at the centroids; and C0 to match, lest it pull the clusters back."""
        if "means" in self.space.role.names:
            np.copyto(
                self.components.means, self.stats.centroids, where=self.stats.counts[:, None] > 0
            )
        if closely and self.prior.moves_scale:
            Evidence(self).adopt_best_scale()

    def log_evidence(self) -> float:
        if self.rounding is None:
            return Evidence(self).of_mode()
        given = self.rounding, self.space.allocations, self.data, self.components
        return Evidence(self).of_mode() - rounding.log_density_of_errors(*given)

    def merge_gains(self, first: Integers, second: Integers) -> Floats:
        return Evidence(self).merge_gains(first, second)

    def price_of_cluster(self) -> float:
        return _PRICE_PER_PARAMETER * self.r * (self.r + 3) / 2


def _nearby_means(corrected: Any) -> None:
    """Take an autoregressive step, built from three draws of the normal conditional."""
    new, draw = corrected.novelty(len(corrected.value), 1), corrected.draw
    noise = np.sqrt(new * (1 - new)) * (draw() - draw())
    corrected.offer_each((1 - new) * corrected.value + new * draw() + noise)
