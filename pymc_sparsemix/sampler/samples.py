"""A chain's mixture, with its prior, on some of its rows."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from pymc_sparsemix.numerics.linalg import Integers
from pymc_sparsemix.sampler.role import PER_CELL, Role
from pymc_sparsemix.sampler.workspace import Workspace

_OF_EACH_CLASS = 10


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
