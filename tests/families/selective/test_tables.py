"""`covariance="selective"` on whole tables."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_sparsemix as smx
from pymc_sparsemix.families.selective import prior
from tests.helpers import blobs, ignoring_doubts, mixture_model, quick_fit, sample

pytestmark = pytest.mark.thorough


def hidden_groups(n=150, n_noise=30):
    """Two groups in "a" and "b". "echo" follows "a", and knows no more about them."""
    rng, (rows, classes) = np.random.default_rng(1), blobs(n, gap=4.5)
    noise = pd.DataFrame(rng.normal(size=(n, n_noise)) + rng.normal(size=(n, 1)))
    echo = rng.normal(rows[:, 0], 1.5)
    return noise.add_prefix("noise ").assign(a=rows[:, 0], b=50 * rows[:, 1], echo=echo), classes


@pytest.fixture(scope="module")
def fitted():
    table, classes = hidden_groups()
    return table, classes, quick_fit(table, covariance="selective")


def test_the_groups_and_their_features_are_found(fitted):
    table, classes, clusters = fitted
    relevance = clusters.relevance()
    assert smx.misclassification_rate(classes, clusters.labels) < 0.02
    assert relevance.index[relevance["relevant"]].tolist() == ["a", "b"]
    assert relevance.loc["echo", "effect"] > 0.3 > relevance.loc["echo", "probability"]
    groups, draws = table.groupby(classes), clusters.idata.posterior.mean(("chain", "draw"))
    assert np.abs((draws["y_means"].values - groups.mean()) / groups.std()).max(axis=None) < 0.5
    np.testing.assert_allclose(np.sqrt(draws["y_variances"]), groups.std(), rtol=0.35)


def test_the_usual_answers_follow(fitted):
    table, _, clusters = fitted
    assert clusters.predict(table).equals(clusters.labels)
    assert (clusters.predict(table.assign(a=np.nan)) == clusters.labels).mean() > 0.95
    assert np.isfinite(clusters.compute_log_likelihood(draws=20).log_likelihood["y"]).all()
    replicates = clusters.sample_posterior_predictive(draws=20).posterior_predictive["y"]
    np.testing.assert_allclose(replicates.values.std(axis=(0, 1, 2)), table.std(), rtol=0.25)
    assert clusters.merged().n_clusters == 2
    whole = clusters.merged(1).profiles()[0]
    assert np.abs((whole - table.mean()) / table.std()).max() < 0.1
    assert len(smx.plot_clusters(clusters, features=["a", "echo"]).collections) >= 2
    plt.close("all")


@pytest.mark.parametrize("correlation", [0, 1])
@pytest.mark.parametrize("n", [40, 150])
def test_pure_noise_has_one_cluster_and_no_relevant_feature(n, correlation):
    rng = np.random.default_rng(n)
    rows = rng.normal(size=(n, 50)) + correlation * rng.normal(size=(n, 1))
    clusters = quick_fit(rows, covariance="selective", draws=100)
    assert clusters.n_clusters == 1
    assert not clusters.relevance()["probability"].any()


def test_the_default_names_it_where_features_may_hide_clusters(iris):
    rows = np.c_[iris[0], np.random.default_rng(0).normal(size=(150, 50))]
    too_few = ignoring_doubts(quick_fit, rows, draws=30, tune=0, chains=1, thin=1, init=1)
    assert too_few.n_clusters < 3
    assert re.search('hide clusters.*covariance="selective"', repr(too_few))
    clusters = ignoring_doubts(quick_fit, rows, covariance="selective")
    assert clusters.n_clusters > 1
    assert set(np.flatnonzero(clusters.relevance()["relevant"])) <= {0, 1, 2, 3}


def test_gaps_ties_categories_and_classes_in_a_model():
    table, classes = hidden_groups(n_noise=6)
    table = table.assign(rating=np.round(table.pop("noise 0")), kind=np.arange(150) % 2 == 0)
    table.loc[::15, "a"] = np.nan
    labels = np.where(np.arange(150) < 6, classes, None)
    model = ignoring_doubts(mixture_model, table, covariance="selective", labels=labels)
    clusters = ignoring_doubts(smx.identify, sample(model, 200, 200))
    assert np.mean(clusters.labels != classes) < 0.03
    assert clusters.relevance()["relevant"].sum() == 2
    np.testing.assert_allclose(clusters.imputed()["mean"], 4.5 * classes[::15], atol=2)


def test_a_full_selection_is_reported(monkeypatch):
    monkeypatch.setattr(prior, "_MOST_SLOTS", 1)
    with pytest.warns(smx.SparseMixtureWarning, match="as there is room for"):
        quick_fit(blobs(r=3)[0], covariance="selective", chains=1)


@pytest.mark.usefixtures("uncompiled")
def test_what_it_cannot_do_is_refused():
    rows = blobs()[0]
    for option in ({"offset": 1.0}, {"marginalize": True}, {"family": "student-t"}):
        with pytest.raises(ValueError, match=r"Leave (it )?out"):
            mixture_model(rows, covariance="selective", **option)
    with mixture_model(rows, covariance="selective") as model:
        pm.Potential("nudge", model["y_own_means"].sum())
        with pytest.raises(ValueError, match="nothing else may depend"):
            smx.SparseMixtureGibbs()
