"""Whether the rows contradict the shape of their components.

Nothing else tells the pieces of a skewed group from real groups that overlap. If the model is
right, the rows of each component in a posterior draw are a sample of its law, so the usual tests
hold for them. Those are Mardia's, of skewness and of kurtosis. Against a few skewed features they
have little power. But the pieces of such a feature all lean one way, and `pieces` is asked too.
"""

from collections.abc import Iterator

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
_LEVEL, _MOST_DRAWS = 0.01, 8
_PLAIN_FIT, _PLAIN_MISFIT = 0.5, 1e-10  # at which no further draw is needed
_FEWEST_ROWS = 20  # of one component, beyond its features
_AT_ONCE = 6  # features, whose third moments are all tested


def components_misfit(trace: MixtureTrace) -> bool:
    """Judge the continuous columns."""
    return "continuous" in trace.profile.kinds and (_moments_misfit(trace) or _has_pieces(trace))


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
            own = rows[members]
            own = own[:, _has_a_shape(own, trace.profile.steps[density.places])]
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


def _has_a_shape(rows: Array, steps: Array) -> Flags:
    """Flag the features in which the rows have more than a few recorded values."""
    return np.asarray(rows.std(axis=0) > 2 * steps)


def _moments_misfit(trace: MixtureTrace) -> bool:
    """Decide by the geometric mean of a few draws' p-values, for Mardia's tests or for a lean."""
    draws = spaced(trace.size, _MOST_DRAWS)
    rng, logs = stream_for("misfit"), []
    for draw, allocations in zip(draws, trace.partitions(draws), strict=True):
        samples: list[Array] = []
        leans: list[float] = []
        for density in (each for each in trace.densities if each.kind == "continuous"):
            rows = trace.residuals(draw)[:, density.columns]
            if np.isnan(rows).any():
                rows = density.impute(rows, allocations, trace.parameters(draw), rng)
            large = np.flatnonzero(np.bincount(allocations) >= _FEWEST_ROWS + density.r)
            groups = [rows[allocations == component] for component in large]
            steps = trace.profile.steps[density.places]
            samples += _samples_of(density, groups, steps)
            leans += [] if density.has_heavy_tails else leans_of(groups, steps)
        # Like each of Mardia's tests, this one has half the level. The features share that.
        of_lean = 2 * len(leans) * scipy.stats.chi2.sf(np.square(leans), 1)
        of_mardia = log_p_value(samples) if samples else 0.0
        logs.append([of_mardia, np.log(of_lean.min(initial=1) + 1e-300)])
        least = np.mean(logs, axis=0).min()
        if not np.log(_PLAIN_MISFIT) < least < np.log(_PLAIN_FIT):
            break
    return bool(least < np.log(_LEVEL))


def leans_of(groups: list[Array], steps: Array) -> list[float]:
    """Add up the groups' skewness in each feature that has a shape, in standard errors."""
    cubes, sizes = np.zeros((2, len(steps)))
    for rows in groups:
        has_shape = _has_a_shape(rows, steps)
        gaps = rows[:, has_shape] - rows[:, has_shape].mean(axis=0)
        cubes[has_shape] += (gaps * gaps * gaps).sum(axis=0) / gaps.std(axis=0) ** 3
        sizes[has_shape] += len(rows)
    return list(cubes[sizes > 0] / np.sqrt(6 * sizes[sizes > 0]))


def _samples_of(density: Density, groups: list[Array], steps: Array) -> Iterator[Array]:
    """Yield each component's rows a few features at a time, as standard normals if they fit."""
    for rows in groups:
        white = whitened(rows[:, _has_a_shape(rows, steps)])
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
