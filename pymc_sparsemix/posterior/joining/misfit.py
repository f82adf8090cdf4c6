"""Whether the rows contradict the shape of their components.

Nothing else tells the pieces of a skewed group from real groups that overlap. If the model is
right, the rows of each component in a posterior draw are a sample of its law, so the usual tests
hold for them. Those are Mardia's, of skewness and of kurtosis. Against a few odd features they have
little power. But the pieces of such a feature are all skewed one way, or all flat, or all peaked,
which adds up over the components. And `pieces` is asked too.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from pymc_sparsemix.model.density import Density
from pymc_sparsemix.numerics.kmeans import group_means
from pymc_sparsemix.numerics.linalg import Flags
from pymc_sparsemix.numerics.variates import spaced
from pymc_sparsemix.posterior.joining import valleys
from pymc_sparsemix.posterior.joining.pieces import is_one_group, whitened
from pymc_sparsemix.posterior.joining.tree import THRESHOLD
from pymc_sparsemix.posterior.reading.trace import Array, Indices, MixtureTrace
from pymc_sparsemix.support.streams import stream_for

# Where components overlap, each draw divides the rows afresh, so the mean of several draws falls
# below the level by chance in far fewer tables than the level says.
_LEVEL, _STRICT_LEVEL, _MOST_DRAWS = 0.01, 1e-4, 8
_PLAIN_FIT, _PLAIN_MISFIT = 0.1, 1e-10  # at which no further draw is needed
_FEWEST_ROWS = 20  # of one component, beyond its features
_AT_ONCE = 6  # features, whose third moments are all tested


class Group(NamedTuple):
    """Rows less their mean, in the ``features`` in which they have more than a few values."""

    gaps: Array
    features: Flags


def group_of(rows: Array, steps: Array) -> Group:
    """Take rows whose features are rounded to these steps."""
    gaps = np.asfortranarray(rows)  # Sums down the columns are much quicker so.
    gaps = gaps - gaps.mean(axis=0)
    features = gaps.std(axis=0) > 2 * steps
    return Group(gaps[:, features], features)


def components_misfit(trace: MixtureTrace) -> bool:
    """Judge the continuous columns."""
    return "continuous" in trace.profile.kinds and (_moments_misfit(trace) or _has_pieces(trace))


def shape_misfits(trace: MixtureTrace) -> bool:
    """Ask for more: a misfit that normal groups do not leave if some lack a component of their own.

    Those make one component or another uneven, but give no feature the same shape in all.
    """
    if "continuous" not in trace.profile.kinds:
        return False
    logs = [of_features for _, of_features in _log_p_values(trace)]
    return bool(np.mean(logs) < np.log(_STRICT_LEVEL)) or _has_pieces(trace)


def _has_pieces(trace: MixtureTrace) -> bool:
    """Decide by the majority of three draws."""
    density, *others = trace.densities
    # Components that differ in categories, counts or covariates are no pieces, whatever their sum.
    if others or trace.mixing.varies or density.has_heavy_tails:
        return False
    draws = np.flatnonzero(trace.n_filled == trace.commonest)
    first, last = (_shows_pieces(trace, density, draw) for draw in draws[[0, -1]])
    return first if first == last else _shows_pieces(trace, density, draws[len(draws) // 3])


def _shows_pieces(trace: MixtureTrace, density: Density, draw: int) -> bool:
    """Try each union of components on the way to the hills of one draw."""
    tree = valleys.grow_tree(trace, draw)
    if tree.count(THRESHOLD) == len(tree.components):
        return False
    (allocations,) = trace.partitions(np.array([draw]))
    rows = trace.residuals(draw)[:, density.columns]
    is_used = ~np.isnan(rows).any(axis=1) & (np.bincount(allocations) >= _FEWEST_ROWS)[allocations]
    groups = np.arange(len(tree.components))
    for first, second in tree.joins[tree.heights < THRESHOLD]:
        groups[groups == second] = first
        members = is_used & np.isin(allocations, tree.components[groups == first])
        if len(np.unique(allocations[members])) > 1:
            own = group_of(rows[members], trace.profile.steps[density.places]).gaps
            pieces, r = allocations[members], own.shape[1]
            if r > 1 and is_one_group(_line_through(own, pieces), pieces, priced=False):
                return True
            if 0 < r <= _AT_ONCE and is_one_group(own, pieces, priced=r == 1):
                return True
    return False


def _line_through(rows: Array, pieces: Indices) -> Array:
    """Project the rows on the direction in which the pieces' means differ most."""
    white = whitened(rows)
    means = group_means(white, pieces, np.zeros((pieces.max() + 1, white.shape[1])))
    axes = np.linalg.svd(means * np.sqrt(np.bincount(pieces))[:, None], full_matrices=False)[2]
    return np.asarray(white @ axes[:1].T)


def _moments_misfit(trace: MixtureTrace) -> bool:
    """Decide by the geometric mean of a few draws' p-values, of either test."""
    logs = []
    for pair in _log_p_values(trace):
        logs.append(pair)
        least = np.mean(logs, axis=0).min()
        if not np.log(_PLAIN_MISFIT) < least < np.log(_PLAIN_FIT):
            break
    return bool(least < np.log(_LEVEL))


def _log_p_values(trace: MixtureTrace) -> Iterator[tuple[float, float]]:
    """Yield that of Mardia's tests and that of the single features', draw by draw.

    Student-t components have only the first, which then serves for both.
    """
    draws, rng = spaced(trace.size, _MOST_DRAWS), stream_for("misfit")
    for draw, allocations in zip(draws, trace.partitions(draws), strict=True):
        samples: list[Array] = []
        scores: list[float] = []
        for density in (each for each in trace.densities if each.kind == "continuous"):
            rows = trace.residuals(draw)[:, density.columns]
            if np.isnan(rows).any():
                rows = density.impute(rows, allocations, trace.parameters(draw), rng)
            large = np.flatnonzero(np.bincount(allocations) >= _FEWEST_ROWS + density.r)
            steps = trace.profile.steps[density.places]
            groups = [group_of(rows[allocations == component], steps) for component in large]
            samples += _samples_of(density, groups)
            scores += [] if density.has_heavy_tails else list(scores_of(groups, density.r).flat)
        # Like each of Mardia's tests, these have half the level, which they share.
        of_features = 2 * len(scores) * scipy.stats.chi2.sf(np.square(scores), 1)
        of_mardia = log_p_value(samples) if samples else 0.0
        yield of_mardia, np.log(min(1, *of_features) + 1e-300) if scores else of_mardia


def scores_of(groups: list[Group], r: int) -> Array:
    """Pool the groups' skewness and kurtosis (2, feature with a shape), as standard normals.

    Chance leaves the kurtosis itself skewed in moderate samples, but not its inverse square.
    """
    sums, sizes = np.zeros((2, r)), np.zeros(r)
    for gaps, features in groups:
        n, units = len(gaps), gaps / gaps.std(axis=0)
        cubes = units * units * units
        sums[:, features] += cubes.sum(axis=0), (cubes * units).sum(axis=0) * (n + 1) / (n - 1)
        sizes[features] += n
    (skewness, kurtosis), sizes = sums[:, sizes > 0] / sizes[sizes > 0], sizes[sizes > 0]
    return np.array([skewness / 6**0.5, 1.5 * (1 - (3 / kurtosis) ** 2) / 24**0.5]) * np.sqrt(sizes)


def _samples_of(density: Density, groups: list[Group]) -> Iterator[Array]:
    """Yield each component's rows a few features at a time, as standard normals if they fit."""
    for group in groups:
        white = whitened(group.gaps)
        for start in range(0, white.shape[1], _AT_ONCE):
            some = white[:, start : start + _AT_ONCE]
            yield _with_normal_tails(some) if density.has_heavy_tails else some


def _with_normal_tails(white: Array) -> Array:
    """Keep each row's direction and the rank of its distance, so that only skewness can show."""
    distances = np.linalg.norm(white, axis=1)
    ranks = (distances.argsort().argsort() + 0.5) / len(white)
    rows = white * (scipy.stats.chi.ppf(ranks, white.shape[1]) / (distances + 1e-300))[:, None]
    return whitened(rows)


def log_p_value(samples: list[Array]) -> float:
    """Pool the skewness of whitened samples, and their kurtosis, and take the plainer misfit."""
    skewness, freedom, kurtosis, variance = 0.0, 0, 0.0, 0.0
    for rows in samples:
        n, r = rows.shape
        thirds = [(rows.T * column) @ rows / n for column in rows.T]
        expected = r * (r + 2) * ((n + 1) * (r + 1) - 6) / ((n + 1) * (n + 3))
        freedom += (own := r * (r + 1) * (r + 2) // 6)
        skewness += own * np.square(thirds).sum() / expected
        fourth = np.mean(np.square(rows).sum(axis=1) ** 2) / (r * (r + 2))
        kurtosis += n * (fourth - (n - 1) / (n + 1)) * r * (r + 2)
        variance += 8 * r * (r + 2) * n
    of_skewness = scipy.stats.chi2.sf(skewness, freedom)
    of_kurtosis = scipy.stats.chi2.sf(kurtosis**2 / variance, 1)
    return float(np.log(2 * min(of_skewness, of_kurtosis) + 1e-300))
