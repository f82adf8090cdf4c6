"""The Gaussian block's part in a split or merge.

The precisions are integrated out, and must be drawn afterwards. New means are proposed from a
normal close to their conditional, and C0 moves along as `groups` describes.
"""

import math

import numpy as np

from pymc_sparsemix.families.gaussian.groups import (
    Groups,
    carry_scale,
    first_scale,
    improve_scale,
    read_groups,
    relative_scale,
)
from pymc_sparsemix.families.gaussian.means import add_noise, combine_with_prior
from pymc_sparsemix.families.gaussian.precisions import (
    log_evidence,
    log_scale_prior,
    posterior_rate,
    square,
)
from pymc_sparsemix.families.gaussian.split_proposal import add_odds, divide, tally
from pymc_sparsemix.families.gaussian.state import (
    SPAN,
    Components,
    Hyperparameters,
    Prior,
    Rows,
    Statistics,
)
from pymc_sparsemix.families.gaussian.statistics import absorb_group
from pymc_sparsemix.numerics.jit import helper, kernel
from pymc_sparsemix.numerics.linalg import (
    Flags,
    Floats,
    Integers,
    add_square,
    cholesky,
    copy,
    inverse_root,
    log_determinant,
)
from pymc_sparsemix.numerics.structs import Random, Struct, room
from pymc_sparsemix.sampler.move import Move
from pymc_sparsemix.sampler.partition import Partition

_ROUNDS = 4  # of EM for the best C0. Any number is exact; more bring little.


class Candidate(Struct):
    """The proposal's two components, as in `Groups`, and its C0."""

    counts: Integers = room(2)
    masses: Floats = room(2)
    centroids: Floats = room(2, "r")
    scatters: Floats = room(2, "r", "r")
    means: Floats = room(2, "r")
    scale_root: Floats = room("r", "r")
    tallied: Flags = room(1)  # whether the statistics are those of the present split
    relative: Floats = room("r", "r")  # the `relative_scale`, which lasts for a series of proposals
    has_relative: Flags = room(1)


@kernel
def forget_scale(candidate: Candidate) -> None:
    """Begin a series of proposals."""
    candidate.has_relative[0] = False


@helper
def _halves(candidate: Candidate) -> Groups:
    c = candidate
    return Groups(c.counts, c.masses, c.centroids, c.scatters, c.means, c.scale_root)


@kernel
def divide_members(
    random: Random,
    move: Move,
    candidate: Candidate,
    partition: Partition,
    data: Rows,
    hyper: Hyperparameters,
) -> None:
    """Propose a division, or find its probability, under the C0 of the merged state."""
    n, r, splitting = move.sizes[0] + move.sizes[1], len(hyper.center), move.splitting[0]
    halves, root, least = _halves(candidate), hyper.scale_root, move.least_log_division[0]
    if not splitting:  # The candidate holds the merged group, so these halves are scratch.
        root = candidate.scale_root
        halves = Groups(
            np.empty(2, np.int64),
            np.empty(2),
            np.empty((2, r)),
            np.empty((2, r, r)),
            halves.means,
            root,
        )
    rows = (data.values, data.factors), partition.known, move.members[:n], move.sides[:n]
    shape = square(root), hyper.c0[0]
    move.log_division[0] = divide(random.rng, rows, shape, splitting, least, halves)
    candidate.tallied[0] = splitting


@kernel
def advise(
    move: Move, candidate: Candidate, placed: Candidate, data: Rows, hyper: Hyperparameters
) -> None:
    """Advise a joint division under the C0 of the merged state; ``placed`` holds its sides."""
    root = hyper.scale_root if move.splitting[0] else candidate.scale_root
    add_odds(move, (data.values, data.factors), (square(root), hyper.c0[0]), _halves(placed))


@kernel
def tally_halves(move: Move, candidate: Candidate, data: Rows) -> None:
    """Find the statistics of a split that another block has divided."""
    if move.splitting[0] and not candidate.tallied[0]:
        sides = move.sides[: move.sizes[0] + move.sizes[1]]
        work = np.empty(len(data.values))
        tally((data.values, data.factors), move.members, sides, _halves(candidate), work)


@helper
def log_weight_of_mean(
    random: Random,
    hyper: Hyperparameters,
    groups: Groups,
    g: int,
    rate: Floats,
    n: int,
    draws: bool,
) -> float:
    """Give the prior density of a group's mean over that of its proposal, and perhaps draw it.

    The proposal takes the precision that ``n`` rows with this ``rate`` lead one to expect.
    """
    r, center, shrinkage, mean = len(rate), hyper.center, hyper.shrinkage, groups.means[g]
    root, precision, expected = np.empty((r, r)), np.zeros((r, r)), np.empty(r)
    inverse_root(rate, root)
    add_square(root, groups.masses[g] * (hyper.c0[0] + (n - r) / 2), precision)
    result = -combine_with_prior(hyper, groups.centroids[g], precision, expected, root) / 2
    if draws:
        copy(expected, mean)
        add_noise(random.rng, root, mean)
    for i in range(r):
        variance, error = SPAN**2 * shrinkage[i], mean[i] - expected[i]
        result -= (math.log(variance) + (mean[i] - center[i]) ** 2 / variance) / 2
        for j in range(r):
            result += error * precision[i, j] * (mean[j] - expected[j]) / 2
    return result


@helper
def _log_weight(
    random: Random, hyper: Hyperparameters, prior: Prior, groups: Groups, draws_means: bool
) -> float:
    """Compute the factors of the posterior that change, over the density of the proposed means."""
    root, c0 = groups.scale_root, hyper.c0[0]
    counts, masses, centroids, scatters, means = groups[:5]
    scale, log_scale, result = square(root), log_determinant(root), 0.0
    rate = np.empty(scale.shape)
    for g in range(len(counts) if prior.moves_scale else 2):
        if counts[g] and g < 2:
            posterior_rate(scale, masses[g], centroids[g], scatters[g], centroids[g], rate)
            result += log_weight_of_mean(random, hyper, groups, g, rate, counts[g], draws_means)
        if counts[g]:
            posterior_rate(scale, masses[g], centroids[g], scatters[g], means[g], rate)
            result += log_evidence(counts[g], c0, log_scale, rate)
    return result + log_scale_prior(prior, c0, root) if prior.moves_scale else result


@helper
def _copy_pair(source: Groups, target: Groups) -> None:
    copy(source.scale_root, target.scale_root)
    for g in range(2):
        target.counts[g], target.masses[g] = source.counts[g], source.masses[g]
        copy(source.centroids[g], target.centroids[g])
        copy(source.scatters[g], target.scatters[g])
        copy(source.means[g], target.means[g])


@helper
def old_and_new(
    move: Move,
    candidate: Candidate,
    components: Components,
    stats: Statistics,
    hyper: Hyperparameters,
) -> tuple[Groups, Groups]:
    """Give the clusters before and after the move. The new pair's means are still to be drawn."""
    candidate.tallied[0] = False
    old = read_groups(components, stats, hyper, move.pair[0], move.pair[1])
    new = read_groups(components, stats, hyper, move.pair[0], move.pair[1])
    if move.splitting[0]:
        copy(hyper.scale_root, candidate.scale_root)
        _copy_pair(_halves(candidate), new)
    else:
        counts, masses, centroids, scatters = new.counts, new.masses, new.centroids, new.scatters
        absorb_group(masses[0], centroids[0], scatters[0], masses[1], centroids[1], scatters[1])
        masses[0], masses[1] = masses[0] + masses[1], 0.0
        counts[0], counts[1] = counts[0] + counts[1], 0
        centroids[1].fill(0.0)
        scatters[1].fill(0.0)
    return old, new


@helper
def keep_pair(new: Groups, candidate: Candidate) -> None:
    """Keep the completed proposal for `adopt`."""
    _copy_pair(new, _halves(candidate))


@kernel
def weigh(
    random: Random,
    move: Move,
    candidate: Candidate,
    components: Components,
    stats: Statistics,
    hyper: Hyperparameters,
    prior: Prior,
) -> None:
    """Complete the proposal, and add its log ratio."""
    old, new = old_and_new(move, candidate, components, stats, hyper)
    if prior.moves_scale:
        best, c0 = np.empty(new.scale_root.shape), hyper.c0[0]
        for turn in range(int(candidate.has_relative[0]), 2):
            groups = new if turn else old
            first_scale(prior.floor, c0, stats.n_rows, groups.scatters, best)
            improve_scale(
                prior, c0, groups.counts, groups.centroids, groups.scatters, best, np.int64(_ROUNDS)
            )
            cholesky(best, best, len(best))
            if turn:
                carry_scale(best, candidate.relative, new.scale_root)
            else:
                relative_scale(best, old.scale_root, candidate.relative)
        candidate.has_relative[0] = True
    move.new_over_old[0] += _log_weight(random, hyper, prior, new, True)
    move.new_over_old[0] -= _log_weight(random, hyper, prior, old, False)
    keep_pair(new, candidate)


@kernel
def adopt(
    move: Move,
    candidate: Candidate,
    components: Components,
    stats: Statistics,
    hyper: Hyperparameters,
) -> None:
    """Take over an accepted proposal."""
    copy(candidate.scale_root, hyper.scale_root)
    for g, k in enumerate(move.pair):
        stats.masses[k] = candidate.masses[g]
        copy(candidate.centroids[g], stats.centroids[k])
        copy(candidate.scatters[g], stats.scatters[k])
        copy(candidate.means[g], components.means[k])
