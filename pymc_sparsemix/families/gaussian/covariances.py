"""Which components share a precision: none, as in the paper, or all.

Of an equal precision, each component holds a copy. Beside all rows, C0 says little about it, so a
split or merge need not move C0.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_sparsemix.families.gaussian import precisions, split_merge
from pymc_sparsemix.families.gaussian.groups import Groups
from pymc_sparsemix.families.gaussian.precisions import (
    log_evidence,
    posterior_rate,
    redraw_scale,
    square,
)
from pymc_sparsemix.families.gaussian.split_merge import (
    Candidate,
    keep_pair,
    log_weight_of_mean,
    old_and_new,
)
from pymc_sparsemix.families.gaussian.state import Components, Hyperparameters, Prior, Statistics
from pymc_sparsemix.numerics.jit import helper, kernel
from pymc_sparsemix.numerics.linalg import Floats, Integers, copy, log_determinant
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.numerics.variates import wishart_root
from pymc_sparsemix.sampler.move import Move


class Clusters(NamedTuple):
    """The statistics of the filled components."""

    counts: Integers
    masses: Floats
    centroids: Floats
    scatters: Floats


class Covariances:
    """All that depends on this choice, apart from the shape of the precisions."""

    draw_precisions: Any = staticmethod(precisions.draw_precisions)  # step 1b
    draw_scale: Any = staticmethod(precisions.draw_scale)  # step 3a
    weigh: Any = staticmethod(split_merge.weigh)  # a split or merge
    common = False  # whether the precisions lack the axis of the components
    # The default e0 falls with the features, up to so many. In simulations, more lost groups whose
    # BIC was better by 30, since each feature of a mean already costs about what BIC charges.
    most_charged = 7

    def sharing(self, clusters: Clusters) -> Clusters:
        """Give the groups of rows that have one precision each."""
        return clusters

    def merging(self, a: Integers, b: Integers) -> list[Integers]:
        """Say which of those groups become one, if clusters a and b merge."""
        return [a, b]


@helper
def _pooled_rate(
    scale: Floats, masses: Floats, centroids: Floats, scatters: Floats, means: Floats
) -> Floats:
    """Compute C0 + ½ Σ (y_i - μ_k)(y_i - μ_k)' over the rows of all groups."""
    rate = scale.copy()
    for k, mass in enumerate(masses):
        if mass > 0:
            posterior_rate(rate, mass, centroids[k], scatters[k], means[k], rate)
    return rate


@kernel
def draw_common_precision(
    random: Random, components: Components, stats: Statistics, hyper: Hyperparameters
) -> None:
    """Step 1b: Q ~ W(c0 + N / 2, `_pooled_rate`)."""
    scale, roots = square(hyper.scale_root), components.roots
    rate = _pooled_rate(scale, stats.masses, stats.centroids, stats.scatters, components.means)
    wishart_root(random.rng, hyper.c0[0] + stats.n_rows / 2, rate, roots[0])
    for k in range(1, len(roots)):
        copy(roots[0], roots[k])


@kernel
def draw_scale_given_common(
    random: Random, components: Components, hyper: Hyperparameters, prior: Prior
) -> None:
    """Step 3a: C0 ~ W(g0 + c0, G0 + Q)."""
    redraw_scale(random, hyper, prior, 1, square(components.roots[0]))


@helper
def _log_weight(random: Random, hyper: Hyperparameters, groups: Groups, draws_means: bool) -> float:
    """Compute the factors of the posterior that change, over the density of the proposed means."""
    counts, masses, centroids, scatters, means, root = groups
    scale, n_rows, result = square(root), int(counts.sum()), 0.0
    rate = _pooled_rate(scale, masses, centroids, scatters, centroids)
    for g in range(2):  # The pair comes first.
        if counts[g]:
            result += log_weight_of_mean(random, hyper, groups, g, rate, n_rows, draws_means)
    rate = _pooled_rate(scale, masses, centroids, scatters, means)
    return result + log_evidence(n_rows, hyper.c0[0], log_determinant(root), rate)


@kernel
def weigh_with_common(
    random: Random,
    move: Move,
    candidate: Candidate,
    components: Components,
    stats: Statistics,
    hyper: Hyperparameters,
) -> None:
    """Complete the proposal of a split or merge, in which C0 stays, and add its log ratio."""
    old, new = old_and_new(move, candidate, components, stats, hyper)
    move.new_over_old[0] += _log_weight(random, hyper, new, True)
    move.new_over_old[0] -= _log_weight(random, hyper, old, False)
    keep_pair(new, candidate)


class EqualCovariances(Covariances):
    """Equal ones. Asking for them says that the shape fits, so the default e0 is less strict."""

    draw_precisions = staticmethod(draw_common_precision)
    draw_scale = staticmethod(draw_scale_given_common)
    weigh = staticmethod(weigh_with_common)
    common = True
    most_charged = 4

    def sharing(self, clusters: Clusters) -> Clusters:
        """Make one group that says as much about the precision. Its centroid is never read."""
        n, masses, centroids, scatters = clusters
        count = n.sum(keepdims=True) - (len(n) - 1)  # Each further mean uses up a row.
        return Clusters(count, masses[:1], centroids[:1], scatters.sum(axis=0, keepdims=True))

    def merging(self, a: Integers, b: Integers) -> list[Integers]:
        return [np.zeros_like(a)]  # There is only group 0.
