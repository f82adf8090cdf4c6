"""The units' own variables in the sampler, where they are held as their noise; see `laplace`."""

import math

from pymc_sparsemix.coupling.laplace import find_noise, place, prepare, score_at
from pymc_sparsemix.coupling.outcomes.state import Outcomes
from pymc_sparsemix.numerics.batches import transpose
from pymc_sparsemix.numerics.jit import helper, kernel
from pymc_sparsemix.numerics.linalg import copy
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.numerics.variates import log_uniform, normals, renew_or_walk
from pymc_sparsemix.sampler.partition import Partition

_LEAST_RATE = 0.05  # at which the anchors follow the effects in warm-up


@helper
def _renew_scales(outcomes: Outcomes) -> None:
    """Take the geometric means of the last fit's deviations."""
    roots, scales = outcomes.scoring.fit.roots, outcomes.scoring.fit.scales
    for a in range(len(scales)):
        total = 0.0
        for deviation in roots[a, a]:
            total += math.log(deviation)
        scales[a] = math.exp(total / roots.shape[2])


@helper
def _anchor(outcomes: Outcomes) -> None:
    """Start the fit from the effects as they are, in steps of their own size."""
    anchors, scales = outcomes.scoring.fit.anchors, outcomes.scoring.fit.scales
    transpose(outcomes.effects, anchors)
    for a in range(len(scales)):
        size = 0.0
        for value in anchors[a]:
            size += abs(value) / anchors.shape[1]
        scales[a] = size if size else 1.0


@kernel
def load(outcomes: Outcomes, partition: Partition) -> None:
    """Forget all scores, since the rest of the model may have moved; find the effects' noise."""
    passes, fit = outcomes.scoring.passes, outcomes.scoring.fit
    outcomes.is_tabulated.fill(False)
    if not fit.rounds:
        copy(outcomes.effects, passes.effects)
        return
    is_first = outcomes.age[0] == 0
    if is_first:
        _anchor(outcomes)
    for turn in range(1 + is_first):
        if turn:
            copy(fit.modes, fit.anchors)
            _renew_scales(outcomes)
            outcomes.age[0] = 1
        fit.is_known[0] = False
        prepare(outcomes.scoring, partition.allocations, outcomes.unknowns)
    find_noise(fit, outcomes.effects)


@kernel
def store(outcomes: Outcomes, partition: Partition) -> None:
    """Find the effects of the noise."""
    prepare(outcomes.scoring, partition.allocations, outcomes.unknowns)
    place(outcomes.scoring.fit, outcomes.scoring.fit.noise, outcomes.effects)


@kernel
def follow(outcomes: Outcomes) -> None:
    """Move the anchors towards the effects that were just stored. They must be loaded again."""
    anchors, effects = outcomes.scoring.fit.anchors, outcomes.effects
    outcomes.age[0] += 1
    rate = max(_LEAST_RATE, min(1.0, 20 / outcomes.age[0]))
    for a in range(len(anchors)):
        for i in range(len(effects)):
            anchors[a, i] += rate * (effects[i, a] - anchors[a, i])
    _renew_scales(outcomes)


@kernel
def draw(random: Random, outcomes: Outcomes, partition: Partition) -> None:
    """Offer each unit new noise, and then a step from its present one, for the tails."""
    rng, passes, fit = random.rng, outcomes.scoring.passes, outcomes.scoring.fit
    noise, (q, n) = fit.noise, fit.noise.shape
    outcomes.is_tabulated.fill(False)
    if outcomes.searching[0] and not fit.is_quadratic:
        noise.fill(0.0)  # Laplace's approximation judges modes with less noise.
        return
    prepare(outcomes.scoring, partition.allocations, outcomes.unknowns)
    if fit.is_closed[0]:
        copy(normals(rng, q, n), noise)
        return
    present = score_at(passes, fit, noise).copy()
    for walks in (0.0, 1.0):
        moved, log_odds = renew_or_walk(rng, noise, walks)
        scores = score_at(passes, fit, moved)
        for i in range(n):
            if log_uniform(rng) < scores[i] - present[i] + log_odds[i]:
                present[i] = scores[i]
                for a in range(q):
                    noise[a, i] = moved[a, i]
