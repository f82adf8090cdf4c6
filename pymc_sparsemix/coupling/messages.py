"""Place the units' effects by Gaussian *messages*, which warm-up learns and which then stay.

A message stands in for a unit's terms, with a slope and a curvature H at an anchor. A latent row's
terms lack its component N(μ, inv(Q)), which is multiplied in exactly. So the effects are about
normal with precision P = H + Q = L L' and a mode m. As in `laplace`, they are written as
m + inv(L') e with noise e, which is exact however poor the message. Here m and L are known
functions of μ and Q, so that the scores have a gradient at fixed noise.

Units run along the last axis, as in `batches`. A latent row is the first r of a unit's q effects.
"""

import math

import numpy as np

from pymc_sparsemix.coupling.latent.clusters import Clusters, add_gradient
from pymc_sparsemix.coupling.passes import Passes, differentiate
from pymc_sparsemix.numerics.batches import add, add_product, backward, find_roots, forward
from pymc_sparsemix.numerics.jit import helper, leaf
from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers, copy
from pymc_sparsemix.numerics.structs import Struct, room

_STEP = 1e-5  # conditional deviations, for differences of gradients
_TOLERANCE = 1e-4  # on a curvature's diagonal, so that their errors leave a singular one positive
LEARNED = "anchors", "slopes", "curvatures", "scales", "age"


class Messages(Struct):
    """The messages of N units, and what `condition` made of them last."""

    anchors: Floats = room("q", "N")
    slopes: Floats = room("q", "N")
    curvatures: Floats  # (q, q, N)
    scales: Floats = room("q", fill=1)  # typical conditional deviations
    age: Integers = room(1)  # how many sweeps of warm-up they have seen

    is_known: Flags = room(1)  # whether the rest holds; without latent rows it lasts
    centers: Floats = room("q", "N")  # the rows' μ, and the other effects' anchors
    precisions: Floats = room("r", "r", "N")  # the rows' Q
    roots: Floats = room("q", "q", "N")  # L
    white: Floats = room("q", "N")  # L'(m - centers)
    modes: Floats = room("q", "N")


def new_messages(q: int, r: int, n: int) -> Messages:
    """Make flat ones for latent rows, and standard normal ones for other effects."""
    return Messages(q=q, r=r, N=n, curvatures=np.diag(np.arange(q) >= r)[..., None] * np.ones(n))


@leaf
def _add_products(matrices: Floats, vectors: Floats, factor: float, out: Floats) -> None:
    for a in range(len(matrices)):
        for b in range(len(matrices)):
            add_product(matrices[a, b], vectors[b], factor, out[a])


@helper
def condition(
    messages: Messages, slopes: Floats, curvatures: Floats, clusters: Clusters, labels: Integers
) -> None:
    """Find each unit's m and L under its component, for these slopes and curvatures."""
    centers, precisions, white = messages.centers, messages.precisions, messages.white
    means = clusters.means
    own = clusters.precisions
    origin = clusters.origin
    factors = clusters.factors
    r, n = origin.shape
    if messages.is_known[0] and not r:
        return
    copy(messages.anchors, centers)
    sums = curvatures.copy()
    for a in range(r):
        for i in range(n):
            centers[a, i] = origin[a, i] + means[np.uint64(labels[i]), a]
        for b in range(r):
            for i in range(n):
                precisions[a, b, i] = factors[i] * own[np.uint64(labels[i]), a, b]
                sums[a, b, i] += precisions[a, b, i]
    find_roots(sums, messages.roots)

    gaps = centers.copy()
    add(messages.anchors, -1.0, gaps)
    copy(slopes, white)
    _add_products(curvatures, gaps, -1.0, white)
    forward(messages.roots, white)
    copy(white, messages.modes)
    backward(messages.roots, messages.modes)
    add(centers, 1.0, messages.modes)
    messages.is_known[0] = True


@helper
def add_components(messages: Messages, clusters: Clusters, passes: Passes) -> Floats:
    """Add each latent row's log density in its component to the totals, and give Q (y - μ)."""
    centers = messages.centers
    effects = passes.effects
    labels = passes.labels
    totals = passes.totals
    (r, n), heights = clusters.origin.shape, clusters.heights
    gaps, pulls = np.empty((r, n)), np.zeros((r, n))
    for a in range(r):
        for i in range(n):
            gaps[a, i] = effects[i, a] - centers[a, i]
    _add_products(messages.precisions, gaps, 1.0, pulls)
    for a in range(r):
        add_product(gaps[a], pulls[a], -0.5, totals[:n])
    for i in range(n if r else 0):
        totals[i] += heights[np.uint64(labels[i])]
    return pulls


@helper
def _by_precisions(messages: Messages, noise: Floats, white: Floats, weights: Floats) -> Floats:
    """Give minus the scores' gradient by each Q, apart from log |Q|, for ``white`` slopes b.

    It is inv(L') Z inv(L), where w is the messages' own ``white``, and for a ≥ c
    2 Z_ac = e_a b_c + b_a w_c + b_c w_a + weight ((w + e)_a (w + e)_c + δ_ac).
    """
    (q, n), own, roots = noise.shape, messages.white, messages.roots
    inner, outer = np.empty((q, q, n)), np.empty((q, q, n))
    for a in range(q):
        for c in range(a + 1):
            for i in range(n):
                square = (own[a, i] + noise[a, i]) * (own[c, i] + noise[c, i]) + (a == c)
                cross = (noise[a, i] + own[a, i]) * white[c, i] + white[a, i] * own[c, i]
                inner[a, c, i] = (cross + weights[i] * square) / 2
            copy(inner[a, c], inner[c, a])
    for a in range(q):
        backward(roots, inner[a])
        for c in range(q):
            copy(inner[a, c], outer[c, a])
    for a in range(q):
        backward(roots, outer[a])
    return outer


@helper
def carry_back(
    messages: Messages,
    clusters: Clusters,
    passes: Passes,
    curvatures: Floats,
    noise: Floats,
    pulls: Floats,
    weights: Floats,
    by_noise: Floats,
    gradient: Floats,
) -> None:
    """Turn the pass's slopes by the effects into those of the weighted scores."""
    q, n = noise.shape
    K, r = clusters.means.shape
    labels = passes.labels
    factors = clusters.factors
    slopes, effect_slopes = np.empty((q, n)), passes.effect_slopes
    for a in range(q):
        for i in range(n):
            slopes[a, i] = effect_slopes[i, a] if abs(effect_slopes[i, a]) < np.inf else 0.0
    white = slopes.copy()
    for a in range(r):
        add_product(weights, pulls[a], -1.0, white[a])
    forward(messages.roots, white)
    copy(white, by_noise)
    for a in range(q):
        add_product(weights, noise[a], 1.0, by_noise[a])
    if not r:
        return

    each = _by_precisions(messages, noise, white, weights)
    backward(messages.roots, white)
    _add_products(curvatures, white, -1.0, slopes)
    by_means, by_precisions, masses = np.zeros((K, r)), np.zeros((K, r, r)), np.zeros(K)
    for i in range(n):
        k = np.uint64(labels[i])
        masses[k] += weights[i]
        for a in range(r):
            by_means[k, a] += slopes[a, i]
            for b in range(a + 1):
                by_precisions[k, a, b] -= factors[i] * each[a, b, i]
    add_gradient(clusters, by_means, by_precisions, masses, gradient)


@helper
def expand(messages: Messages, passes: Passes, r: int) -> tuple[Floats, Floats]:
    """Give the terms' slopes and curvatures at the pass's effects.

    Where they are not concave, only the diagonal is kept. Effects without a component must get a
    positive one, and the squared slope stands in for any curvature that lies in kinks.
    """
    effects, found, (q, n) = passes.effects, passes.effect_slopes, messages.modes.shape
    slopes, changes, curvatures = np.empty((q, n)), np.empty((q, q, n)), np.empty((q, q, n))
    passes.weights.fill(1.0)
    differentiate(passes)
    at, first = effects.copy(), found.copy()
    for a in range(q):
        step = _STEP * messages.scales[a]
        for i in range(n):
            effects[i, a] += step
        differentiate(passes)
        for i in range(n):
            slopes[a, i] = first[i, a]
            for b in range(q):
                changes[a, b, i] = (first[i, b] - found[i, b]) / (step)
        copy(at, effects)
    for a in range(q):
        for b in range(q):
            for i in range(n):
                curvatures[a, b, i] = (changes[a, b, i] + changes[b, a, i]) / 2
        for i in range(n if a < r else 0):
            curvatures[a, a, i] += _TOLERANCE * abs(curvatures[a, a, i]) + 1e-300

    for i, is_concave in enumerate(find_roots(curvatures, changes)):
        for a in range(0 if is_concave else q):
            own = max(curvatures[a, a, i], 0.0)
            if a >= r:
                own = max(own, slopes[a, i] ** 2, messages.curvatures[a, a, i] / 10)
            for b in range(q):
                curvatures[a, b, i] = own if a == b else 0.0
    return slopes, curvatures


@helper
def learn(messages: Messages, passes: Passes, r: int, rate: float) -> None:
    """Move the log messages by this share towards the terms' expansion at the pass's effects."""
    for a in range(len(messages.scales)):
        logs = 0.0
        for deviation in messages.roots[a, a]:
            logs += math.log(deviation)
        messages.scales[a] = math.exp(logs / messages.roots.shape[2])
    new_slopes, new_curvatures = expand(messages, passes, r)
    anchors, slopes, curvatures = messages.anchors, messages.slopes, messages.curvatures
    effects, (q, n) = passes.effects, anchors.shape
    for i in range(n):
        size = 0.0
        for a in range(q):
            size += abs(new_slopes[a, i]) + abs(new_curvatures[a, a, i])
        if not size < np.inf:
            continue
        for a in range(q):
            slopes[a, i] += rate * (new_slopes[a, i] - slopes[a, i])
            for b in range(q):
                change = new_curvatures[a, b, i] - curvatures[a, b, i]
                slopes[a, i] += rate * (1 - rate) * change * (effects[i, b] - anchors[b, i])
                curvatures[a, b, i] += rate * change
        for a in range(q):
            anchors[a, i] += rate * (effects[i, a] - anchors[a, i])
    messages.is_known[0] = False
