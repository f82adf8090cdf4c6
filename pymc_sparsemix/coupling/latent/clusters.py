"""The Gaussian components of latent rows, in the coordinates that the gradient sampler moves.

Write C0 = c0 V V' and a precision as Q = A A' with A = inv(V') B, where V and B are lower
triangles. The entries of B are then independent under the prior (Bartlett's decomposition), and
independent of V. So a change of V takes all precisions along, however closely a large c0 ties them
to C0. Both are held row by row, and B with the logarithm of its diagonal. V's diagonal may take
either sign: where noise hides a cluster's width, its logarithm would have a long tail, and a steep
wall opposite.
"""

import math

import numpy as np

from pymc_sparsemix.families.gaussian.packing import read_root
from pymc_sparsemix.numerics.jit import helper
from pymc_sparsemix.numerics.linalg import (
    Floats,
    Integers,
    copy,
    solve_by_transposed_root,
    trace_with_square,
)
from pymc_sparsemix.numerics.structs import Struct, room


class Clusters(Struct):
    """K components of r features. A model without latent rows has r = 0."""

    starts: Integers  # (K, 2), of each mean and each B among the unknowns; they may share a B
    scale_start: int  # of V
    unit: Floats = room("r", fill=1)  # of the Gaussian block's kernels
    origin: Floats = room("r", "N")  # where a mean of 0 lies for each row
    factors: Floats = room("N", fill=1)  # on each row's precision, under Student-t tails

    # The prior, given the hyperparameters that only the Gaussian block draws:
    center: Floats = room("r")  # b0
    curvatures: Floats  # of its log density, in each coordinate of a mean and then of a B
    shapes: Floats = room(4)  # c0, g0, and the log normalisers of a mean and of a B
    rate: Floats = room("r", "r")  # c0 G0
    floor: Floats = room("r")  # the least diagonal of V

    # What `unpack` finds:
    scale: Floats = room("r", "r")  # V
    bartletts: Floats = room("K", "r", "r")  # B
    roots: Floats = room("K", "r", "r")  # A
    means: Floats = room("K", "r")  # in the rows' own units, less the origin
    precisions: Floats = room("K", "r", "r")  # likewise
    heights: Floats = room("K")  # log |Q| / 2


def new_clusters(shape: tuple[int, int], r: int, n: int, n_shared: int, equal: bool) -> Clusters:
    """Place the means and the B after the user's columns (K, d), and V after the shared ones."""
    (K, d), triangle = shape, r * (r + 1) // 2
    width = d + r + (0 if equal else triangle)
    means, scale_start = np.arange(K) * width + d, K * width + n_shared
    bartletts = np.full(K, scale_start + triangle) if equal else means + r
    starts, curvatures = np.column_stack([means, bartletts]).astype(np.int64), np.ones(r + triangle)
    return Clusters(K=K, r=r, N=n, starts=starts, scale_start=scale_start, curvatures=curvatures)


@helper
def unpack(clusters: Clusters, parameters: Floats) -> None:
    """Find the means and precisions of a vector of unknowns."""
    scale, starts, unit, roots = clusters.scale, clusters.starts, clusters.unit, clusters.roots
    means, precisions, bartletts = clusters.means, clusters.precisions, clusters.bartletts
    at = clusters.scale_start
    for a in range(len(unit)):
        copy(parameters[at : at + a + 1], scale[a])
        at += a + 1
    for k in range(len(means)):
        read_root(bartletts[k], parameters[starts[k, 1] :])
        copy(bartletts[k], roots[k])
        for j in range(len(unit)):
            solve_by_transposed_root(scale, roots[k, :, j])  # V'A = B
        size = 1.0
        for a in range(len(unit)):
            means[k, a] = unit[a] * parameters[starts[k, 0] + a]
            size *= bartletts[k, a, a] / scale[a, a]
            for b in range(a + 1):
                entry = 0.0
                for j in range(len(unit)):
                    entry += roots[k, a, j] * roots[k, b, j]
                precisions[k, a, b] = precisions[k, b, a] = entry / (unit[a] * unit[b])
        clusters.heights[k] = math.log(abs(size))


@helper
def add_priors(
    clusters: Clusters, parameters: Floats, totals: Floats, weight: float, gradient: Floats
) -> None:
    """Add the log priors to the totals (K + 1,), and so much of their gradient."""
    starts, center, curvatures = clusters.starts, clusters.center, clusters.curvatures
    shapes, bartletts, (K, r) = clusters.shapes, clusters.bartletts, clusters.means.shape
    c0, g0, are_equal = shapes[0], shapes[1], starts[0, 1] > clusters.scale_start
    for k in range(K):
        totals[k] += shapes[2]
        for a in range(r):
            gap = parameters[starts[k, 0] + a] - center[a]
            totals[k] -= curvatures[a] * gap**2 / 2
            gradient[starts[k, 0] + a] -= weight * curvatures[a] * gap

    for k in range(1 if are_equal else K):  # B_aa² ~ Gamma(c0 - a / 2, c0), B_ab ~ N(0, 1 / 2 c0)
        at, total = starts[k, 1], shapes[3]
        for a in range(r):
            for b in range(a + 1):
                entry = bartletts[k, a, b]
                total -= c0 * entry**2
                gradient[at] -= weight * 2 * c0 * (entry if b < a else entry**2)
                at += 1
            total += (2 * c0 - a) * parameters[at - 1]
            gradient[at - 1] += weight * (2 * c0 - a)
        totals[K if are_equal else k] += total

    at, scale, rate = clusters.scale_start, clusters.scale, clusters.rate
    totals[K] -= trace_with_square(rate, scale)
    for a in range(r):
        for b in range(a + 1):
            pull = 0.0
            for c in range(b, r):
                pull += 2 * rate[a, c] * scale[c, b]
            gradient[at] -= weight * pull
            at += 1
        totals[K] += (2 * g0 - a - 1) * math.log(abs(scale[a, a]))
        gradient[at - 1] += weight * (2 * g0 - a - 1) / scale[a, a]
        if abs(scale[a, a]) < clusters.floor[a]:
            totals[K] = -np.inf


@helper
def add_gradient(
    clusters: Clusters, by_means: Floats, by_precisions: Floats, masses: Floats, gradient: Floats
) -> None:
    """Carry gradients by the ``means``, ``precisions`` and ``heights`` back to the unknowns."""
    scale, unit, starts, r = clusters.scale, clusters.unit, clusters.starts, len(clusters.unit)
    by_bartlett, symmetric = np.empty((r, r)), np.empty((r, r))
    for k in range(len(masses)):
        if masses[k] == 0:
            continue
        root = clusters.roots[k]
        copy(by_precisions[k], symmetric)
        for a in range(r):
            gradient[starts[k, 0] + a] += unit[a] * by_means[k, a]
            for b in range(a + 1):
                symmetric[a, b] = symmetric[b, a] = symmetric[a, b] / (unit[a] * unit[b])
        for a in range(r):  # The slopes by A are 2 S A, and those by B are inv(V) times that.
            for j in range(r):
                rest = 0.0
                for b in range(r):
                    rest += 2 * symmetric[a, b] * root[b, j]
                for b in range(a):
                    rest -= scale[a, b] * by_bartlett[b, j]
                by_bartlett[a, j] = rest / scale[a, a]
        own, common, at = gradient[starts[k, 1] :], gradient[clusters.scale_start :], 0
        for a in range(r):
            for b in range(a + 1):
                own[at] += by_bartlett[a, b] * (1.0 if b < a else clusters.bartletts[k, a, a])
                for j in range(r):
                    common[at] -= root[a, j] * by_bartlett[b, j]
                at += 1
            own[at - 1] += masses[k]
            common[at - 1] -= masses[k] / scale[a, a]
