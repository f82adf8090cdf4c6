"""Kernels that score all units, each with its own variables u placed about their Laplace fit.

Given its component and the parameters, a unit's terms l(u) have a mode m and there an inverse
curvature LL'. Write u = m + L e, and call e the unit's *noise*. Its *score* is

    l(m + L e) + log |L| - log N(e; 0, I).

In terms of the noise, the posterior is that of a mixture with these scores, times a standard
normal. So a move that holds the noise fixed is exact, however poor the fit; and where l is
quadratic, the score is the log integral over u, whatever the noise. The fit starts from fixed
anchors and takes a fixed number of rounds, so it depends on nothing else.
"""

import math
from typing import Any

import numpy as np

from pymc_sparsemix.numerics.jit import helper, kernel, leaf
from pymc_sparsemix.numerics.linalg import (
    Flags,
    Floats,
    Integers,
    copy,
    inverse_root,
    is_positive_definite,
)
from pymc_sparsemix.numerics.structs import Struct

STEP = 1e-3  # for differences of gradients, in `Fit.scales`
OPEN = -1  # in place of an allocation, for a unit that is tried in several components

_LOG_2PI = math.log(2 * math.pi)


class Passes(Struct):
    """The compiled terms, with room for one pass through them."""

    values: Any  # a C function of `floats`, `integers` and `out`; see `Terms.values`
    gradients: Any  # another, which also gives the `slopes`
    floats: Floats
    integers: Integers
    out: Floats
    failed: Flags  # (1,)
    owners: Integers  # (entries,)
    totals: Floats  # (N + K + 1,), the entries added up by their owners
    parameters: Floats  # (P,), a view of the floats
    effects: Floats  # (N, q), another
    slopes: Floats  # (P,), the gradient by the parameters; a view of `out`
    effect_slopes: Floats  # (N, q), another


class Fit(Struct):
    """The Laplace fit of each unit's own variables."""

    rounds: int  # of Newton's method; with none, the effects stay as they are in `Passes`
    anchors: Floats  # (N, q), where it starts
    scales: Floats  # (q,), typical conditional deviations
    modes: Floats  # (N, q)
    roots: Floats  # (N, q, q), L
    log_volumes: Floats  # (N,), log |L|
    noise: Floats  # (N, q)


@helper
def _evaluate(passes: Passes, by_parameters: bool) -> None:
    """Make one pass. An undefined density counts as zero."""
    out, owners, totals = passes.out, passes.owners, passes.totals
    if not passes.failed[0]:
        out[0] = 0.0
        function = passes.gradients if by_parameters else passes.values
        function(passes.floats.ctypes, passes.integers.ctypes, out.ctypes)
        passes.failed[0] = out[0] != 1.0
    totals.fill(0.0)
    for entry in range(len(owners)):
        totals[np.uint64(owners[entry])] += out[entry + 1]
    for i in range(len(totals)):
        totals[i] = totals[i] if totals[i] < np.inf else -np.inf


@leaf
def _newton_steps(
    roots: Floats, slopes: Floats, scales: Floats, work: Floats, log_volumes: Floats, steps: Floats
) -> None:
    """Turn each curvature into the root of its inverse, and find the step to the mode.

    Where a unit's terms are not concave, only the sizes of the curvatures along the axes are kept.
    """
    n, q = slopes.shape
    for i in range(n):
        root = roots[i]
        if not is_positive_definite(root, work):
            for a in range(q):
                size = abs(root[a, a])
                root[a, :a] = 0.0
                root[a, a] = (size if size < np.inf else 0.0) + 0.1 / scales[a] ** 2
        log_volumes[i] = -inverse_root(root, root) / 2
        steps[i] = 0.0
        for b in range(q):
            white = 0.0
            for a in range(b, q):
                white += root[a, b] * slopes[i, a]
            for a in range(b, q):
                steps[i, a] += root[a, b] * white if abs(white) < np.inf else 0.0


@helper
def _fit(passes: Passes, fit: Fit) -> None:
    """Find the modes and roots. A step that loses density is shortened for the next round."""
    effects, totals, new_slopes = passes.effects, passes.totals, passes.effect_slopes
    modes, roots, scales, (n, q) = fit.modes, fit.roots, fit.scales, effects.shape
    copy(fit.anchors, modes)
    copy(modes, effects)
    _evaluate(passes, False)
    heights, slopes = totals.copy(), new_slopes.copy()
    steps, shares, work = np.empty((n, q)), np.empty(n), np.empty((q, q))
    shares.fill(1.0)
    for turn in range(fit.rounds):
        for b in range(q):
            for i in range(n):
                for a in range(q):
                    effects[i, a] = modes[i, a] + (a == b) * STEP * scales[b]
            _evaluate(passes, False)
            for i in range(n):
                for a in range(b, q):
                    roots[i, a, b] = (slopes[i, a] - new_slopes[i, a]) / (STEP * scales[b])
        _newton_steps(roots, slopes, scales, work, fit.log_volumes, steps)
        for i in range(n):
            for a in range(q):
                effects[i, a] = modes[i, a] + shares[i] * steps[i, a]
        if turn == fit.rounds - 1:
            break
        _evaluate(passes, False)
        for i in range(n):
            if totals[i] >= heights[i]:
                heights[i], shares[i] = totals[i], min(1.0, 2 * shares[i])
                for a in range(q):
                    modes[i, a], slopes[i, a] = effects[i, a], new_slopes[i, a]
            else:
                shares[i] /= 4
    copy(effects, modes)


@helper
def _score_at(passes: Passes, fit: Fit, noise: Floats) -> None:
    """Place the effects at this noise, and leave the scores in the totals."""
    effects, totals, modes, roots = passes.effects, passes.totals, fit.modes, fit.roots
    (n, q), log_volumes = effects.shape, fit.log_volumes
    for i in range(n):
        for a in range(q):
            effects[i, a] = modes[i, a]
            for b in range(a + 1):
                effects[i, a] += roots[i, a, b] * noise[i, b]
    _evaluate(passes, False)
    for i in range(n):
        totals[i] += log_volumes[i]
        for a in range(q):
            totals[i] += (noise[i, a] ** 2 + _LOG_2PI) / 2


@kernel
def score(
    passes: Passes, fit: Fit, allocations: Integers, components: Integers, settings: Floats
) -> Floats:
    """Give the totals (M, N + K + 1) for M pairs of a component and a vector of parameters.

    The units that are `OPEN` take that component.
    """
    result, labels = np.empty((len(components), len(passes.totals))), passes.integers
    for m, k in enumerate(components):
        for i in range(len(allocations)):
            labels[i] = k if allocations[i] == OPEN else allocations[i]
        copy(settings[m], passes.parameters)
        if fit.rounds:
            _fit(passes, fit)
            _score_at(passes, fit, fit.noise)
        else:
            _evaluate(passes, False)
        copy(passes.totals, result[m])
    return result


@kernel
def score_noises(passes: Passes, fit: Fit, noises: Floats) -> Floats:
    """Give the totals under the last fit, at each of M noises (M, N, q)."""
    result = np.empty((len(noises), len(passes.totals)))
    for m in range(len(noises)):
        _score_at(passes, fit, noises[m])
        copy(passes.totals, result[m])
    return result


@kernel
def differentiate(passes: Passes, by_parameters: bool) -> None:
    """Make one pass with the gradient by the effects, as they are, and maybe by the parameters."""
    _evaluate(passes, by_parameters)


@kernel
def mean_gradient(passes: Passes, fit: Fit) -> Floats:
    """Average the gradient by the parameters over the last fit, at 2q points about each mode.

    By Fisher's identity, that is the gradient with the effects integrated out: exactly where the
    terms are quadratic in them, and else well enough for a proposal.
    """
    effects, slopes, modes, roots = passes.effects, passes.slopes, fit.modes, fit.roots
    (n, q), result = effects.shape, np.empty(len(slopes))
    result.fill(0.0)
    for point in range(2 * q):
        reach = math.sqrt(q) if point % 2 else -math.sqrt(q)
        for i in range(n):
            for a in range(q):
                effects[i, a] = modes[i, a] + reach * roots[i, a, point // 2]
        _evaluate(passes, True)
        for j in range(len(slopes)):
            result[j] += slopes[j] / (2 * q)
    return result
