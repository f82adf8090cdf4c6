"""Where a chain begins."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from numpy.typing import NDArray

from pymc_sparsemix.numerics.kmeans import group_means, kmeans
from pymc_sparsemix.sampler.sweep import Sweep
from pymc_sparsemix.sampler.warmup.search import Search
from pymc_sparsemix.sampler.workspace import Workspace, hand_over, on_rows, random_rows
from pymc_sparsemix.support.checks import whole_number

# Beyond this many rows, surplus groups take too long to merge, and the start is made on a sample.
MANY_ROWS = 4000
_SWEEPS_ON_SAMPLE = 200

Init = int | NDArray[np.integer] | None


@dataclass(frozen=True)
class Start:
    """Takes the ``init`` option, or else the user's ``initvals``, or else groups of its own.

    PyMC merges ``initvals`` into each chain's first point, and does not tell a step which entries
    it replaced. The only way to know is to compare that point with PyMC's own defaults. This also
    respects a start that an earlier step of the same iteration has made.
    """

    init: Init
    defaults: dict[str, NDArray[Any]]  # PyMC's own start for the allocations and the locations
    locations: list[str]  # parts, such as the means, from which rows can be allocated
    observed: bool  # whether the allocations are
    rows_move: bool  # whether other steps change what is clustered

    def adopt_point(self, space: Workspace) -> bool:
        """Start from the point, if that holds allocations or locations to start from."""
        if self.observed or self.init is not None:
            return self.observed
        role, given = space.role, self._given_parts(space)
        located = any(
            part not in role.names or part in given & role.owned for part in self.locations
        )
        if "allocations" in given:
            if given.isdisjoint(self.locations):
                follow_partition(space)
        elif located:
            space.allocate()
        else:
            return False
        space.write()
        return True

    def is_partition(self, space: Workspace) -> bool:
        """Tell whether the user's ``initvals`` give the allocations, but no locations."""
        return self.init is None and self._given_parts(space) == {"allocations"}

    def _given_parts(self, space: Workspace) -> set[str]:
        return {
            part
            for part, default in self.defaults.items()
            if not np.allclose(space.point[space.role.names[part]], default)
        }

    def from_groups(self, sweep: Sweep) -> None:
        """Start from ``init``, unless the rest of the model rules that state out."""
        space, init = sweep.space, self.init
        if init is None and sweep.splits and _is_odd_chain(space.random.rng):
            init = 1
        before, was_possible = space.snapshot(), space.is_possible()
        _start(sweep, init)
        if was_possible and not space.is_possible():
            space.restore(before)
        space.write()


def is_subsampled(space: Workspace) -> bool:
    """Tell whether the search takes place on a sample of the rows."""
    return space.n_rows > MANY_ROWS and all(part.can_subsample for part in space.searchings)


def _is_odd_chain(rng: Generator) -> bool:
    """Tell every second chain from the others, so that they can start from opposite ends.

    PyMC does not give a step the chain's number, but it spawns the chains' generators in order.
    """
    return sum(getattr(rng.bit_generator.seed_seq, "spawn_key", ())) % 2 == 1


def read_init(init: Any, K: int, n: int) -> Init:
    """Check the ``init`` option: nothing, a number of groups, or one label for each row."""
    if init is None:
        return None
    if isinstance(init, numbers.Number | str):
        groups: Any = whole_number("init", init)
        n_groups = groups
    elif np.shape(init) != (n,) or pd.isna(np.asarray(init)).any():
        raise ValueError(f"`init` must be a number of groups, or a label for each of the {n} rows.")
    else:
        groups, names = pd.factorize(np.asarray(init), sort=True)
        n_groups = len(names)
    if n_groups > K:
        raise ValueError(f"`init` has {n_groups} groups, but `K` is {K}. Lower it, or raise `K`.")
    return groups  # type: ignore[no-any-return]


def _first_allocations(
    rows: NDArray[np.float64], known: NDArray[np.integer], K: int, init: Init, rng: Generator
) -> NDArray[np.integer]:
    """Divide complete rows (N, r) as ``init`` says, by default into K groups by k-means."""
    if isinstance(init, np.ndarray):
        return np.where(known < 0, init, known)
    n_classes, n_groups = known.max() + 1, init or K
    if not rows.size:
        return np.where(known < 0, rng.integers(n_groups, size=len(known)), known)
    if n_classes == 0:
        return kmeans(rows, n_groups, rng)
    # Unlabelled rows start in the nearest class; splits then find any new clusters.
    spread = np.where((deviations := rows.std(axis=0)) > 0, deviations, 1)
    centroids = group_means(rows[known >= 0], known[known >= 0], np.zeros((n_classes, len(spread))))
    distances = np.array(
        [(((rows - centroid) / spread) ** 2).sum(axis=1) for centroid in centroids]
    )
    allocations = np.where(known < 0, distances.argmin(axis=0), known)
    if n_groups > n_classes:  # Groups with no labelled row start as clusters of their own.
        groups = kmeans(rows, n_groups, rng)
        for k, group in enumerate(np.setdiff1d(groups, groups[known >= 0])[: K - n_classes]):
            allocations[groups == group] = n_classes + k
    return allocations


def follow_partition(space: Workspace) -> None:
    """Bring the parameters into line with the present allocations."""
    space.summarise()
    for part in space.searchings:
        part.follow_partition(closely=False)


def _start(sweep: Sweep, init: Init) -> None:
    space = sweep.space
    if sweep.searches and is_subsampled(space) and not isinstance(init, np.ndarray):
        _start_on_sample(space, init)
        Search(sweep).add_dense_groups()
        return
    known, rng = space.partition.known, space.random.rng
    space.allocations[...] = _first_allocations(space.rows, known, space.mixture.K, init, rng)
    follow_partition(space)


def _start_on_sample(space: Workspace, init: Init) -> None:
    """Start and sweep on a tenth of the rows, then allocate all of them by the result."""
    rows = random_rows(space, max(MANY_ROWS // 2, space.n_rows // 10))
    small = on_rows(space, rows, space.random.rng)
    warmed_up(small, init).run(_SWEEPS_ON_SAMPLE)
    hand_over(small, space)
    space.allocate()


def warmed_up(space: Workspace, init: Init) -> Sweep:
    """Start a mixture that stands alone, and search for its main mode."""
    sweep = Sweep(space, "auto", permute=False)
    _start(sweep, init)
    if space.n_rows <= MANY_ROWS:
        Search(sweep).finish()
    return sweep
