"""Gaps, partial labels and degenerate data, through `fit`."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_sparsemix as smx
from tests import reference
from tests.helpers import blobs, ignoring_doubts, iterate, mixture_model, quick_fit
from tests.monte_carlo import Z, worst_z

pytestmark = pytest.mark.thorough

SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 20))]


def assert_finite(clusters):
    assert np.isfinite(clusters.summary()).all(axis=None)
    assert np.isfinite(clusters.membership).all(axis=None)
    assert np.isfinite(clusters.idata.posterior["y_covariances"]).all()


def test_gap_rows_are_allocated_and_imputed_from_the_right_conditional():
    prior, options = reference.make_prior(3), reference.OPTIONS[0]
    state = reference.draw_state(np.random.default_rng(2), prior, 3, 2, **options)
    state |= {
        "log_weights": np.log([0.5, 0.3, 0.2]),
        "imputed": np.zeros(2),
        "precisions": state["precisions"] / 5,
    }
    rows = state["rows"].copy()
    rows[1, [0, 2]] = np.nan
    model = mixture_model(rows, K=3, prior=prior, **options)
    points = list(
        iterate(
            smx.AllocationsStep(model=model, rng=1), reference.to_point(state, prior, model), 6000
        )
    )
    S, cells = (
        np.array([p["y_allocations"][1] for p in points]),
        np.array([p["y_imputed"] for p in points]),
    )
    scores = reference.component_densities(rows, state["means"], state["precisions"])[1]
    shares = np.exp(scores + state["log_weights"])
    assert worst_z(S[:, None] == np.arange(3), shares / shares.sum()) < Z
    white = []
    for k, (mean, V) in enumerate(
        zip(state["means"], np.linalg.inv(state["precisions"]), strict=True)
    ):
        slope = V[[0, 2], 1] / V[1, 1]
        root = np.linalg.cholesky(V[::2, ::2] - np.outer(slope, slope) * V[1, 1])
        white += list(
            np.linalg.solve(root, (cells[k == S] - mean[::2] - slope * (rows[1, 1] - mean[1])).T).T
        )
    assert stats.kstest(np.ravel(white), "norm").pvalue > 1e-4
    assert abs(np.corrcoef(np.transpose(white))[0, 1]) < Z / np.sqrt(len(white))


@pytest.mark.parametrize("keep", [False, True])
def test_a_fifth_of_the_cells_missing(keep):
    full, _ = smx.datasets.simulate(1000, random_seed=1)
    rows = full.mask(np.random.default_rng(1).random(full.shape) < 0.2)
    clusters = quick_fit(rows, draws=300, keep_allocations=keep)
    assert clusters.n_clusters == 4
    cells = clusters.imputed(0.9)
    truth = full.stack().loc[cells.index]
    assert len(cells) == rows.isna().sum(axis=None)
    assert (
        abs(truth.between(cells["lower"], cells["upper"]).mean() - 0.9)
        < Z * 0.3 / len(cells) ** 0.5
    )


def test_penguins_keep_their_empty_rows():
    rows, species = smx.datasets.load_penguins()
    clusters, empty = quick_fit(rows, thin=10), rows.isna().all(axis=1)
    np.testing.assert_allclose(
        clusters.membership[empty], [clusters.summary()["weight", "mean"]] * 2
    )
    assert smx.misclassification_rate(species[~empty], clusters.labels[~empty]) < 0.03


def test_airquality():
    clusters = ignoring_doubts(quick_fit, smx.datasets.load_airquality())
    cells = clusters.imputed()
    assert len(cells) == 44
    assert (cells["lower"] < cells["mean"]).all()
    assert_finite(clusters)


@pytest.mark.parametrize(("names", "new"), [(["b", "a"], "new 1"), ([7, 3], 8)])
def test_known_classes_keep_their_names_and_new_ones_appear(names, new):
    classes = np.repeat([0, 1, 2], [20, 30, 50])
    rows = np.random.default_rng(0).normal(size=(100, 2)) + 9 * classes[:, None]
    labels = pd.Series({0: names[0], 1: names[0], 20: names[1], 21: names[1]})
    clusters = quick_fit(rows, labels=labels)
    assert clusters.labels.tolist() == [[*names, new][c] for c in classes]
    assert clusters.predict([[9, 9]]).tolist() == [names[1]]
    assert clusters.membership.loc[0, names[0]] == 1


def test_one_heaped_column_marks_all_tied_columns_as_rounded():
    rows = np.random.default_rng(0).normal(0, 10, (600, 3))
    rows[:, :2] = rows[:, :2].round()
    assert not smx.MixturePrior.from_data(rows).resolution.any()
    rows[:100, 0] = 0
    with pytest.warns(smx.SparseMixtureWarning, match="treated as rounded"):
        assert smx.MixturePrior.from_data(rows).resolution.tolist() == [1, 1, 0]


def test_a_small_rounded_table_gets_a_step_in_every_column():
    rows = np.random.default_rng(2).normal(size=(30, 2)).round()
    with pytest.warns(smx.SparseMixtureWarning, match="to steps of 1, 1;"):
        assert quick_fit(rows).n_clusters == 1


@pytest.mark.parametrize("n_zeros", [25, 100, 600])
def test_a_group_of_exact_zeros_leaves_the_other_clusters_apart(n_zeros):
    rng, classes = np.random.default_rng(0), np.repeat([0, 1, 2], [n_zeros, 100, 100])
    spend = (80 + 20 * classes + rng.normal(0, 2, len(classes))) * (classes > 0)
    rows = np.column_stack([spend, rng.normal(size=len(spend))])
    clusters = ignoring_doubts(quick_fit, rows, as_is=[0])
    assert smx.misclassification_rate(classes, clusters.labels) < 0.01


def test_the_commonest_value_is_no_outlier():
    column = np.append(np.zeros(240), np.random.default_rng(0).normal(50, 0.5, 60))
    with pytest.warns(smx.SparseMixtureWarning, match="treated as rounded") as caught:
        smx.MixturePrior.from_data(column, as_is=True)
    assert len(caught) == 1


def test_a_blank_class_is_unknown():
    model = mixture_model(blobs()[0], labels=["a", "b"] + [""] * 58)
    assert model["y_known"].get_value().tolist() == [0, 1] + [-1] * 58


@pytest.mark.parametrize("seed", SEEDS)
class TestDegenerate:
    @pytest.mark.parametrize("r", [1, 2, 5])
    def test_identical_rows_over_a_long_run(self, seed, r):
        rows = np.vstack([np.random.default_rng(seed).normal(size=(100, r)), np.full((10, r), 3.0)])
        clusters = ignoring_doubts(quick_fit, rows, thin=30, random_seed=seed)
        assert_finite(clusters)
        assert clusters.labels[100:].nunique() == 1
        assert clusters.labels[:100].value_counts().max() >= 90

    def test_heavily_rounded_values(self, seed):
        rows, classes = blobs(600, gap=6.0, seed=seed)
        with pytest.warns(smx.SparseMixtureWarning, match="treated as rounded"):
            rounded = quick_fit(rows.round(), kinds="continuous", random_seed=seed)
        # Left open, columns of twelve values or fewer are taken for ratings.
        left_open = ignoring_doubts(quick_fit, rows.round(), random_seed=seed)
        for clusters in (rounded, left_open):
            assert clusters.n_clusters == 2
            assert smx.misclassification_rate(classes, clusters.labels) < 0.01

    def test_a_cluster_of_two(self, seed):
        rows = np.random.default_rng(seed).normal(size=(20, 2))
        rows[18:] += 15
        clusters = ignoring_doubts(quick_fit, rows, random_seed=seed)
        assert clusters.labels.tolist() == [0] * 18 + [1] * 2

    @pytest.mark.parametrize(("n", "K"), [(3, 15), (6, 15), (30, 1)])
    def test_few_rows_or_one_component(self, seed, n, K):
        rows = np.random.default_rng(seed).normal(size=(n, 2))
        clusters = ignoring_doubts(quick_fit, rows, K=K, random_seed=seed)
        assert_finite(clusters)
        assert clusters.n_clusters <= min(n, K)

    def test_a_far_value_that_is_meant_does_not_merge_clusters(self, seed):
        rows, classes = blobs(150, gap=6.0, seed=seed)
        rows[0, 0] = -999
        with pytest.warns(smx.SparseMixtureWarning, match="long tail, out to -999"):
            clusters = quick_fit(rows, as_is=[0], random_seed=seed)
        assert smx.misclassification_rate(classes[1:], clusters.labels[1:]) < 0.02


@pytest.mark.parametrize(("extra", "named"), [(np.ones(60), "'2'"), (blobs()[0][:, 0], "'0', '2'")])
def test_degenerate_columns_are_refused_under_a_prior_of_ones_own(extra, named):
    rows, classes = blobs()
    with pytest.raises(ValueError, match=f"columns {named}, counted from 0, are constant"):
        quick_fit(np.column_stack([rows, extra]), prior=smx.MixturePrior([6] * 3, 18))
    found = quick_fit(rows, prior=smx.MixturePrior([6] * 2, 18))
    np.testing.assert_array_equal(found.labels, classes)
