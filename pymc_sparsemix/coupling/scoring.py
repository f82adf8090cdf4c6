"""The one function behind all moves: the units' scores at fixed noise, and their gradient."""

import math

import numpy as np

from pymc_sparsemix.coupling import laplace, messages
from pymc_sparsemix.coupling.latent.clusters import Clusters, add_priors, unpack
from pymc_sparsemix.coupling.passes import Passes, differentiate, evaluate, weigh_entries
from pymc_sparsemix.numerics.batches import transpose
from pymc_sparsemix.numerics.jit import helper, subroutine
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.structs import Struct, room

FIND_NOISE, PLACE, SCORE, DIFFERENTIATE = range(4)


class Scoring(Struct):
    """All that a score needs, and room for a gradient."""

    passes: Passes  # whose labels are the allocations, and whose totals the result
    fit: laplace.Fit
    messages: messages.Messages
    clusters: Clusters
    places: Integers  # of the passes' parameters among the unknowns
    weights: Floats  # (N + 1,), in a gradient, of each unit's score and of all the rest
    gradient: Floats = room("P")
    by_noise: Floats = room("q", "N")  # where messages place the effects


@helper
def _add_slopes(scoring: Scoring, share: float) -> None:
    slopes, gradient = scoring.passes.slopes, scoring.gradient
    for j, place in enumerate(scoring.places):
        gradient[place] += share * slopes[j]


@helper
def _average_gradient(scoring: Scoring) -> None:
    """Average the gradient over 2q points about each mode.

    By Fisher's identity this integrates the effects out: exactly where the terms are quadratic in
    them, and else well enough for a proposal.
    """
    passes, fit = scoring.passes, scoring.fit
    noise, q = np.empty(fit.modes.shape), len(fit.modes)
    weigh_entries(passes, scoring.weights)
    for point in range(2 * q):
        noise.fill(0.0)
        noise[point // 2].fill(math.sqrt(q) if point % 2 else -math.sqrt(q))
        laplace.place(fit.modes, fit.roots, noise, passes.effects)
        differentiate(passes)
        _add_slopes(scoring, 1 / (2 * q))


@helper
def _by_messages(
    scoring: Scoring, curvatures: Floats, parameters: Floats, noise: Floats, has_gradient: bool
) -> None:
    passes = scoring.passes
    own = scoring.messages
    clusters = scoring.clusters
    weights = scoring.weights
    (q, n), totals, gradient = noise.shape, passes.totals, scoring.gradient
    if has_gradient:
        weigh_entries(passes, weights)
    laplace.place(own.modes, own.roots, noise, passes.effects)
    evaluate(passes, has_gradient)
    if has_gradient:
        _add_slopes(scoring, 1.0)
    if not q:
        return
    laplace.add_volumes(own.roots, noise, totals)
    pulls = messages.add_components(own, clusters, passes)
    if len(pulls):
        add_priors(clusters, parameters, totals[n:], float(weights[n]) * has_gradient, gradient)
    for i in range(len(totals)):
        totals[i] = totals[i] if totals[i] < np.inf else -np.inf
    if has_gradient:
        by_noise = scoring.by_noise
        messages.carry_back(
            own, clusters, passes, curvatures, noise, pulls, weights[:n], by_noise, gradient
        )


@subroutine
def run(scoring: Scoring, task: int, parameters: Floats, noise: Floats, refits: bool) -> None:
    """Find the noise of the passes' effects, or the effects of this noise, and maybe much more.

    Their places are those of the messages. If it ``refits``, they follow the terms under the
    present labels and parameters: by a new Laplace fit, or for latent rows by new messages.
    """
    passes, fit, own, clusters = scoring.passes, scoring.fit, scoring.messages, scoring.clusters
    for j, place in enumerate(scoring.places):
        passes.parameters[j] = parameters[place]
    given = passes.effects.copy() if task == FIND_NOISE else passes.effects
    is_fitted, slopes, curvatures = refits and fit.rounds > 0, own.slopes, own.curvatures
    if is_fitted:
        laplace.refit(passes, fit)
    else:
        if len(clusters.unit):
            unpack(clusters, parameters)
        if refits:
            transpose(own.anchors, passes.effects)
            slopes, curvatures = messages.expand(own, passes, len(clusters.unit))
        messages.condition(own, slopes, curvatures, clusters, passes.labels)

    modes, roots = (fit.modes, fit.roots) if is_fitted else (own.modes, own.roots)
    if task == DIFFERENTIATE:
        scoring.gradient.fill(0.0)
    if task == FIND_NOISE:
        laplace.find_noise(modes, roots, given, noise)
    elif task == PLACE:
        laplace.place(modes, roots, noise, passes.effects)
    elif not is_fitted:
        _by_messages(scoring, curvatures, parameters, noise, task == DIFFERENTIATE)
    else:
        laplace.score_at(passes, fit, noise)
        if task == DIFFERENTIATE:
            _average_gradient(scoring)
