"""The reported mean of a small, far cluster lies among its rows."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_sparsemix as smx
from tests.helpers import ignoring_doubts, quick_fit


def with_outliers():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(600, 3)) + 6 * rng.integers(3, size=(600, 1))
    rows[:5] = rng.uniform(80, 140, (5, 3))
    return rows, np.arange(600) < 5


def with_big_spenders():
    rng = np.random.default_rng(0)
    is_rare = rng.choice(2, 1000, p=[0.98, 0.02]) == 1
    return np.exp(3 + 3 * is_rare[:, None] + 0.4 * rng.normal(size=(1000, 3))), is_rare


@pytest.mark.parametrize(
    "table", [with_outliers, pytest.param(with_big_spenders, marks=pytest.mark.thorough)]
)
def test_fit_gives_far_rows_a_mean_among_them(table):
    rows, is_rare = table()
    with pytest.warns(smx.SparseMixtureWarning) as caught:
        clusters = quick_fit(rows)
    assert "fitted again" in " ".join(str(each.message) for each in caught)
    own = clusters.profiles().T.loc[clusters.labels[is_rare]]
    np.testing.assert_allclose(own.mean(), rows[is_rare].mean(axis=0), rtol=0.15)
    assert "mean_prior" not in " ".join(clusters.warnings)


def test_a_prior_that_was_asked_for_stays_and_the_gap_is_that_of_the_labels():
    rows, is_rare = with_outliers()
    frame = pd.DataFrame(rows).mask(np.eye(600, 3, -9, dtype=bool))
    clusters = ignoring_doubts(quick_fit, frame, mean_prior="normal-gamma")
    assert 'Pass `mean_prior="standard"`' in " ".join(clusters.warnings)
    means = clusters.idata.posterior["y_means"].sel(y_component=clusters.labels[0])
    gaps = np.quantile(abs(rows[is_rare].mean(axis=0) - means.values), 0.9, axis=(0, 1))
    deviations = np.maximum(rows[is_rare].std(axis=0), rows.std(axis=0))
    expected = np.max(gaps / deviations) / (1 + 3 / 5**0.5)
    assert clusters.diagnostics["means_gap"] == pytest.approx(expected, rel=0.15)


def test_the_shrinkage_of_irrelevant_features_makes_no_gap():
    assert quick_fit(smx.datasets.simulate(random_seed=1)[0]).diagnostics["means_gap"] < 0.2


def test_a_wide_cluster_that_holds_now_one_tail_and_now_another_makes_none():
    rows = stats.t(4, scale=2).rvs(3000, random_state=1) + 40 * (np.arange(3000) % 2)
    clusters = ignoring_doubts(quick_fit, rows, mean_prior="normal-gamma", coarsen=False)
    assert clusters.diagnostics["means_gap"] < 0.5
