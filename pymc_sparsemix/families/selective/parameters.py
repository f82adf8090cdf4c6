"""Draw the normal-inverse-Wishart parameters, score the rows, and exchange both with PyMC.

Line j of a whitener is the regression of feature j on the earlier ones, and the lines are
independent. The components' lines count in the selected slots, and the overall lines in the others.
Those that do not count follow their prior.
"""

import math

import numpy as np
from numpy.random import Generator

from pymc_sparsemix.families.selective.evidence import (
    add_scatter,
    overall_moments,
    overall_scale,
    prior_scale,
)
from pymc_sparsemix.families.selective.state import Columns, Components, Packed, Prior, Selection
from pymc_sparsemix.numerics.jit import helper, kernel, leaf
from pymc_sparsemix.numerics.linalg import (
    Floats,
    add_square,
    cholesky,
    copy,
    solve_by_root,
    solve_by_transposed_root,
)
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.sampler.partition import Scores


@helper
def _draw_lines(
    rng: Generator, scale: Floats, degrees: float, first: int, whitener: Floats
) -> None:
    """Draw the lines from ``first`` to the size of ``scale``, by Bartlett's decomposition."""
    root = np.empty(scale.shape)
    cholesky(scale, root, len(scale))
    for j in range(first, len(scale)):
        line = whitener[j]
        for a in range(j):
            line[a] = rng.standard_normal()
        line[j] = math.sqrt(2 * rng.standard_gamma((degrees + j) / 2))
        solve_by_transposed_root(root, line[: j + 1])


@leaf
def _draw_shift(rng: Generator, line: Floats, sums: Floats, j: int, strength: float) -> float:
    """Draw the intercept of line j, given the count and the sums of the rows that it describes."""
    center, weight = 0.0, strength + sums[0]
    for a in range(j + 1):
        center += line[a] * sums[1 + a] / weight
    return center + rng.standard_normal() / math.sqrt(weight)


@kernel
def draw_components(
    random: Random, prior: Prior, selection: Selection, components: Components
) -> None:
    """Draw each component's covariance, or the one that they share, and then their means."""
    rng, whiteners, shifts = random.rng, components.whiteners, components.shifts
    (K, m), size, moments = shifts.shape, selection.size[0], selection.moments
    of_slots, no_rows = prior_scale(prior, selection.order, m, size), np.zeros(1 + m)
    for k in range(K):
        if k and selection.are_equal[0]:
            copy(whiteners[0], whiteners[k])
        else:
            scale, n = prior_scale(prior, selection.order, size, size), 0.0
            for group in moments if selection.are_equal[0] else moments[k : k + 1]:
                add_scatter(group, prior.strength, scale)
                n += group[0, 0]
            _draw_lines(rng, scale, prior.degrees + n, 0, whiteners[k])
            _draw_lines(rng, of_slots, prior.degrees, size, whiteners[k])
        for j in range(m):
            sums = moments[k, 0] if j < size else no_rows
            shifts[k, j] = _draw_shift(rng, whiteners[k, j], sums, j, prior.strength)


@helper
def _inverse(lower: Floats) -> Floats:
    result = np.zeros(lower.shape)
    for i in range(len(lower)):
        result[i, i] = 1.0
        solve_by_transposed_root(lower, result[i, : i + 1])
    return result


@helper
def _to_moments(whitener: Floats, shift: Floats, mean: Floats, covariance: Floats) -> None:
    copy(shift, mean)
    solve_by_root(whitener, mean)
    covariance.fill(0.0)
    add_square(_inverse(whitener), 1.0, covariance)


@kernel
def draw_overall(
    random: Random, columns: Columns, prior: Prior, selection: Selection, packed: Packed
) -> None:
    """Draw the normal that gives the other features their regression on the selected ones."""
    rng, order, size, r = random.rng, selection.order, selection.size[0], len(packed.selected)
    scale, moments = overall_scale(prior, order, r), overall_moments(columns, order, r)
    add_scatter(moments, prior.strength, scale)
    whitener, shift, no_rows = np.zeros((r, r)), np.empty(r), np.zeros(1 + r)
    _draw_lines(rng, overall_scale(prior, order, size), prior.degrees, 0, whitener)
    _draw_lines(rng, scale, prior.degrees + moments[0, 0], size, whitener)
    for j in range(r):
        sums = no_rows if j < size else moments[0]
        shift[j] = _draw_shift(rng, whitener[j], sums, j, prior.strength)
    mean, covariance, out = np.empty(r), np.empty((r, r)), packed.overall_covariance
    _to_moments(whitener, shift, mean, covariance)
    for a in range(r):
        packed.overall_mean[order[1 + a] - 1] = mean[a]
        for b in range(r):
            out[order[1 + a] - 1, order[1 + b] - 1] = covariance[a, b]


@kernel
def add_scores(
    columns: Columns, selection: Selection, components: Components, scores: Scores
) -> None:
    """Add the log density of the selected features. The others say the same of all components."""
    values, order, white = columns.values, selection.order, np.empty(columns.values.shape[1])
    for place in range(scores.n_live[0]):
        k, table = scores.live[place], scores.table[place]
        for j in range(selection.size[0]):
            line = components.whiteners[k, j]
            white.fill(-components.shifts[k, j])
            for a in range(j + 1):
                factor, feature = line[a], values[order[1 + a]]
                for i in range(len(white)):
                    white[i] += factor * feature[i]
            peak = math.log(line[j])
            for i in range(len(white)):
                table[i] += peak - white[i] * white[i] / 2


@kernel
def pack(selection: Selection, components: Components, packed: Packed) -> None:
    """Write the selection and the components as PyMC holds them."""
    for slot in range(1, len(selection.order)):
        packed.selected[selection.order[slot] - 1] = slot <= selection.size[0]
    for k, whitener in enumerate(components.whiteners):
        _to_moments(whitener, components.shifts[k], packed.own_means[k], packed.own_covariances[k])


@kernel
def unpack(selection: Selection, components: Components, packed: Packed) -> None:
    """Undo `pack`."""
    slot = 1
    for wanted in range(1, -1, -1):
        for j, is_selected in enumerate(packed.selected):
            if is_selected == wanted:
                selection.order[slot], slot = 1 + j, slot + 1
        if wanted:
            selection.size[0] = slot - 1
    root = np.empty(packed.own_covariances.shape[1:])
    for k, covariance in enumerate(packed.own_covariances):
        cholesky(covariance, root, len(root))
        copy(_inverse(root), components.whiteners[k])
        copy(packed.own_means[k], components.shifts[k])
        solve_by_root(root, components.shifts[k])
