"""Outcomes, survey weights, dependence and criteria, against closed forms and known truths."""

from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pymc_sparsemix as smx
from pymc_sparsemix.posterior.follow_up.design import Design
from tests.helpers import blobs, ignoring_doubts, quick_fit, refusal, sample

N = 3000


def answers(rng, classes, sureness=0.75):
    return pd.DataFrame((rng.random((len(classes), 5)) < sureness) == (classes[:, None] == 1))


def assert_near(found, truth, errors=3.5):
    np.testing.assert_array_less(np.abs(found["mean"] - truth), errors * found["sd"])


@pytest.fixture(scope="module")
def overlapping():
    rng = np.random.default_rng(0)
    classes = (rng.random(N) < 0.3).astype(int)
    items = answers(rng, classes).set_axis([f"p{i}" for i in range(N)])
    clusters = ignoring_doubts(quick_fit, items, n_clusters=2)
    return clusters, classes, pd.Series(rng.normal(3 * classes), items.index, name="score")


@pytest.fixture(scope="module")
def apart():
    rows, classes = blobs(240)
    return quick_fit(rows, draws=500), classes, np.random.default_rng(1).normal(classes)


def test_outcomes_lack_the_bias_of_labels(overlapping):
    clusters, _, outcome = overlapping
    found = clusters.outcomes(outcome)
    assert found.index.tolist() == [("score", 0), ("score", 1)]
    assert found.columns.tolist() == ["mean", "sd", "lower", "upper"]
    assert_near(found, [0, 3])
    assert np.ptp(outcome.groupby(clusters.labels).mean()) < 3 - 4 * found["sd"].sum()
    assert_near(clusters.renamed(["a", "b"]).outcomes(outcome, reference="b"), [-3])


def test_values_go_by_index_and_may_have_categories_and_gaps(overlapping):
    clusters, classes, outcome = overlapping
    rng = np.random.default_rng(1)
    colour = np.where(rng.random(N) < 0.2 + 0.5 * classes, "red", "blue")
    values = outcome.to_frame().assign(colour=colour)
    values = values.mask(rng.random((N, 2)) < 0.4 * classes[:, None])
    found = clusters.outcomes(values)
    assert found.equals(clusters.outcomes(values.sample(frac=1, random_state=0)))
    assert found.index.unique("variable").tolist() == ["score", "colour=blue", "colour=red"]
    assert_near(found, [0, 3, 0.8, 0.3, 0.2, 0.7])


def test_weights_that_depend_on_the_class_and_the_outcome(overlapping):
    clusters, classes, outcome = overlapping
    weights = (1 + 4 * classes) * np.where(outcome > 3 * classes, 3, 1)
    assert_near(clusters.outcomes(outcome, weights=weights), np.array([0, 3]) + stats.norm.pdf(0))
    shares, truth = clusters.shares(weights=weights, prob=0.95), np.array([0.7, 1.5]) / 2.2
    assert_near(shares, truth)
    np.testing.assert_allclose(clusters.shares(weights=weights).iloc[0], shares["mean"])
    naive = np.average(clusters.membership[1], weights=weights)
    assert abs(naive - truth[1]) > 4 * shares["sd"][1]


def test_clear_clusters_give_the_usual_means_and_errors(apart):
    clusters, classes, outcome = apart
    found, usual = clusters.outcomes(outcome), pd.Series(outcome).groupby(classes)
    np.testing.assert_allclose(found["mean"], usual.mean(), atol=0.015)
    np.testing.assert_allclose(found["sd"], usual.sem(), rtol=0.1)
    np.testing.assert_allclose(clusters.shares(prob=0.9)["sd"], (2 / 9 / 240) ** 0.5, rtol=0.1)


def test_primary_units_give_the_linearised_error(apart):
    clusters, classes, outcome = apart
    psu = np.arange(240) // 6
    outcome = outcome + 2 * np.random.default_rng(2).normal(size=40)[psu]
    found = clusters.outcomes(outcome, strata=psu // 2, psu=psu % 2)
    own = classes == 0
    totals = np.bincount(psu, own * (outcome - outcome[own].mean())).reshape(20, 2) / own.sum()
    error = np.sqrt(np.square(np.diff(totals)).sum() * 20 / 18)  # with Student's t
    assert found["sd"].iloc[0] == pytest.approx(error, rel=0.15)
    assert clusters.outcomes(outcome)["sd"].iloc[0] < 0.7 * error


@given(st.lists(st.integers(2, 9), min_size=1, max_size=5))
def test_a_replicate_keeps_the_size_of_each_stratum(sizes):
    strata = np.repeat(np.arange(len(sizes)), sizes)
    design = Design(np.ones(len(strata)), np.arange(len(strata)), strata)
    counts = design.replicate(np.random.default_rng(0))
    np.testing.assert_allclose(np.bincount(strata, counts), sizes)


def test_too_little_to_go_on_shows(apart):
    clusters, classes, outcome = apart
    never = clusters.outcomes(np.zeros(240))
    assert never["mean"].eq(0).all()
    np.testing.assert_allclose(never["upper"], stats.beta.ppf(0.975, 0.5, [160, 80]), rtol=0.4)
    assert clusters.outcomes(np.where(classes, np.nan, outcome)).iloc[1].isna().all()
    rng = np.random.default_rng(0)
    vague = ignoring_doubts(quick_fit, answers(rng, classes, 0.55), n_clusters=2)
    found = vague.outcomes(outcome, reference=0).iloc[0]
    assert found["lower"] < -1 < 1 < found["upper"]


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"weights": np.r_[-1, np.ones(239)]}, "negative in the rows.*weight of 0"),
        ({"weights": np.r_[np.nan, np.ones(239)]}, "missing in 1 of 240.*weight of 0"),
        ({"weights": np.zeros(240)}, "0 in every"),
        ({"weights": np.ones(7)}, "7 lines for 240 rows"),
        ({"strata": np.arange(240) // 100, "psu": np.arange(240) // 50}, "strata '2'.*Pool"),
        ({"psu": np.ones(240)}, "only one value"),
        ({"strata": np.resize(["North", "north", "South"], 240)}, r"as_is=\['strata'\]"),
    ],
)
def test_a_bad_design_is_refused(apart, design, message):
    with pytest.raises(ValueError, match=message):
        apart[0].outcomes(apart[2], **design)
    with pytest.raises(ValueError, match=message):
        apart[0].shares(**design)


def test_codes_and_features_are_doubted(iris_fit):
    ages = pd.Series(np.r_[-99, -99, -99, np.arange(147) % 50 + 20], name="age")
    assert "like a code" in refusal(iris_fit.outcomes, ages)
    assert len(iris_fit.outcomes(ages, as_is=["age"])) == 3
    assert "is a feature" in refusal(iris_fit.outcomes, smx.datasets.load_iris()[0])


def test_frequencies_count_as_rows(apart):
    rows, _ = blobs(240)
    frequencies, outcome = np.arange(240) % 4, apart[2]
    found = quick_fit(rows, frequencies=frequencies, n_clusters=2).outcomes(outcome)
    means = pd.Series(outcome.repeat(frequencies)).groupby(apart[1].repeat(frequencies)).mean()
    np.testing.assert_allclose(found["mean"], means, atol=0.015)


@pytest.mark.thorough
def test_joined_clusters_and_reopened_traces(iris_fit, tmp_path):
    species = smx.datasets.load_iris()[1]
    joined = ignoring_doubts(iris_fit.merged, 2).outcomes(species == "setosa")
    np.testing.assert_allclose(joined["mean"], [1, 0, 0, 1], atol=0.01)
    iris_fit.trace.to_netcdf(tmp_path / "trace.nc")
    reopened = smx.identify(az.from_netcdf(tmp_path / "trace.nc"))
    assert reopened.outcomes(species).equals(iris_fit.outcomes(species))
    assert reopened.dependence().equals(iris_fit.dependence())


@pytest.mark.thorough
def test_a_covariate_may_bear_on_the_outcome_and_its_shares_get_intervals():
    rng = np.random.default_rng(0)
    age = pd.Series(rng.normal(size=N), name="age")
    classes = (rng.random(N) < 1 / (1 + np.exp(1 - 2 * age))).to_numpy(int)
    clusters = ignoring_doubts(quick_fit, answers(rng, classes), covariates=age, n_clusters=2)
    assert_near(clusters.outcomes(age), age.groupby(classes).mean().to_numpy())
    found = clusters.shares({"age": [0.0, 1.0]}, prob=0.95)
    assert_near(found, 1 / (1 + np.exp([-1, 1, 1, -1])))
    np.testing.assert_allclose(found["mean"].unstack(), clusters.shares({"age": [0.0, 1.0]}))
    assert clusters.shares(prob=0.95).shape == (2 * N, 4)


@pytest.mark.thorough
def test_components_of_ones_own():
    rng = np.random.default_rng(0)
    classes = (rng.random(1000) < 0.3).astype(int)
    with pm.Model() as model:
        mix = smx.sparse_allocations("y", 1000, K=2, e0=1.0)
        chance = pm.Beta("chance", 1, 1, dims=mix.component_dim)
        pm.Binomial("k", 5, chance[mix.allocations], observed=answers(rng, classes).sum(axis=1))
    clusters = ignoring_doubts(smx.identify, sample(model, 400, 300), n_clusters=2)
    found = clusters.outcomes(rng.normal(3 * classes))
    assert_near(found, [0, 3])
    assert found["sd"].max() < 0.4
    assert "observed columns" in refusal(clusters.dependence)


@pytest.mark.thorough
def test_dependence_is_quiet_until_a_question_is_repeated(overlapping, iris_fit):
    assert overlapping[0].dependence()["probability"].min() > 0.05
    assert iris_fit.dependence()["probability"].min() > 0.05
    rng, classes = np.random.default_rng(0), np.arange(900) % 2
    items = answers(rng, classes, 0.9).assign(x=rng.normal(2 * classes))
    items["again"] = (items[1] != (rng.random(900) < 0.1)).mask(rng.random(900) < 0.2)
    found = ignoring_doubts(quick_fit, items, n_clusters=2).dependence()
    assert found.index[0] == (1, "again")
    assert found["probability"].iloc[0] < 0.01 < found["probability"].iloc[1]
    assert found["excess"].iloc[0] > 0.15


def test_a_repeated_question_comes_first_although_the_classes_bend_towards_it():
    rng = np.random.default_rng(0)
    items = answers(rng, np.arange(2000) % 2, 0.8)
    items["again"] = items[2] != (rng.random(2000) < 0.05)
    clusters = ignoring_doubts(quick_fit, items, n_clusters=2)
    assert np.ptp(clusters.profiles().loc["2=True"]) > 0.9  # It is 0.6 in truth.
    found = clusters.dependence()
    assert found.index[0] == (2, "again")
    assert found["probability"].iloc[0] < 0.01


def test_bic_is_that_of_polca():
    students = pd.read_csv(Path(__file__).parents[2] / "examples/data/cheating.csv").iloc[:, :4]
    short = {"draws": 200, "tune": 100, "cores": 1, "random_seed": 1, "progressbar": False}
    table = ignoring_doubts(smx.compare_counts, students, [2, 1], **short)
    np.testing.assert_allclose(table["bic"], [957.94, 931.94], atol=0.05)
    assert table["elpd"].diff()[2] > 15
    assert table.loc[1, ["entropy", "smallest"]].tolist() == [1, 1]
    with pytest.raises(TypeError, match="must list"):
        smx.compare_counts(students, 3)


def test_bic_of_one_normal_is_near_its_closed_form():
    rows = np.random.default_rng(0).normal(size=(300, 3))
    normal = stats.multivariate_normal(rows.mean(axis=0), np.cov(rows.T, ddof=0))
    table = smx.compare_counts(rows, [1], cores=1, random_seed=1, progressbar=False)
    assert table["bic"][1] == pytest.approx(9 * np.log(300) - 2 * normal.logpdf(rows).sum(), abs=1)


def test_doubted_strata_can_be_meant(apart):
    strata = np.resize(["North", "north", "South"], 240)
    found = apart[0].shares(strata=strata, as_is=["strata"])
    assert found.equals(apart[0].shares(strata=np.arange(240) % 3))
