"""Score all units, each with its own variables u placed about their Laplace fit.

Given its component and the parameters, a unit's terms l(u) have a mode m and there an inverse
curvature LL'. Write u = m + L e, and call e the unit's *noise*. Its *score* is

    l(m + L e) + log |L| - log N(e; 0, I).

In terms of the noise, the posterior is that of a mixture with these scores, times a standard
normal. So a move that holds the noise fixed is exact, however poor the fit; and where l is
quadratic, the score is the log integral over u, whatever the noise. The fit starts from fixed
anchors and takes a fixed number of rounds, so it depends on nothing else.
"""

import math

import numpy as np

from pymc_sparsemix.coupling.passes import Passes, differentiate, evaluate
from pymc_sparsemix.numerics.batches import (
    add,
    add_integrals,
    backward,
    find_roots,
    forward,
    transpose,
    undo_backward,
)
from pymc_sparsemix.numerics.jit import helper, kernel, leaf
from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers, are_equal, copy
from pymc_sparsemix.numerics.special import LOG_ROOT_2PI
from pymc_sparsemix.numerics.structs import Struct, room

_STEP = 1e-3  # for differences of gradients, in `Fit.scales`; for quadratic terms it is 1
_FAR = 1000.0  # deviations from the anchors, beyond which rounding would blur the closed form


class Fit(Struct):
    """The Laplace fit of each unit's own variables. Unset ``is_known`` if the terms change.

    Its owner sets the ``anchors`` near the effects, and the ``scales`` to their rough deviations.
    """

    rounds: int  # of Newton's method; with none, the effects stay as they are in `Passes`
    is_quadratic: bool
    widens: bool  # whether it ends with `_widen`
    anchors: Floats = room("q", "N")  # where it starts
    scales: Floats = room("q", fill=1)  # typical conditional deviations
    is_known: Flags = room(1)  # whether the rest is the fit for these `labels` and `parameters`
    labels: Integers = room("N")
    parameters: Floats = room("P")
    modes: Floats = room("q", "N")
    roots: Floats = room("q", "q", "N")  # of the curvatures; see `batches`
    is_closed: Flags = room(1)  # whether the `integrals` hold, so that the noise does not matter
    integrals: Floats = room("totals")


@helper
def _find_curvatures(passes: Passes, fit: Fit, slopes: Floats) -> Floats:
    """Take differences of gradients about the modes, where they are ``slopes``."""
    effects, new_slopes = passes.effects, passes.effect_slopes
    modes, (q, n) = fit.modes, slopes.shape
    curvatures = np.empty((q, q, n))
    for b in range(q):
        step = fit.scales[b] * (1.0 if fit.is_quadratic else _STEP)
        for a in range(q):
            for i in range(n):
                effects[i, a] = modes[a, i] + (a == b) * step
        differentiate(passes)
        for a in range(b, q):
            for i in range(n):
                curvatures[a, b, i] = (slopes[a, i] - new_slopes[i, a]) * (1 / step)
    return curvatures


@leaf
def _keep_sizes(curvatures: Floats, is_concave: Flags, scales: Floats) -> bool:
    """Keep only the sizes along the axes where terms are not concave. Tell if there were any."""
    is_changed = False
    for i in range(len(is_concave)):
        if not is_concave[i]:
            is_changed = True
            for a in range(len(scales)):
                size = abs(curvatures[a, a, i])
                for b in range(a):
                    curvatures[a, b, i] = 0.0
                curvatures[a, a, i] = (size if size < np.inf else 0.0) + 0.1 / scales[a] ** 2
    return is_changed


@helper
def _newton_steps(passes: Passes, fit: Fit, heights: Floats, slopes: Floats) -> Floats:
    """Find the roots and the steps to the modes; for quadratic terms, the integrals too."""
    curvatures, roots, steps = _find_curvatures(passes, fit, slopes), fit.roots, slopes.copy()
    (q, n), is_closed = steps.shape, fit.is_quadratic
    if _keep_sizes(curvatures, find_roots(curvatures, roots), fit.scales):
        find_roots(curvatures, roots)
        is_closed = False
    forward(roots, steps)
    for a in range(q):
        for i in range(n):
            is_closed &= abs(steps[a, i]) < _FAR
            steps[a, i] = steps[a, i] if abs(steps[a, i]) < np.inf else 0.0
    fit.is_closed[0] = is_closed
    if is_closed:
        copy(heights, fit.integrals)
        add_volumes(roots, steps, fit.integrals)
    backward(roots, steps)
    return steps


@helper
def add_volumes(roots: Floats, white: Floats, totals: Floats) -> None:
    """Add log |L| - log N(white; 0, I) to each unit's total."""
    q, n = white.shape
    add_integrals(roots, white, totals[:n])
    for i in range(n):
        totals[i] += q * LOG_ROOT_2PI


@helper
def _fit(passes: Passes, fit: Fit) -> None:
    """Find the modes and roots. A step that loses density is shortened for the next round."""
    effects, totals, new_slopes = passes.effects, passes.totals, passes.effect_slopes
    modes, (n, q) = fit.modes, effects.shape
    copy(fit.anchors, modes)
    transpose(modes, effects)
    passes.weights.fill(1.0)
    evaluate(passes, True)
    heights, slopes, shares = totals.copy(), np.empty((q, n)), np.empty(n)
    transpose(new_slopes, slopes)
    shares.fill(1.0)
    for turn in range(fit.rounds):
        trials = _newton_steps(passes, fit, heights, slopes)
        for a in range(q):
            for i in range(n):
                trials[a, i] = modes[a, i] + shares[i] * trials[a, i]
        is_last = turn == fit.rounds - 1
        if is_last and fit.is_quadratic:
            copy(trials, modes)
            break
        transpose(trials, effects)
        evaluate(passes, not is_last)
        for i in range(n):
            if totals[i] >= heights[i]:
                heights[i], shares[i] = totals[i], min(1.0, 2 * shares[i])
                for a in range(q):
                    modes[a, i], slopes[a, i] = trials[a, i], new_slopes[i, a]
            else:
                shares[i] /= 4


@helper
def _widen(passes: Passes, fit: Fit) -> None:
    """Make one more step, by the slopes and curvatures across the fit's width.

    That approaches the variational fit, at which the mean score is stationary in m and L. Only then
    is its gradient by the parameters that of the terms alone, averaged over the fit.
    """
    effects, found, modes, roots = passes.effects, passes.effect_slopes, fit.modes, fit.roots
    (q, n), steps = modes.shape, np.zeros(modes.shape)
    curvatures = np.zeros((q, q, n))
    for point in range(2 * q):
        b, reach = point // 2, math.sqrt(q) if point % 2 else -math.sqrt(q)
        transpose(modes, effects)
        for i in range(n):
            effects[i, b] += reach * roots[b, b, i]
        differentiate(passes)
        for a in range(q):
            for i in range(n):
                steps[a, i] += found[i, a] / (2 * q)
                curvatures[a, b, i] -= found[i, a] / (2 * reach * roots[b, b, i])
    if _keep_sizes(curvatures, find_roots(curvatures, roots), fit.scales):
        find_roots(curvatures, roots)
    forward(roots, steps)
    for a in range(q):
        for i in range(n):
            steps[a, i] = min(max(steps[a, i], -3.0), 3.0) if abs(steps[a, i]) < np.inf else 0.0
    backward(roots, steps)
    add(steps, 1.0, modes)


@helper
def place(modes: Floats, roots: Floats, noise: Floats, effects: Floats) -> None:
    """Find the effects (N, q) that have this noise."""
    gaps = noise.copy()
    backward(roots, gaps)
    for a in range(len(gaps)):
        for i in range(len(effects)):
            effects[i, a] = modes[a, i] + gaps[a, i]


@helper
def find_noise(modes: Floats, roots: Floats, effects: Floats, noise: Floats) -> None:
    """Undo `place`."""
    for a in range(len(noise)):
        for i in range(len(effects)):
            noise[a, i] = effects[i, a] - modes[a, i]
    undo_backward(roots, noise)


@kernel
def refit(passes: Passes, fit: Fit) -> None:
    """Make the fit for the passes' labels and parameters, unless it is known."""
    is_same = are_equal(passes.parameters, fit.parameters) and are_equal(passes.labels, fit.labels)
    if fit.rounds and not (fit.is_known[0] and is_same):
        _fit(passes, fit)
        if fit.widens:
            _widen(passes, fit)
        copy(passes.labels, fit.labels)
        copy(passes.parameters, fit.parameters)
        fit.is_known[0] = True


@kernel
def score_at(passes: Passes, fit: Fit, noise: Floats) -> Floats:
    """Give the totals at this noise, under the last fit. The next pass overwrites them."""
    if not fit.rounds:
        evaluate(passes, False)
    elif fit.is_closed[0]:
        copy(fit.integrals, passes.totals)
    else:
        place(fit.modes, fit.roots, noise, passes.effects)
        evaluate(passes, False)
        add_volumes(fit.roots, noise, passes.totals)
    return passes.totals
