"""Where a chain begins."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from numpy.typing import NDArray

from pymc_sparsemix.checks import whole_number
from pymc_sparsemix.declaration import Declaration
from pymc_sparsemix.kmeans import group_means, kmeans
from pymc_sparsemix.steps.runner import Runner
from pymc_sparsemix.steps.search import Search
from pymc_sparsemix.steps.workspace import Workspace, make_state

# Beyond this many rows, surplus groups take too long to merge, and the start is rehearsed.
MANY_ROWS = 4000
_REHEARSAL_SWEEPS = 200

Init = int | NDArray[np.integer] | None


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


def support_values(declaration: Declaration, n: int) -> dict[str, NDArray[Any]]:
    """Give each part's value in `model.initial_point()`, which takes longer than a small fit."""
    prior, K, r, unit = declaration.prior, declaration.K, declaration.r, declaration.unit
    c0 = (r + 1) / 2 + np.exp(prior.pooling[0]) if declaration.adaptive else prior.c0
    scale = prior.g0 * c0 / (prior.c0 * np.diagonal(prior.G0) * unit**2)
    values = {
        "e0": -np.log(K),
        "pooling": prior.pooling[0],
        "weights": np.full(K, -np.log(K)),
        "center": np.zeros(r),
        "shrinkage": np.full(r, np.log(prior.nu1 / prior.nu2)),
        "means": (declaration.first_means - prior.center) / unit,
        "scale": np.diag(np.log(scale) / 2)[np.tril_indices(r)],
        "precisions": np.tile(np.diag(np.log(c0 / scale) / 2)[np.tril_indices(r)], (K, 1)),
        "allocations": declaration.first_allocations(n).astype(declaration.allocation_dtype),
    }
    if declaration.missing is not None:
        values["imputed"] = prior.center[np.nonzero(declaration.missing)[1]]
    return {part: np.asarray(value) for part, value in values.items()}


def _first_allocations(
    rows: NDArray[np.float64], known: NDArray[np.integer], K: int, init: Init, rng: Generator
) -> NDArray[np.integer]:
    """Divide complete rows (N, r) as ``init`` says, by default into K groups by k-means."""
    if isinstance(init, np.ndarray):
        return np.where(known < 0, init, known)
    n_classes, n_groups = known.max() + 1, init or K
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


def start(runner: Runner, init: Init) -> None:
    """Set the allocations, and the means unless they are fixed."""
    space, state = runner.space, runner.space.state
    if runner.splits and state.n_rows > MANY_ROWS and not isinstance(init, np.ndarray):
        _rehearse(runner, init)
        return
    K = space.declaration.K
    space.allocations[...] = _first_allocations(space.rows, state.known, K, init, state.rng)
    if runner.splits or "means" in space.names:
        space.center_means()
    space.passes.run("summarise")


def _rehearse(runner: Runner, init: Init) -> None:
    """Start and sweep on a tenth of the rows, then allocate all of them by the result."""
    space, state, declaration = runner.space, runner.space.state, runner.space.declaration
    rows = state.rng.permutation(state.n_rows)[: max(MANY_ROWS // 2, state.n_rows // 10)]
    for k in range(state.n_classes):  # A class without its rows would settle on any cluster.
        rows = np.union1d(rows, np.flatnonzero(state.known == k)[:10])
    known = None if declaration.known is None else declaration.known[rows]
    missing = None if declaration.missing is None else declaration.missing[rows]
    declaration = replace(declaration, known=known, missing=missing)
    imputes = len(state.gap_rows) > 0
    sample = make_state(declaration, len(rows), state.rng, imputes, moves_scale=state.moves_scale)
    small = Workspace(declaration, {}, sample, space.passes.threads)
    small.rows[...] = space.rows[rows]
    _hand_over(space, small)
    rehearsal = Runner(
        small, [s for s in runner.stages if runner.terms.keys().isdisjoint(s.parts)], {}
    )
    start(rehearsal, init)
    if len(rows) <= MANY_ROWS:
        Search(rehearsal).finish()
    rehearsal.run(_REHEARSAL_SWEEPS)
    _hand_over(small, space)
    space.passes.run("allocate")


def _hand_over(source: Workspace, target: Workspace) -> None:
    source.pack()
    target.state.values[...] = source.state.values
    target.unpack()
