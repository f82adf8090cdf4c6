"""The units' own variables in the sampler, which holds them as their noise."""

import math

import numpy as np

from pymc_sparsemix.coupling import messages
from pymc_sparsemix.coupling.outcomes.state import Outcomes, find_effects, find_noise, score
from pymc_sparsemix.coupling.scoring import SCORE
from pymc_sparsemix.numerics.jit import helper, kernel
from pymc_sparsemix.numerics.linalg import Floats, Integers, copy
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.numerics.variates import log_uniform, normals
from pymc_sparsemix.sampler.partition import Partition

_FIRST_ROUNDS = 20  # of Newton's method, for the first messages
_QUICK_SWEEPS, _LEAST_RATE = 60, 0.03  # Messages are renewed in each of these, and later in fewer.
_WALKING_SHARE = 0.3  # of the proposals of noise


@helper
def _offer(
    outcomes: Outcomes, noise: Floats, heights: Floats, moved: Floats, bars: Floats, refits: bool
) -> None:
    """Adopt the ``moved`` noise of each unit whose score gains more than its bar."""
    outcomes.run(outcomes.scoring, SCORE, outcomes.unknowns, moved, refits)
    scores = outcomes.scoring.passes.totals
    for i in range(outcomes.n):
        if scores[i] - heights[i] > bars[i]:
            heights[i] = scores[i]
            for a in range(len(noise)):
                noise[a, i] = moved[a, i]


@helper
def _expand_at_effects(outcomes: Outcomes, allocations: Integers, rate: float) -> None:
    """Let the messages learn from the effects, and find their noise under the new messages."""
    scoring = outcomes.scoring
    find_noise(outcomes, allocations, outcomes.noise, False)
    messages.learn(scoring.messages, scoring.passes, len(scoring.clusters.unit), rate)
    find_noise(outcomes, allocations, outcomes.noise, False)


@helper
def _anchor_fit(outcomes: Outcomes) -> None:
    """Start the Laplace fits from the messages' modes, in steps of their typical deviations."""
    fit, own = outcomes.scoring.fit, outcomes.scoring.messages
    copy(own.modes, fit.anchors)
    copy(own.scales, fit.scales)
    fit.is_known[0] = False


@helper
def _begin(outcomes: Outcomes, allocations: Integers) -> None:
    """Make the first messages at each unit's mode. In warm-up, the effects start there too."""
    given, noise, (q, n) = outcomes.effects.copy(), outcomes.noise, outcomes.noise.shape
    for _ in range(_FIRST_ROUNDS):
        _expand_at_effects(outcomes, allocations, 1.0)
        outcomes.run(outcomes.scoring, SCORE, outcomes.unknowns, noise, False)
        heights = outcomes.scoring.passes.totals.copy()
        for kept in (0.0, 0.7, 0.95, 0.995):
            moved, bars = noise.copy(), np.zeros(n)
            for a in range(q):
                for i in range(n):
                    moved[a, i] *= kept
                    bars[i] += (moved[a, i] ** 2 - noise[a, i] ** 2) / 2
            _offer(outcomes, noise, heights, moved, bars, False)
        find_effects(outcomes, allocations, noise, False)
    _anchor_fit(outcomes)
    outcomes.scoring.messages.age[0] = 1
    if not outcomes.tuning[0]:
        copy(given, outcomes.effects)


@helper
def _always_refits(outcomes: Outcomes) -> bool:
    chance = outcomes.refit_chance
    return bool(chance == 1 or (chance > 0 and outcomes.searching[0]))


@kernel
def choose_noise(random: Random, outcomes: Outcomes, partition: Partition) -> None:
    """Draw whether this sweep refits, and hold the effects as that kind of noise."""
    refits = _always_refits(outcomes) or random.rng.random() < outcomes.refit_chance
    if refits != outcomes.refits[0]:
        find_effects(outcomes, partition.allocations, outcomes.noise, not refits)
        find_noise(outcomes, partition.allocations, outcomes.noise, refits)
        outcomes.refits[0] = refits


@kernel
def load(outcomes: Outcomes, partition: Partition, moves_effects: int) -> None:
    """Find the effects' noise, now that the rest of the model may have moved."""
    own = outcomes.scoring.messages
    own.is_known[0] = outcomes.scoring.fit.is_known[0] = False
    outcomes.refits[0] = _always_refits(outcomes)
    if moves_effects and not own.age[0]:
        _begin(outcomes, partition.allocations)
    find_noise(outcomes, partition.allocations, outcomes.noise, outcomes.refits[0])


@kernel
def store(outcomes: Outcomes, partition: Partition) -> None:
    """Find the effects of the noise."""
    find_effects(outcomes, partition.allocations, outcomes.noise, outcomes.refits[0])


@kernel
def learn(outcomes: Outcomes, partition: Partition) -> None:
    """In warm-up, let the messages follow the effects. That takes q + 1 gradients."""
    if not outcomes.tuning[0]:
        return
    age, allocations = outcomes.scoring.messages.age, partition.allocations
    age[0] += 1
    interval = 1 if age[0] < _QUICK_SWEEPS else len(outcomes.noise) + 1
    if age[0] % interval == 0:
        find_effects(outcomes, allocations, outcomes.noise, outcomes.refits[0])
        _expand_at_effects(outcomes, allocations, max(_LEAST_RATE, 8 / (age[0] + 8)))
        _anchor_fit(outcomes)
        if outcomes.refits[0]:
            find_noise(outcomes, allocations, outcomes.noise, True)


@kernel
def draw(random: Random, outcomes: Outcomes, partition: Partition) -> None:
    """Offer each unit new noise, or a step from its present one, which gets it out of the tails."""
    rng, noise, (q, n) = random.rng, outcomes.noise, outcomes.noise.shape
    heights = score(outcomes, partition.allocations, outcomes.unknowns, noise).copy()
    moved, bars = normals(rng, q, n), np.empty(n)
    if outcomes.refits[0] and outcomes.scoring.fit.is_closed[0]:
        copy(moved, noise)
        return
    for i in range(n):
        bars[i] = log_uniform(rng)
        if rng.random() < _WALKING_SHARE:
            step = 3 * 0.05 ** rng.random() / math.sqrt(q)
            for a in range(q):
                moved[a, i] = noise[a, i] + step * moved[a, i]
                bars[i] += (moved[a, i] ** 2 - noise[a, i] ** 2) / 2
    _offer(outcomes, noise, heights, moved, bars, outcomes.refits[0])
