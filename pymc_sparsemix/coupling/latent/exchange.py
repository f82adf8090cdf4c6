"""Translate between the Gaussian block's state and the unknowns of `clusters`."""

import math

import numpy as np

from pymc_sparsemix.coupling.outcomes.state import Outcomes
from pymc_sparsemix.families.gaussian.packing import write_root
from pymc_sparsemix.families.gaussian.state import SPAN, Components, Hyperparameters, Prior, Rows
from pymc_sparsemix.numerics.jit import helper, kernel, leaf
from pymc_sparsemix.numerics.linalg import Floats, cholesky, copy
from pymc_sparsemix.numerics.variates import log_multigamma


@leaf
def _triangle_of(root: Floats, out: Floats) -> None:
    """Find the lower triangle with the same square as a root of any form."""
    for a in range(len(root)):
        for b in range(a + 1):
            out[a, b] = 0.0
            for j in range(len(root)):
                out[a, b] += root[a, j] * root[b, j]
    cholesky(out, out, len(out))


@helper
def _read_prior(outcomes: Outcomes, hyper: Hyperparameters, prior: Prior) -> None:
    clusters, r, c0 = outcomes.scoring.clusters, len(hyper.center), hyper.c0[0]
    curvatures, shapes, at = clusters.curvatures, clusters.shapes, r
    copy(hyper.center, clusters.center)
    copy(prior.G0_times_c0, clusters.rate)
    shapes[0], shapes[1], shapes[2] = c0, prior.g0, 0.0
    shapes[3] = r * c0 * math.log(c0) - log_multigamma(c0, r)
    for a in range(r):
        clusters.floor[a] = prior.floor[a] / math.sqrt(c0) * prior.moves_scale
        curvatures[a] = 1 / (SPAN**2 * hyper.shrinkage[a])
        shapes[2] += math.log(curvatures[a]) / 2
        for b in range(a + 1):
            curvatures[at] = 2 * c0 if b < a else 4 * c0
            at += 1


@kernel
def from_gaussian(
    outcomes: Outcomes, components: Components, hyper: Hyperparameters, prior: Prior, data: Rows
) -> None:
    """Take over the components, their prior, and any factors of the rows."""
    clusters = outcomes.scoring.clusters
    unknowns = outcomes.unknowns
    K, r = components.means.shape
    scale, product, bartlett = clusters.scale, np.empty((r, r)), np.empty((r, r))
    _read_prior(outcomes, hyper, prior)
    if data.factors.size:
        copy(data.factors[0, : outcomes.n], clusters.factors)
    at = clusters.scale_start
    for a in range(r):
        for b in range(a + 1):
            unknowns[at] = scale[a, b] = hyper.scale_root[a, b] / math.sqrt(hyper.c0[0])
            at += 1

    for k in range(K):
        copy(components.means[k], unknowns[clusters.starts[k, 0] :])
        product.fill(0.0)
        for a in range(r):
            for b in range(r):
                for j in range(max(a, b), r):
                    product[a, b] += scale[j, a] * components.roots[k, j, b]
        _triangle_of(product, bartlett)
        write_root(bartlett, unknowns[clusters.starts[k, 1] :])


@kernel
def to_gaussian(
    outcomes: Outcomes, components: Components, hyper: Hyperparameters, data: Rows
) -> None:
    """Hand over the components and the rows, just after the effects were found."""
    clusters, effects, values = outcomes.scoring.clusters, outcomes.effects, data.values
    origin, unit, (K, r) = clusters.origin, clusters.unit, components.means.shape
    for k in range(K):
        copy(outcomes.unknowns[clusters.starts[k, 0] :][:r], components.means[k])
        _triangle_of(clusters.roots[k], components.roots[k])
    for a in range(r):
        for b in range(r):
            factor = math.copysign(math.sqrt(hyper.c0[0]), clusters.scale[b, b])
            hyper.scale_root[a, b] = factor * clusters.scale[a, b]
        for i in range(outcomes.n):
            values[a, i] = (effects[i, a] - origin[a, i]) / unit[a]
