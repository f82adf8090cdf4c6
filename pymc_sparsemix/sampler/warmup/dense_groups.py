"""Find a small, tight group of rows inside a wide component.

A split proposal would have to start from two rows of the group, and then keep to it although C0
expects clusters as wide as the others. So the search looks for such groups directly.
"""

import numpy as np
import scipy
from numpy.random import Generator

from pymc_sparsemix.numerics.linalg import Floats, Integers

_MOST_ROWS, _PROBES, _AT_ONCE = 10_000, 600, 50
_NEIGHBOURS = np.array([8, 16, 32, 64])
_SURPRISE = 20.0  # a log likelihood ratio that chance does not reach in so many probes


def densest_group(rows: Floats, allocations: Integers, rng: Generator) -> Integers | None:
    """List the rows of the ball that most exceeds its share of a normal fit to its component."""
    sample, best, group = rng.permutation(len(rows))[:_MOST_ROWS], _SURPRISE, None
    for k in np.unique(allocations[sample]):
        members = sample[allocations[sample] == k]
        n = len(members)
        r = rows.shape[1]
        counts = _NEIGHBOURS[len(members) >= 4 * _NEIGHBOURS]
        if not len(counts) or n < 10 * r:
            continue
        center = rows[members].mean(axis=0)
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(rows[members].T)))
        whitener = axes / np.sqrt(np.maximum(variances, 1e-12))
        white = (rows[members] - center) @ whitener
        probes = white[: -(-_PROBES * n // len(sample))]
        radii = _squared_radii(probes, white, counts)
        expected = n * scipy.special.chndtr(radii, r, np.square(probes).sum(axis=1, keepdims=True))
        # Tied rows have no radius. They are a singularity, and no group to look for.
        excess = np.where(radii > 1e-9, np.maximum(counts / (expected + 1e-300), 1), 1)
        surprise = counts * (np.log(excess) - 1 + 1 / excess)
        if surprise.max() > best:
            (probe, size), best = np.divmod(surprise.argmax(), len(counts)), surprise.max()
            everyone = np.flatnonzero(allocations == k)
            gaps = (rows[everyone] - rows[members[probe]]) @ whitener
            group = everyone[np.square(gaps).sum(axis=1) <= radii[probe, size]]
    return group


def _squared_radii(probes: Floats, rows: Floats, counts: Integers) -> Floats:
    """Find how far each probe must reach for so many other rows."""
    found, lengths = [], np.square(rows).sum(axis=1)
    for some in np.split(probes, range(_AT_ONCE, len(probes), _AT_ONCE)):
        squares = lengths - 2 * some @ rows.T + np.square(some).sum(axis=1, keepdims=True)
        nearest = np.partition(squares, counts[-1], axis=1)[:, : counts[-1] + 1]
        found.append(np.sort(nearest, axis=1)[:, counts])
    return np.maximum(np.concatenate(found), 0)
