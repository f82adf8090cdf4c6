"""The order of warm-up: wait for moving rows, start, search, choose the pace."""

from collections.abc import Callable, Set
from copy import deepcopy
from functools import cached_property
from typing import Any

import numpy as np

from pymc_sparsemix.numerics.linalg import Integers
from pymc_sparsemix.sampler.role import UNKNOWNS
from pymc_sparsemix.sampler.sweep import Sweep, runner
from pymc_sparsemix.sampler.warmup.modes import compared, distance
from pymc_sparsemix.sampler.warmup.pace import Pace, choose_pace, pace_from
from pymc_sparsemix.sampler.warmup.search import Search
from pymc_sparsemix.sampler.warmup.start import Start, follow_partition, is_subsampled

# Rows that other steps move (latent, or less an offset) mean nothing at first. Warm-up holds one
# wide component up to the first of these iterations, fits one up to the second, and then starts.
# A partition from the user is held in place of that one component, since a sweep would lose it.
_WIDE_UNTIL, _SINGLE_UNTIL = 15, 60

# The rest of a larger model gets this long to follow each round of the search.
_ITERATIONS_PER_ROUND = 4


class Warmup:
    """Acts before the sweeps of an iteration, until it is `done`."""

    def __init__(self, sweep: Sweep, start: Start, is_paced: bool) -> None:
        self.space, self.sweep, self.start = sweep.space, sweep, start
        self.iteration, self.started, self.done, self.checked = 0, False, False, False
        self.holds_partition = False
        self.search: Search | None = None
        self.rivalry: list[Integers] = []
        self.is_paced, self.pace = is_paced, Pace()
        # In a larger model, the counts of the iterations after the search take a pilot's place.
        self.watched: list[Integers] | None = [] if is_paced and self.space.constraints else None

    def advance(self, tune: bool) -> None:
        """Take the next step. If ``tune`` is over, whatever is left happens at once."""
        self.iteration += 1
        if not self.started:
            self.started = self._begin(tune)
            if self.started and tune and self.sweep.searches and not is_subsampled(self.space):
                self.search = Search(self.sweep)
        if search := self.search:
            if not tune:
                search.finish()
            elif self.iteration % _ITERATIONS_PER_ROUND == 0:
                search.advance()
            self.search, self.rivalry = None if search.done else search, search.rivalry
        self.done = self.started and not self.search
        has_pilot = self.is_paced and not self.space.constraints
        if self.done and has_pilot and (tune or self.iteration > 1):
            has_rivals = search is not None and len(search.progress.finalists) > 1
            self.pace = choose_pace(self.sweep, has_rivals and not self.space.weights.keeps_filled)

    def watch(self, tune: bool) -> None:
        """Note the counts before an iteration, and choose the pace by them when warm-up ends."""
        if self.watched is not None and self.done:
            self.watched.append(self.space.counts.copy())
            if not tune:
                self.pace, self.watched = pace_from(self.space, self.watched), None

    def _begin(self, tune: bool) -> bool:
        space = self.space
        if UNKNOWNS in space.role.owned and "allocations" not in space.role.owned:
            return True  # The step that owns the allocations makes the start.
        whole = space.role.owned >= space.mixture.per_component
        waits = tune and whole and self.start.rows_move and self.iteration <= _SINGLE_UNTIL
        if self.iteration == 1:
            self.holds_partition = waits and self.start.is_partition(space)
            if not self.holds_partition and self.start.adopt_point(space):
                return True
        if waits:
            self._wait()
        elif self.holds_partition:
            follow_partition(space)
            space.write()
        else:
            self.start.from_groups(self.sweep)
        return not waits

    def _wait(self) -> None:
        space = self.space
        if not self.holds_partition:
            space.allocations[...] = np.maximum(space.partition.known, 0)
        space.summarise()
        if self.iteration > _WIDE_UNTIL:
            self._fit_single(1)
            return
        self._move_unknowns(1)
        for part in space.searchings:
            part.widen()

    def _drawing(self, parts: Set[str]) -> Callable[[int], None]:
        stages = [stage for block in self.space.blocks for stage in block.parameters()]
        return runner(self.space, [stage for stage in stages if parts >= set(stage.parts)])

    @cached_property
    def _fit_single(self) -> Callable[[int], None]:
        return self._drawing(self.space.role.plain)

    @cached_property
    def _move_unknowns(self) -> Callable[[int], None]:
        return self._drawing({UNKNOWNS})

    def nearer_rival(self) -> int:
        """Give 1 if the chain is nearer to a rival of its first mode, and -1 if it has none."""
        if not self.rivalry:
            return -1
        own, rival = (distance(compared(self.space.allocations), mode) for mode in self.rivalry)
        return int(rival < own)

    @property
    def progress(self) -> dict[str, Any]:
        """How far warm-up has come."""
        names = "iteration", "holds_partition", "started", "done", "checked", "rivalry", "pace"
        own = {name: getattr(self, name) for name in names}
        return own | {"search": self.search and self.search.progress, "watched": self.watched}

    @progress.setter
    def progress(self, progress: dict[str, Any]) -> None:
        vars(self).update(deepcopy(progress))
        if progress["search"]:
            self.search = Search(self.sweep, progress["search"])
