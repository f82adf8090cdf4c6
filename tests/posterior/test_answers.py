"""Relevance, partitions, the prior on the count, and the report."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pymc_sparsemix as smx
from pymc_sparsemix.posterior.answers import partitions
from pymc_sparsemix.support import progress
from tests.helpers import blobs, ignoring_doubts, quick_fit
from tests.monte_carlo import Z
from tests.reference import set_partitions


@pytest.mark.parametrize("mean_prior", ["standard", "normal-gamma"])
def test_relevance_picks_the_first_two_features_in_any_units(mean_prior):
    rows, _ = smx.datasets.simulate(1000, random_seed=2, n_noise=2)
    table = quick_fit(rows * [1e-3, 1, 1e4, 1, 1, 1], mean_prior=mean_prior).relevance()
    assert table["relevant"].tolist() == [True, True] + [False] * 4
    np.testing.assert_allclose(table["effect"], [0.8, 0.8, 0, 0, 0, 0], atol=0.04)
    assert table["effect"].between(table["lower"], table["upper"]).all()
    assert ("shrinkage" in table) == (mean_prior == "normal-gamma")


def test_sepal_width_ranks_last(iris_fit):
    assert iris_fit.relevance()["effect"].idxmin() == "Sepal.Width"


def naive_loss(a, b, loss):
    if loss == "binder":
        return np.mean((a[:, None] == a) != (b[:, None] == b))
    entropies = [stats.entropy(np.bincount(labels), base=2) for labels in (a, b, 10 * a + b)]
    return 2 * entropies[2] - entropies[0] - entropies[1]


@pytest.mark.parametrize("loss", ["vi", "binder"])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.thorough
def test_point_estimate_is_the_best_of_all_partitions(loss, seed):
    rng = np.random.default_rng(seed)
    noisy = np.where(rng.random((25, 6)) < 0.3, rng.integers(4, size=(25, 6)), [0, 0, 0, 1, 1, 2])
    draws = np.array([partitions.by_size(labels) for labels in noisy])
    found = partitions.estimate(draws, pd.RangeIndex(6), loss, 0.8, lambda items, _: items)
    risks = [np.mean([naive_loss(p, draw, loss) for draw in draws]) for p in set_partitions(6)]
    assert found.expected_loss == pytest.approx(min(risks))
    distances = np.sort([naive_loss(found.labels.to_numpy(), draw, loss) for draw in draws])
    assert found.radius == pytest.approx(distances[19])
    assert naive_loss(
        found.labels.to_numpy(), found.bounds["farthest"].to_numpy(), loss
    ) == pytest.approx(found.radius)
    assert found.bounds["coarsest"].nunique() <= found.bounds["finest"].nunique()


@pytest.mark.thorough
def test_partition_and_coclustering_need_no_stored_allocations(iris, iris_fit):
    kept = quick_fit(iris[0], draws=500, thin=10, keep_allocations=True)
    S = kept.trace.posterior["y_allocations"].values.reshape(-1, 150)
    np.testing.assert_allclose(kept.coclustering(), (S[:, :, None] == S[:, None]).mean(axis=0))
    np.testing.assert_allclose(
        iris_fit.coclustering(), kept.coclustering(), atol=2 * Z * 0.5 / 1000**0.5
    )
    assert smx.misclassification_rate(iris_fit.labels, iris_fit.partition().labels) < 0.02


def test_many_rows_get_a_partition_but_no_matrix():
    rows, classes = blobs(12_000)
    clusters = quick_fit(rows, draws=30, tune=30, chains=1, e0=1e-9)
    np.testing.assert_array_equal(clusters.partition("binder").labels, classes)
    assert clusters.coclustering([0, 1, 3]).to_numpy().tolist() == [[1, 0, 1], [0, 1, 0], [1, 0, 1]]
    with pytest.raises(ValueError, match="`rows=`"):
        clusters.coclustering()


@pytest.mark.parametrize("e0", [0.01, 0.7, "gamma"])
def test_prior_of_the_count_matches_simulation(e0):
    rng, n = np.random.default_rng(0), 20_000
    alphas = rng.gamma(10, 1 / 80, n) if e0 == "gamma" else np.full(n, e0)
    counts = [np.count_nonzero(rng.multinomial(50, rng.dirichlet([alpha] * 8))) for alpha in alphas]
    exact = smx.n_clusters_prior(50, 8, e0).to_numpy()
    error = np.sqrt((exact * (1 - exact) + 1 / n) / n)
    assert (np.abs(np.bincount(counts, minlength=9)[1:] / n - exact) < Z * error).all()


@given(st.integers(10, 3000), st.integers(4, 40), st.floats(1.01, 3))
def test_e0_gives_the_wanted_mean(N, K, mean):
    prior = smx.n_clusters_prior(N, K, smx.e0_for_mean(N, K, mean))
    assert prior.sum() == pytest.approx(1)
    assert prior @ prior.index == pytest.approx(mean)


def test_an_impossible_mean_is_explained():
    with pytest.raises(ValueError, match="raise `K`"):
        smx.e0_for_mean(100, 5, 7)


def test_the_report_keeps_names_as_plain_text():
    clusters = quick_fit(pd.DataFrame(blobs()[0], columns=["<script>", "$x$"]), e0=1e-12)
    assert repr(clusters).startswith("2 clusters in 60 rows, with posterior probability 100%")
    assert "&lt;script&gt;" in clusters._repr_html_()
    assert "<script>" not in clusters._repr_html_()
    assert "K = 15, and e0 = 1e-12." in repr(clusters)


@pytest.mark.parametrize("progressbar", [True, False])
def test_long_work_gets_a_bar_if_it_may_and_loses_no_item(progressbar, monkeypatch):
    rows, age = blobs(30)[0], pd.Series(np.random.default_rng(0).normal(size=30), name="age")
    trace = ignoring_doubts(quick_fit, rows, draws=20, covariates=age).trace
    clusters = ignoring_doubts(smx.identify, trace, progressbar=progressbar)
    expected = ignoring_doubts(smx.identify, trace).membership
    started = []
    monkeypatch.setattr(progress, "_PATIENCE", -1)
    monkeypatch.setattr(progress, "track", lambda items, name, **_: started.append(name) or items)
    assert clusters.membership.equals(expected)
    smx.plot_shares(clusters, "age")
    plt.close("all")
    assert set(started) == ({"Classifying rows", "Computing the shares"} if progressbar else set())


def test_names_reach_every_answer_and_leave_the_original_alone(iris_fit):
    names = {0: "large", 1: "1", 2: "small"}
    named = iris_fit.renamed({0: "large", 2: "small"})
    assert named.labels.tolist() == iris_fit.labels.map(names).tolist()
    assert named.profiles().equals(iris_fit.profiles().rename(columns=names))
    assert named.idata.posterior["y_component"].values.tolist() == [*names.values()]
    assert named.predict(smx.datasets.load_iris()[0]).isin(names.values()).all()
    assert repr(named).count("small") == 1
    assert iris_fit.labels.isin(names).all()
    merged = ignoring_doubts(named.merged, 2).renamed(["a", "b"])
    assert sorted(merged.components.sum()) == ["1", "large", "small"]
    assert merged.n_clusters_posterior.equals(iris_fit.merged().n_clusters_posterior)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ({3: "x"}, "no cluster '3'"),
        (["a", "b"], "each of the 3"),
        ("abc", "each of the 3"),
        (["a", "b", "a"], "would be called 'a'"),
    ],
)
def test_names_that_do_not_fit_are_refused(iris_fit, names, message):
    with pytest.raises(ValueError, match=message):
        iris_fit.renamed(names)
