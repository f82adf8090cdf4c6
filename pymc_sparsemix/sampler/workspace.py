"""One chain's mixture: weights, allocations and blocks, and their traffic with PyMC's point."""

import weakref
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator
from pymc.blocking import PointType
from pymc.exceptions import SamplingError

from pymc_sparsemix.numerics.lanes import padded
from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers
from pymc_sparsemix.numerics.program import Call, bind, fuse
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.sampler.allocations import allocation_draw
from pymc_sparsemix.sampler.block import Block, Splitting, Stage
from pymc_sparsemix.sampler.move import Move
from pymc_sparsemix.sampler.partition import count_rows, new_partition
from pymc_sparsemix.sampler.role import PER_CELL, Mixture, Role

_OF_EACH_CLASS = 10


class Workspace:
    """The state of one chain, which PyMC's point overrules before every step."""

    def __init__(self, mixture: Mixture, role: Role, rng: Generator) -> None:
        self.mixture, self.role = mixture, role
        self.n_rows = n = mixture.n_rows
        self.random, self.tuning = Random(rng=rng), np.zeros(1, bool)
        known = np.full(n, -1) if mixture.known is None else mixture.known
        self.partition = new_partition(mixture.K, known)
        self.allocations, self.counts = self.partition.allocations[:n], self.partition.counts
        self.point: PointType = {}
        self.searching = np.zeros(1, bool)  # whether warm-up is looking for the main mode
        # A cycle of references would keep the rows in memory long after the chain has ended.
        self._weakly = weakly = weakref.proxy(self)
        self.weights = mixture.weights(weakly)
        self.blocks = [make(weakly) for make in (*mixture.blocks, *role.more_blocks)]
        self.members = [self.weights, *self.blocks]
        self.constraints = [part for block in self.blocks if (part := block.constraint())]
        self.searchings = [each for member in self.members if (each := member.searching())]
        self.views = {part: view for member in self.members for part, view in member.views.items()}
        self.load, self._store = fuse(self.each("load")), fuse(self.each("store"))
        self._free = [
            (part, role.names[part], view)
            for part, view in self.views.items()
            if part in role.names
        ]
        self._allocations_key = role.names.get("allocations")
        self._given: dict[str, Any] = {}  # the parts that are fixed, observed or computed
        self._is_summarised = False  # whether the blocks' statistics are those of the allocations

    def each(self, method: str) -> list[Any]:
        """Collect the calls or stages that a method of `Block` gives, the weights' first."""
        return [item for member in self.members for item in getattr(member, method)()]

    def gaps(self, columns: Any, r: int) -> tuple[Flags, Flags]:
        """Flag the missing cells in ``r`` columns, and those among them that are not given."""
        whole = self.mixture.missing
        missing = np.zeros((self.n_rows, r), bool) if whole is None else whole[:, columns]
        return missing, missing & ("imputed" in self.role.owned)

    @cached_property
    def splittings(self) -> list[Splitting]:
        """The parts in split-merge of all members that offer one, the weights' first."""
        return [part for member in self.members if (part := member.splitting())]

    def redraws(self) -> list[Stage]:
        """List what must follow split-merge. The weights come last: others do without them."""
        weights, *blocks = self.splittings
        return [stage for part in (*blocks, weights) for stage in part.redraw()]

    def is_possible(self) -> bool:
        """Tell whether the rest of the model gives the present state a positive density."""
        return all(part.log_density()[1] > -np.inf for part in self.constraints)

    @cached_property
    def move(self) -> Move:
        """The split or merge in hand."""
        return Move(N=self.n_rows)

    @cached_property
    def allocate(self) -> Call:
        """Step 2: draw the allocations and missing cells, and `summarise`."""
        return self.weights.guard(allocation_draw(self._weakly))

    @cached_property
    def summarise(self) -> Call:
        """Renew the counts and the blocks' statistics, after the allocations or rows changed."""
        return fuse([bind(count_rows, self.partition), *self.each("summarise")])

    def scores(self, components: Integers) -> Floats:
        """Compute log η_k + log p(row i | k), for these components and padded rows."""
        scores = np.zeros((len(components), padded(self.n_rows)))
        for member in self.members:
            member.add_scores(components, scores)
        return scores

    @property
    def rows(self) -> Floats:
        """The columns of all blocks, each in its block's units."""
        return self.rows_of(self.blocks)

    def rows_of(self, blocks: list[Block]) -> Floats:
        """Put these blocks' columns side by side."""
        tables = [block.rows for block in blocks if block.rows.size]
        return tables[0] if len(tables) == 1 else np.hstack([np.zeros((self.n_rows, 0)), *tables])

    def set_inputs(self, inputs: dict[str, Any]) -> None:
        """Take over what `MixtureGraph.inputs` evaluates to."""
        name, rows, missing = self.mixture.name, inputs["rows"], self.mixture.missing
        if len(rows) != self.n_rows:
            raise SamplingError(f"The number of rows of {name!r} changed. Make a new step.")
        if not (np.isfinite(rows) if missing is None else np.isfinite(rows) | missing).all():
            raise SamplingError(
                f"The rows of {name!r}, less their offset, are not all finite. Drop the rows in "
                "which the data or the offset's covariates are not."
            )
        for block in self.blocks:
            block.set_rows(rows[:, block.columns], inputs["offset"][:, block.columns])
        self._is_summarised = False
        held = self.views.keys() - self.role.names.keys()
        self._given = {part: inputs[part] for part in inputs.keys() & held}
        for part, values in self._given.items():
            if np.isnan(values).any() or (part != "weights" and np.isinf(values).any()):
                raise SamplingError(
                    f"The value given for the {part} of {name!r} is outside its support. Keep "
                    "scalars positive and matrices positive definite."
                )
        if "allocations" in inputs:
            self.set_allocations(inputs["allocations"])

    def set_allocations(self, allocations: Any) -> None:
        """Adopt allocations, except for rows of a given class."""
        known, K = self.partition.known, self.mixture.K
        if allocations.min() < 0 or allocations.max() >= K:
            raise SamplingError(f"Allocations must lie between 0 and K - 1 = {K - 1}.")
        self.allocations[...] = np.where(known < 0, allocations, known)
        self._is_summarised = False

    def read(self, point: PointType) -> None:
        """Load the point, and renew the statistics if it makes that necessary."""
        self.point = point
        for _, name, view in self._free:
            view[...] = point[name]
        for part, values in self._given.items():  # Warm-up may have changed the working form.
            self.views[part][...] = values
        if (key := self._allocations_key) and not np.array_equal(point[key], self.allocations):
            self.set_allocations(point[key])
        self.load()
        if not self._is_summarised or self.mixture.missing is not None:
            self.summarise()

    def store(self) -> None:
        """Bring the ``views`` up to date."""
        try:
            self._store()
        except FloatingPointError:
            raise SamplingError(
                f"The parameters of {self.mixture.name!r} overflowed. Check that the prior's "
                "`center` and `span` suit the data, and that `initvals` are valid. "
                "Drop any column that is constant, or that follows from the others."
            ) from None

    def write(self, parts: Collection[str] | None = None) -> None:
        """Put the allocations or their counts, and these parts or all, into the point."""
        self.store()
        point = self.point
        for part, name, view in self._free:
            if parts is None or part in parts:
                point[name] = view.copy()
        if key := self._allocations_key:
            point[key] = self.allocations.astype(np.int64)
        if key := self.role.names.get("counts"):
            point[key] = self.counts.copy()
        self._is_summarised = True

    def present(self) -> PointType:
        """Give the views of the free parts, under their keys in the point."""
        return {name: view for _, name, view in self._free}

    def snapshot(self) -> dict[str, Any]:
        """Copy the parameters and the allocations."""
        self.store()
        return {part: view.copy() for part, view in self.views.items()} | {
            "allocations": self.allocations.copy()
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Return to a `snapshot`, or to some of its parts."""
        self.store()
        for part, values in snapshot.items():
            (self.allocations if part == "allocations" else self.views[part])[...] = values
        self.load()
        self.summarise()


def random_rows(space: Workspace, size: int) -> Integers:
    """Choose so many rows, and some of each known class, which else would settle on any cluster."""
    partition = space.partition
    rows = space.random.rng.permutation(space.n_rows)[:size]
    for k in range(partition.n_classes):
        rows = np.union1d(rows, np.flatnonzero(partition.known == k)[:_OF_EACH_CLASS])
    return rows


def on_rows(space: Workspace, rows: Integers, rng: Generator) -> Workspace:
    """Give these rows a workspace of their own, with the present parameters."""
    mixture, role = space.mixture, space.role
    known = None if mixture.known is None else mixture.known[rows]
    missing = None if mixture.missing is None else mixture.missing[rows]
    alone = Role(role.names, role.plain, role.plain, role.cut, role.threads)
    sample = replace(mixture, n_rows=len(rows), known=known, missing=missing)
    small = Workspace(sample, alone, rng)
    for part, whole in zip(small.searchings, space.members, strict=False):
        part.take_rows(whole, rows)
    hand_over(space, small)
    return small


def hand_over(source: Workspace, target: Workspace) -> None:
    """Copy the parameters."""
    source.store()
    alike = [part for part, view in source.views.items() if part not in PER_CELL]
    target.restore({part: source.views[part] for part in alike})
