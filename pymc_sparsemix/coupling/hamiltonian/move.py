"""One transition of the chain."""

import math

import numpy as np
from numpy.random import Generator

from pymc_sparsemix.coupling.hamiltonian.metric import Metric, masses_of
from pymc_sparsemix.coupling.hamiltonian.target import Target, log_shares, new_target
from pymc_sparsemix.coupling.hamiltonian.trajectories import DIVERGED, launch, propose
from pymc_sparsemix.coupling.hamiltonian.tuning import Hamiltonian, overlaps, plan, tune
from pymc_sparsemix.coupling.outcomes.state import Outcomes, find_effects, find_noise
from pymc_sparsemix.mixing.conditionals import SharedWeights, log_total
from pymc_sparsemix.numerics.jit import helper, kernel
from pymc_sparsemix.numerics.linalg import Floats, copy
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.sampler.partition import Partition, count_rows


@helper
def _adopt_sums(
    rng: Generator, partition: Partition, weights: SharedWeights, target: Target, logs: Floats
) -> None:
    """Take over the weights, and draw the allocations that were summed out, at the last point."""
    log_mass = target.log_mass - math.log(partition.n_rows) + log_total(weights.logs)
    for a, log_share in enumerate(log_shares(target, logs)):
        weights.logs[target.heavy[a]] = log_mass + log_share
    allocations, chances = partition.allocations, target.chances
    for i, is_open in enumerate(target.is_open):
        if is_open:
            rest, a = rng.random(), 0
            while a < len(chances) - 1 and rest >= chances[a, i]:
                rest -= chances[a, i]
                a += 1
            allocations[i] = target.heavy[a]
    count_rows(partition)


@kernel
def move(
    random: Random,
    outcomes: Outcomes,
    partition: Partition,
    weights: SharedWeights,
    metric: Metric,
    own: Hamiltonian,
    may_sum: int,
) -> None:
    """Make a transition. The ``weights`` matter only if it ``may_sum``.

    Effects that have a Laplace fit follow at fixed noise. Others move as their messages' noise.
    """
    integrates = own.integrates
    if integrates != (outcomes.refits[0] and outcomes.scoring.fit.rounds > 0):
        return
    rng = random.rng
    allocations = partition.allocations
    P = len(outcomes.unknowns)
    K = len(weights.logs)
    converts = outcomes.refits[0] and not integrates
    sums = may_sum and overlaps(own)
    target = new_target(rng, partition, weights, metric.sizes, bool(sums), integrates)
    masses = masses_of(metric, outcomes, target)

    point = np.empty(P + K + (0 if integrates else outcomes.noise.size))
    copy(outcomes.unknowns, point)
    copy(weights.logs, point[P:])
    if converts:
        find_effects(outcomes, allocations, outcomes.noise, True)
        find_noise(outcomes, allocations, point[P + K :].reshape(outcomes.noise.shape), False)
    elif not integrates:
        copy(outcomes.noise, point[P + K :])
    start = launch(rng, outcomes, target, masses.mobilities, point)
    if not start.energy < np.inf:
        return

    step, n, is_long = plan(rng, own, outcomes)
    first, last, accepted = propose(rng, outcomes, target, masses.mobilities, start, step, n)
    for j, count in enumerate((1.0, 1.0 * n, 1.0 * (last.outcome == DIVERGED), first.acceptance)):
        own.tally[j] += count
    if outcomes.tuning[0]:
        tune(own, metric, target, masses, start, first, last, is_long)

    point = last.end.point
    if accepted and len(target.heavy):
        _adopt_sums(rng, partition, weights, target, point[P:])
    if accepted:
        copy(point[:P], outcomes.unknowns)
        copy(point[P + K :], outcomes.noise)
        if converts:
            find_effects(outcomes, allocations, outcomes.noise, False)
            find_noise(outcomes, allocations, outcomes.noise, True)
