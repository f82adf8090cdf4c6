"""`fit` finds what is there, from any start."""

import numpy as np
import pytest

import pymc_sparsemix as smx
from tests.helpers import ignoring_doubts, quick_fit

pytestmark = pytest.mark.thorough

UNEQUAL = [0.02, 0.33, 0.33, 0.32]


def default_fit(rows, seed, **options):
    return smx.fit(rows, random_seed=seed, progressbar=False, **options)


@pytest.mark.parametrize("init", [1, 30])
@pytest.mark.parametrize("mean_prior", ["standard", "normal-gamma"])
def test_crabs_from_either_extreme(init, mean_prior):
    crabs, classes = smx.datasets.load_crabs()
    options = {"K": 30, "covariance": "full", "mean_prior": mean_prior, "thin": 10, "chains": 1}
    clusters = quick_fit(crabs, init=init, **options)
    assert clusters.n_clusters == 4
    assert smx.misclassification_rate(classes, clusters.labels) < 0.1


@pytest.mark.parametrize("r", [1, 2, 20])
def test_one_gaussian_is_one_cluster(r):
    clusters = ignoring_doubts(quick_fit, np.random.default_rng(r).normal(size=(300, r)))
    assert clusters.n_clusters == 1
    assert ["can hide clusters" in each for each in clusters.warnings] == [True] * (r == 20)


@pytest.mark.parametrize("shape", [(40, 20), (60, 30)])
def test_noise_in_a_wide_table_is_one_cluster(shape):
    with pytest.warns(smx.SparseMixtureWarning, match="can hide clusters"):
        assert quick_fit(np.random.default_rng(1).normal(size=shape)).n_clusters == 1


def test_real_clusters_in_a_wide_table_are_found():
    classes = np.arange(60) % 2
    rows = np.random.default_rng(1).normal(size=(60, 30)) + classes[:, None] * 10 / np.sqrt(30)
    clusters = ignoring_doubts(quick_fit, rows, thin=5)  # The visits to one cluster are few.
    assert clusters.n_clusters == 2
    assert smx.misclassification_rate(classes, clusters.labels) == 0


def test_clusters_from_too_few_rows_come_with_a_warning():
    noise = np.random.default_rng(1).normal(size=(26, 20))
    clusters = ignoring_doubts(quick_fit, noise, covariance="full")
    assert clusters.n_clusters > 1
    assert any("only 26 rows for 20 features" in message for message in clusters.warnings)


def test_the_two_percent_cluster_survives():
    rows, classes = smx.datasets.simulate(1000, UNEQUAL, random_seed=0)
    clusters = quick_fit(rows, thin=5)
    assert clusters.n_clusters == 4
    assert smx.misclassification_rate(classes, clusters.labels) < 0.06


def test_many_rows_with_gaps_and_labels():
    rows, classes = smx.datasets.simulate(25_000, random_seed=0)
    rows.iloc[::50, 0] = np.nan
    clusters = quick_fit(rows, labels=classes[:8], draws=100, tune=40, thin=3)
    assert clusters.n_clusters == 4
    assert smx.misclassification_rate(classes, clusters.labels) < 0.06


def test_a_hundred_thousand_rows_from_both_starts():
    rows, _ = smx.datasets.simulate(100_000, random_seed=1)
    clusters = default_fit(rows, 1, draws=100, tune=100)
    assert clusters.n_clusters_posterior[4] > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("K", [15, 30])
@pytest.mark.parametrize("mean_prior", ["standard", "normal-gamma"])
def test_crabs_in_twenty_seeds(K, mean_prior):
    crabs, options = smx.datasets.load_crabs()[0], {"K": K, "mean_prior": mean_prior}
    counts = [
        default_fit(crabs, seed, covariance="full", **options).n_clusters for seed in range(20)
    ]
    assert counts == [4] * 20


@pytest.mark.slow
@pytest.mark.parametrize("n_noise", [0, 10])
@pytest.mark.parametrize("weights", [None, UNEQUAL])
@pytest.mark.parametrize("mean_prior", ["standard", "normal-gamma"])
def test_relevant_features_in_twenty_data_sets(mean_prior, weights, n_noise):
    right = 0
    for seed in range(20):
        rows, _ = smx.datasets.simulate(1000, weights, seed, n_noise=n_noise)
        verdicts = ignoring_doubts(default_fit, rows, seed, mean_prior=mean_prior).relevance()[
            "relevant"
        ]
        right += verdicts.tolist() == [True, True] + [False] * (2 + n_noise)
    assert right >= 19
