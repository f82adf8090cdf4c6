"""Coarsening: when it acts, what it keeps apart, and that all answers agree."""

import re
from itertools import islice
from types import SimpleNamespace

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pymc_sparsemix as smx
from pymc_sparsemix import fitting
from pymc_sparsemix.posterior.joining.census import most_typical
from pymc_sparsemix.posterior.joining.coarsening import (
    Coarsening,
    _linked,
    anchors_of,
    rare_islands,
    subsamples_of,
)
from pymc_sparsemix.posterior.joining.misfit import (
    components_misfit,
    group_of,
    log_p_value,
    scores_of,
)
from pymc_sparsemix.posterior.joining.outline import Outline
from pymc_sparsemix.posterior.joining.pieces import _skewed, is_one_group
from pymc_sparsemix.posterior.reading.trace import MixtureTrace
from tests.helpers import ignoring_doubts, quick_fit

CLASSES = np.repeat([0, 1, 2], [1400, 700, 15])


def skewed_rows(seed=0):
    """Two skewed groups, and a rare one that a subsample hardly sees."""
    rng = np.random.default_rng(seed)
    rows = rng.gamma(3, size=(len(CLASSES), 2)) + 22 * (CLASSES[:, None] == [1, -1])
    rows[CLASSES == 2] = rng.normal([15, 24], 0.7, (15, 2))
    return rows


@pytest.fixture(scope="module")
def coarse():
    return quick_fit(skewed_rows())


@pytest.fixture(scope="module")
def pieces(coarse):
    return ignoring_doubts(smx.identify, coarse.trace, coarsen=False)


def test_skewed_groups_and_a_rare_one_come_back_whole(coarse, pieces):
    rows = skewed_rows()
    assert pieces.n_clusters > 6
    first_line = rf"3 clusters in 2,115 rows, joined from {pieces.n_clusters} components; 8 sub"
    assert re.match(first_line, repr(coarse))
    assert "%" not in repr(coarse).splitlines()[0]
    assert coarse.diagnostics["n_clusters_mcse"] > 0.08
    for labels in (coarse.labels, coarse.predict(rows), coarse.partition().labels):
        assert np.mean(labels != CLASSES) < 0.003
    assert (coarse.labels[CLASSES == 2] == 2).all()
    means = pd.DataFrame(rows).groupby(CLASSES).mean()
    np.testing.assert_allclose(coarse.profiles().T, means, atol=0.25)


def test_the_table_the_components_the_plot_and_a_reopened_trace_agree(coarse, pieces, tmp_path):
    sizes = coarse.membership.sum()
    np.testing.assert_allclose(coarse.summary()["weight", "mean"] * 2115, sizes, atol=5)
    assert sorted(coarse.components.sum()) == list(range(pieces.n_clusters))
    added = [pieces.membership.sum()[own].sum() for own in coarse.components]
    np.testing.assert_allclose(added, sizes, atol=40)  # In a few draws a component changes sides.
    ticks = [int(tick.get_text()) for tick in smx.plot_merging(coarse).get_xticklabels()]
    plt.close("all")
    for own in coarse.components:
        assert np.ptp([ticks.index(piece) for piece in own]) == len(own) - 1
    coarse.trace.to_netcdf(tmp_path / "trace.nc")
    reopened = smx.identify(az.from_netcdf(tmp_path / "trace.nc"))
    assert repr(reopened) == repr(coarse)
    assert reopened.components.equals(coarse.components)
    np.testing.assert_allclose(reopened.membership, coarse.membership)


def test_another_count_and_names_can_be_asked_for(coarse):
    assert ignoring_doubts(smx.identify, coarse.trace, n_clusters=4).labels.nunique() == 4
    named = coarse.renamed(["a", "b", "rare"])
    assert named.components["rare"] == coarse.components[2]
    assert repr(named).splitlines()[0] == repr(coarse).splitlines()[0]
    assert ignoring_doubts(coarse.merged).labels.equals(coarse.labels)


def test_merging_joins_whole_clusters_of_the_coarsened_result(coarse):
    named = coarse.renamed(["a", "b", "rare"])
    merged = ignoring_doubts(named.merged, 2)
    assert "joined from 3 coarsened clusters" in repr(merged)
    assert sorted(merged.components.sum()) == ["a", "b", "rare"]
    for cluster, own in merged.components.items():
        added = named.membership[own].sum(axis=1)
        np.testing.assert_allclose(merged.membership[cluster], added, atol=0.02)
    ticks = [tick.get_text() for tick in smx.plot_merging(merged).get_xticklabels()]
    plt.close("all")
    assert sorted(ticks) == ["a", "b", "rare"]
    assert ignoring_doubts(merged.merged, 3).labels.equals(named.labels)
    with pytest.raises(ValueError, match="coarsen=False"):
        coarse.merged(4)
    pieces = ignoring_doubts(smx.identify, coarse.trace, coarsen=False)
    assert ignoring_doubts(pieces.merged, 4).n_clusters == 4


@pytest.mark.thorough
def test_faint_normal_groups_stay_unless_a_size_is_given():
    rng, classes = np.random.default_rng(0), np.arange(6000) % 2
    rows = rng.normal(size=(6000, 2)) + [2.0, 0] * classes[:, None]
    assert "joined" not in repr(clusters := ignoring_doubts(quick_fit, rows))
    assert clusters.n_clusters == 2
    assert ignoring_doubts(quick_fit, rows, coarsen=100).n_clusters == 1


@pytest.mark.thorough
@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize(
    ("law", "n"), [(stats.gamma(8), 3000), (stats.t(4), 12_000)], ids=["skewed", "heavy"]
)
def test_in_one_column_the_pieces_of_a_group_are_joined_too(law, n, seed):
    """In 3,000 rows, two normals mostly fit a t group as well as any law does."""
    classes = np.arange(n) % 2
    clusters = quick_fit(law.rvs(n, random_state=seed) + 40 * classes)
    assert "joined" in repr(clusters)
    assert smx.misclassification_rate(classes, clusters.labels) < 0.005


@pytest.mark.thorough
def test_so_are_those_of_one_skewed_column_among_many():
    rng = np.random.default_rng(6)
    classes = (rng.random(2000) < 0.15).astype(int)
    rows = np.c_[rng.normal(size=(2000, 9)), rng.gamma(3, size=2000)]
    rows[:, 0] += 4.5 * classes
    assert smx.misclassification_rate(classes, ignoring_doubts(quick_fit, rows).labels) < 0.03


@pytest.mark.thorough
def test_and_those_of_a_flat_one_even_if_the_subsamples_see_nothing():
    """Each flat hill shows a valley by chance in about one table of ten, as one does here."""
    rng, classes = np.random.default_rng(0), np.arange(3000) % 2
    rows = np.c_[rng.normal(size=(3000, 14)), rng.random(3000)]
    rows[:, 0] += 3.6 * classes
    rows[:, :14] @= np.eye(14) + rng.normal(0, 0.6, (14, 14))
    clusters = ignoring_doubts(quick_fit, rows)
    assert subsamples_of(MixtureTrace(clusters.trace, "y")).are_blind
    assert "joined" in repr(clusters)
    assert pd.crosstab(classes, clusters.labels).max().sum() > 0.95 * 3000


@pytest.mark.thorough
def test_faint_normal_groups_stay_though_some_of_them_share_a_component():
    rng, classes = np.random.default_rng(0), np.arange(10_000) % 8
    roots = np.eye(12) + rng.normal(0, 0.1, (8, 12, 12))
    rows = np.einsum("nij,nj->ni", roots[classes], rng.normal(size=(10_000, 12)))
    rows += rng.normal(0, 0.4, (8, 12))[classes]
    clusters = ignoring_doubts(quick_fit, rows)
    assert components_misfit(MixtureTrace(clusters.trace, "y"))
    assert clusters.n_clusters > 1
    assert "joined" not in repr(clusters)
    assert "Raise `K`" in " ".join(ignoring_doubts(quick_fit, rows, K=2).warnings)


@pytest.mark.thorough
def test_two_small_groups_that_subsamples_join_stay_apart_beside_large_ones():
    rng, classes = np.random.default_rng(0), np.repeat(range(4), [2270, 2270, 230, 230])
    rows = np.c_[rng.gamma(4, 0.5, (5000, 2)), rng.normal(size=(5000, 4))]
    rows[:, 2:4] += np.array([[0, 0], [16, 0], [0, 16], [4.5, 16]])[classes]
    clusters = ignoring_doubts(quick_fit, rows)
    assert clusters.n_clusters == 4
    assert smx.misclassification_rate(classes, clusters.labels) < 0.01


@pytest.mark.thorough
@pytest.mark.parametrize("covariates", [None, [*"def"]])
def test_normal_classes_that_other_columns_show_are_not_taken_for_pieces(covariates):
    rng, classes = np.random.default_rng(0), np.arange(1500) % 2
    table = pd.DataFrame(rng.normal(size=(1500, 3)) * (1 + classes[:, None]), columns=[*"abc"])
    for name in "def":
        table[name] = rng.random(1500) < 0.2 + 0.6 * classes
    clusters = ignoring_doubts(quick_fit, table, covariates=covariates, coarsen=False)
    assert clusters.n_clusters == 2
    assert not components_misfit(MixtureTrace(clusters.trace, "y"))


def test_the_law_of_one_group_is_fitted_as_by_scipy():
    rows = stats.zscore(stats.norminvgauss(2, 1.2).rvs(1000, random_state=0))
    best = stats.norminvgauss(*stats.norminvgauss.fit(rows)).logpdf(rows).sum()
    found = list(islice(_skewed(rows[:, None]), 400))
    assert (np.diff(found) > -1e-9).all()
    assert found[-1] == pytest.approx(best, abs=0.02)


@pytest.mark.parametrize(("n", "r"), [(400, 1), (600, 2), (800, 3), (4000, 2)])
@pytest.mark.parametrize(("share", "width"), [(0.5, 1), (0.15, 1), (0.3, 1.5)])
def test_normal_groups_that_overlap_are_not_taken_for_one(n, r, share, width):
    rng = np.random.default_rng(0)
    for _ in range(10):
        classes = (rng.random(n) < share).astype(int)
        rows = rng.normal(size=(n, r)) * width ** classes[:, None]
        rows[:, 0] += 2.4 * classes
        assert not is_one_group(rows, classes, priced=r == 1)


def test_the_anchors_stand_for_each_class_of_a_table_simulated_from_seed_0():
    rows, classes = smx.datasets.simulate(12_000, random_seed=0)
    trace = ignoring_doubts(quick_fit, rows, draws=10, tune=20, chains=1).trace
    chosen, weights = anchors_of(MixtureTrace(trace, "y"))
    classes = np.asarray(classes)
    np.testing.assert_allclose(np.bincount(classes[chosen], weights), np.bincount(classes), 0.1)


def test_allocations_that_are_drawn_anew_know_nothing_of_a_simulation_from_seed_0():
    rng = np.random.default_rng(0)
    classes = rng.random(4000) < 0.5
    clusters = ignoring_doubts(quick_fit, rng.normal(2 * classes), draws=20, n_clusters=2)
    (allocations,) = MixtureTrace(clusters.trace, "y").partitions(np.array([0]))
    chances = stats.logistic.cdf(stats.norm(2, 2).ppf(np.arange(0.0005, 1, 0.001)))
    error = smx.misclassification_rate(classes, allocations)
    assert error == pytest.approx(1 - chances.mean(), abs=0.04)


def scores(groups, steps):
    return scores_of([group_of(rows, steps) for rows in groups], len(steps))


def test_the_skewness_of_normal_groups_is_a_standard_normal():
    rng = np.random.default_rng(0)
    skewness, _ = scores([rng.normal(n, n, (n, 2000)) for n in (200, 500, 300)], np.zeros(2000))
    assert stats.kstest(skewness, "norm").pvalue > 0.001


def test_the_shape_of_normal_groups_is_beyond_its_level_as_seldom_as_that_says():
    rng, sizes, r = np.random.default_rng(0), [60, 200, 100], 20_000
    found = scores([rng.normal(n, n, (n, r)) for n in sizes], np.zeros(r))
    np.testing.assert_allclose(found.std(axis=1), 1, atol=0.08)
    for tail in (found, -found):
        assert (np.sum(tail > stats.norm.isf(0.001), axis=1) < 20 + 4 * 20**0.5).all()


def test_the_shapes_of_groups_add_up_in_the_features_that_have_one():
    rng, sizes = np.random.default_rng(0), np.array([200, 500, 300])
    groups = [rng.gamma(4, n, (n, 2)) for n in sizes]
    (skewness,), (kurtosis,) = scores(groups, np.array([0, 1e4]))
    assert skewness == pytest.approx(sizes @ [stats.skew(x[:, 0]) for x in groups] / 6000**0.5)
    pooled = np.concatenate([stats.zscore(rows[:, 0]) for rows in groups])
    assert kurtosis == pytest.approx(stats.kurtosistest(pooled).statistic, abs=0.5)


@pytest.mark.parametrize("law", ["normal", "gamma", "heavy"])
def test_the_p_values_are_uniform_for_normal_rows_alone(law):
    rng, found = np.random.default_rng(0), []
    draw = {
        "normal": lambda shape: rng.normal(size=shape),
        "gamma": lambda shape: rng.gamma(4, size=shape),
        "heavy": lambda shape: rng.standard_t(6, shape),
    }[law]
    for _ in range(400):
        samples = [draw(shape) for shape in [(40, 3), (200, 3), (90, 1), (300, 5)]]
        white = [np.linalg.qr(x - x.mean(axis=0))[0] * len(x) ** 0.5 for x in samples]
        found.append(log_p_value(white) < np.log(0.1))
    if law == "normal":
        assert np.mean(found) == pytest.approx(0.1, abs=3 * (0.1 * 0.9 / 400) ** 0.5)
    else:
        assert np.mean(found) > 0.99


@given(st.integers(0, 10**6), st.integers(2, 5))
def test_far_and_tight_groups_stand_apart_and_a_tail_does_not(seed, r):
    rng, sizes = np.random.default_rng(seed), [3000, 60, 60, 100]
    means, deviations = np.outer([0, 30, 0.5, 0], np.ones(r)), [1, 1, 0.003, 2.5]
    laws = [stats.norm(mean, deviation) for mean, deviation in zip(means, deviations, strict=True)]
    rows = np.vstack([law.rvs((n, r), rng) for law, n in zip(laws, sizes, strict=True)])
    scores = np.array([law.logpdf(rows).sum(axis=1) for law in laws]) + np.log(sizes)[:, None]
    assert rare_islands(scores, np.ones(len(rows)), 130).tolist() == [-1, 0, 1, -1]


def valley_between(cells, sides, weights=1, part=1, counts=None):
    """A far third component, in a cluster of its own, has the rest of the table's rows."""
    sizes = np.r_[np.ones(len(cells)), len(cells) * (1 / part - 1)] * weights
    cells, shares = np.vstack([cells, cells.mean(axis=0)]), np.eye(3)[np.r_[sides * 1, 2]].T
    counts = cells[:, :0] if counts is None else np.vstack([counts, counts.mean(axis=0)])
    outline = Outline(cells, shares, sizes, np.array([0, 0, 1]), counts)
    return outline.valley(*np.eye(3, dtype=bool)[:2])


@given(st.integers(0, 10**6), st.floats(3, 20), st.floats(0, 3))
def test_a_valley_shows_whatever_the_units_the_weights_and_the_correlations(seed, gap, digits):
    rng, sides = np.random.default_rng(seed), np.arange(3000) % 2
    cells = rng.normal(size=(3000, 6)) + gap * np.outer(sides, np.eye(6)[0])
    cells = cells * np.logspace(-digits, 0, 6) @ stats.ortho_group.rvs(6, random_state=rng)
    found = valley_between(cells, sides)
    assert found > 1
    assert valley_between(cells * np.logspace(0, 3, 6), sides, 50) == pytest.approx(found, 0.01)


@given(st.floats(1, 6))
def test_no_valley_is_too_wide_to_show(digits):
    sides = np.arange(60) % 2
    assert valley_between(np.random.default_rng(0).normal(10**digits * sides)[:, None], sides) > 1


def test_the_pass_to_a_smaller_group_shows_though_it_is_hardly_below_its_peak():
    sides = np.arange(4000) < 1000
    tables = np.random.default_rng(0).normal(3 * sides[:, None], 1, (20, 4000, 1))
    assert np.mean([valley_between(cells, sides) > 1 for cells in tables]) > 0.7


@pytest.mark.parametrize("law", [stats.t(2), stats.lognorm(1), stats.pareto(2)])
def test_a_heavy_tail_is_no_group_however_many_rows_show_it(law):
    cells = law.rvs((100_000, 1), random_state=0)
    assert valley_between(cells, cells[:, 0] > law.ppf(0.9)) < 1


def test_a_difference_in_counts_serves_as_a_valley_unless_it_is_chance():
    rng, sides = np.random.default_rng(0), np.arange(2000) % 2
    cells, counts = rng.normal(size=(2000, 1)), rng.poisson(4 + 5 * sides)[:, None]
    assert valley_between(cells, sides, counts=counts) == pytest.approx(5 / 6.5**0.5 / 1.3, 0.05)
    assert valley_between(cells[:60], sides[:60], counts=rng.poisson(3, (60, 100))) < 1


def test_the_folds_of_a_curved_group_count_only_as_far_as_it_is_the_whole_table():
    sizes = np.random.default_rng(0).uniform(2, 4, 1000)
    powers = sizes[:, None] ** [1, 2, 3]
    assert valley_between(powers, sizes > 3, part=0.4) < 1 < valley_between(powers, sizes > 3)


def test_a_shallow_valley_parts_groups_only_if_the_subsamples_see_little():
    sides = np.arange(2000) % 2
    cells = np.random.default_rng(0).normal(3.2 * sides)[:, None]
    assert valley_between(cells, sides, part=0.1) < 1 < valley_between(cells, sides)


def tree_without_subsamples(outline, n):
    """Link components that the subsamples take for one cluster."""
    return _linked(np.arange(n), np.ones((n, 1)), np.full(n, -1), 0, outline)


def test_near_pieces_join_first_and_a_valley_between_two_holds_for_all_that_they_join():
    places = np.array([0, 4, 1, 3])
    outline = SimpleNamespace(
        distances=lambda pairs: np.ptp(pairs @ places / pairs.sum(axis=-1), axis=1),
        valley=lambda one, other: 0,
        valleys_in_clusters=lambda: 2.0 * (np.outer(places, places) == 3),
    )
    tree = tree_without_subsamples(outline, 4)
    assert tree.count(0.5) == 2
    assert tree.cut(2).tolist() == [0, 1, 0, 1]


def test_a_group_in_many_pieces_shows_its_valley_as_a_whole():
    """Each of 30 pieces alone is a mere shoulder of a group."""
    pieces = np.r_[np.zeros(900, int), 1 + np.arange(600) % 30]
    cells = np.random.default_rng(0).normal(3.2 * (pieces > 0))[:, None]
    outline = Outline(cells, np.eye(31)[pieces].T, np.ones(1500), np.zeros(31, int), cells[:, :0])
    tree = tree_without_subsamples(outline, 31)
    assert tree.count(0.5) == 2
    assert tree.cut(2).tolist() == [0] + 30 * [1]


def test_a_component_that_lies_over_several_groups_does_not_link_them():
    classes = np.arange(4000) % 5
    cells = np.random.default_rng(0).normal(4 * classes)[:, None]
    shares = np.r_[np.full((1, 4000), 0.9), 0.1 * np.eye(5)[classes].T]
    tree = tree_without_subsamples(
        Outline(cells, shares, np.ones(4000), np.zeros(6, int), cells[:, :0]), 6
    )
    assert tree.count(0.5) == len(set(tree.cut(5)[1:])) == 5


def test_the_tiles_of_one_flat_group_seldom_show_a_valley_on_any_of_their_lines():
    found = []
    for cells in np.random.default_rng(0).random((100, 2000, 2)):
        shares = np.eye(12)[(cells * [3, 4]).astype(int) @ [4, 1]].T
        outline = Outline(cells, shares, np.ones(2000), np.zeros(12, int), cells[:, :0])
        found.append(outline.valleys_in_clusters().max() > 1)
    assert np.mean(found) < 0.1 + 3 * (0.1 * 0.9 / 100) ** 0.5


def test_rounding_makes_no_valley():
    rows = np.random.default_rng(0).gamma(4, 0.8, (3000, 2)).round()
    trace = MixtureTrace(ignoring_doubts(quick_fit, rows, draws=20, coarsen=100).trace, "y")
    cells = Coarsening(trace, subsamples_of(trace)).cells
    assert valley_between(cells, rows[anchors_of(trace).rows, 0] > 2) < 1


def test_the_typical_draw_is_the_most_central_that_crosses_no_valley():
    candidates = [np.eye(2)[(np.arange(10) >= cut) * 1].T for cut in (1, 4, 5, 7, 9)]
    assert most_typical(candidates, [2, 2, 2, 2, 2]) == 2
    assert most_typical(candidates, [2, 1, 3, 3, 2]) == 1


@pytest.mark.parametrize("law", [stats.uniform(), stats.norm(), stats.gamma(2)])
def test_the_halves_of_one_hill_seldom_show_a_valley(law):
    tables = law.rvs((200, 1000, 3), random_state=0)
    found = [valley_between(cells, cells[:, 0] > law.median()) for cells in tables]
    assert np.mean(np.greater(found, 1)) < 0.05 + 3 * (0.05 * 0.95 / 200) ** 0.5


@pytest.mark.thorough
@pytest.mark.parametrize("thinnest", [1, 0.01])
def test_correlated_groups_that_a_subsample_misses_stay_beside_a_skewed_column(thinnest):
    rng, classes = np.random.default_rng(0), np.arange(3000) % 3
    rows = rng.normal(size=(3000, 10))
    rows[:, 0] = thinnest * (rows[:, 0] + 3.5 * classes)
    rows = np.c_[rows @ (np.eye(10) + rng.normal(0, 0.6, (10, 10))), rng.gamma(4, size=3000)]
    clusters = ignoring_doubts(quick_fit, rows, coarsen=250)
    assert clusters.n_clusters == 3
    assert smx.misclassification_rate(classes, clusters.labels) < 0.1


@pytest.mark.thorough
@pytest.mark.parametrize("case", ["three with heavy tails", "ten skewed"])
def test_a_component_with_the_tails_of_several_groups_moves_no_mean(case):
    rng = np.random.default_rng(3)
    if case == "ten skewed":
        centers, noise = 15 * np.c_[np.divmod(range(10), 4)], rng.gamma(2, size=(5000, 2)) - 2
    else:
        centers, noise = 9 * np.eye(3), rng.standard_t(3, (3000, 3))
    rows = noise + centers[np.arange(len(noise)) % len(centers)]
    means = ignoring_doubts(quick_fit, rows).profiles().T.to_numpy()
    assert np.abs(means - centers[:, None]).max(axis=-1).min(axis=-1).max() < 0.4


@pytest.mark.thorough
@pytest.mark.parametrize("missing", [0, 0.02])
def test_plain_groups_that_a_subsample_misses_stay_beside_a_skewed_column(missing):
    rng, classes = np.random.default_rng(3), np.arange(2000) % 2
    rows = np.c_[rng.normal(size=(2000, 9)), rng.gamma(2, size=2000)]
    rows[:, 0] += 4.5 * classes
    rows[rng.random(rows.shape) < missing] = np.nan
    clusters = ignoring_doubts(quick_fit, rows, coarsen=60)
    assert clusters.n_clusters == 2
    assert smx.misclassification_rate(classes, clusters.labels) < 0.04


@pytest.mark.thorough
def test_a_row_of_groups_stays_beside_skewed_columns_whose_tails_lie_over_all():
    rng, classes = np.random.default_rng(0), np.arange(4000) % 6
    rows = np.c_[rng.normal(4.2 * classes), rng.normal(size=4000), rng.lognormal(0, 0.6, (4000, 2))]
    assert ignoring_doubts(quick_fit, rows).n_clusters >= 5


@pytest.mark.thorough
@pytest.mark.parametrize("law", [stats.uniform(18, 60), stats.gamma(3)], ids=["flat", "skewed"])
def test_latent_classes_that_a_subsample_misses_stay_beside_an_odd_column(law):
    rng, classes = np.random.default_rng(0), np.arange(4000) % 4
    chances = np.where(np.c_[classes // 2, classes % 2].repeat(4, axis=1), 0.78, 0.22)
    table = pd.DataFrame(rng.random((4000, 8)) < chances).add_prefix("item ")
    clusters = ignoring_doubts(quick_fit, table.assign(age=law.rvs(4000, random_state=rng)))
    assert "joined" in repr(clusters)
    best = (stats.binom(4, 0.78).sf(2) + stats.binom(4, 0.78).pmf(2) / 2) ** 2  # share right
    assert pd.crosstab(classes, clusters.labels).max().sum() / 4000 > best - 0.05


@pytest.mark.thorough
def test_many_skewed_groups_ask_for_more_components_and_are_right_with_them():
    rng, classes = np.random.default_rng(0), np.arange(3000) % 4
    rows = rng.gamma(2, size=(3000, 2)) + 15 * np.c_[classes // 2, classes % 2]
    with pytest.warns(smx.SparseMixtureWarning) as caught:
        quick_fit(rows, K=7)
    assert "Pass `K=14`" in " ".join(str(each.message) for each in caught)
    clusters = ignoring_doubts(quick_fit, rows, K=14)
    assert "filled" not in " ".join(clusters.warnings)
    assert smx.misclassification_rate(classes, clusters.labels) < 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coarsen": True}, "`coarsen` must be"),
        ({"coarsen": 5}, "`coarsen` must be"),
        ({"coarsen": 100, "n_clusters": 2}, "cannot go with"),
    ],
)
def test_bad_sizes_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        quick_fit(skewed_rows(), **options)


def test_an_interrupt_keeps_the_draws(monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(fitting, "labels_by_subsamples", interrupted)
    with pytest.warns(smx.SparseMixtureWarning) as caught:
        assert quick_fit(skewed_rows()[::3], draws=20, coarsen=100).n_clusters > 2
    assert "Coarsening was interrupted" in str(caught[0].message)


@pytest.mark.thorough
def test_the_cores_do_not_change_the_answer(coarse):
    assert quick_fit(skewed_rows(), cores=2).membership.equals(coarse.membership)


@pytest.mark.thorough
def test_a_tight_group_inside_a_wide_one_stays():
    rows = skewed_rows()[:-15]
    rows[:60] = np.random.default_rng(0).normal([3.5, 3.5], 0.05, (60, 2))
    labels = ignoring_doubts(quick_fit, rows).labels
    assert labels.nunique() == 3
    assert np.mean((labels == 2) == (np.arange(2100) < 60)) > 0.99


@pytest.mark.thorough
@pytest.mark.parametrize("case", ["labels", "covariates", "gaps and kinds", "student-t", "full"])
def test_other_models(case):
    rng, frame = np.random.default_rng(0), pd.DataFrame(skewed_rows()[:-15], columns=["a", "b"])
    options = {
        "labels": {"labels": pd.Series({0: "left", 1: "left", 2000: "right"})},
        "covariates": {"covariates": pd.Series(rng.normal(CLASSES[:-15]), name="age")},
        "student-t": {"family": "student-t"},
        "full": {"covariance": "full"},
    }.get(case, {})
    if case == "gaps and kinds":
        frame = frame.assign(b=frame["b"].mask(rng.random(2100) < 0.2), c=rng.random(2100) < 0.3)
    clusters = ignoring_doubts(quick_fit, frame, **options)
    if case == "full":
        assert "joined" not in repr(clusters)
    else:
        assert smx.misclassification_rate(CLASSES[:-15], clusters.labels) < 0.02
    if case == "labels":
        assert clusters.labels[[0, 2000]].tolist() == ["left", "right"]
    if case == "covariates":
        assert clusters.coefficients().loc[(1, "age"), "mean"] == pytest.approx(1, abs=0.2)


@pytest.mark.thorough
def test_the_advice_for_filled_components_that_misfit_works():
    with pytest.warns(smx.SparseMixtureWarning) as caught:
        quick_fit(skewed_rows(), K=6, coarsen=False)
    assert "`coarsen=250`" in " ".join(str(each.message) for each in caught)
    assert ignoring_doubts(quick_fit, skewed_rows(), K=6, coarsen=250).n_clusters == 3


def test_the_plot_takes_features_that_show_the_clusters():
    rng, classes = np.random.default_rng(0), np.arange(300) % 3
    size = rng.normal(20 * (classes == 0))
    columns = {"size": size, "twin": size + rng.normal(0, 0.1, 300), "noise": rng.normal(size=300)}
    ax = smx.plot_clusters(
        quick_fit(pd.DataFrame(columns).assign(shape=rng.normal(7 * (classes == 1))))
    )
    plt.close("all")
    assert ax.get_ylabel() == "shape"
