"""Covariates and groups, from the table to the answers."""

from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

import pymc_sparsemix as smx
from pymc_sparsemix.table.frames import as_frame
from pymc_sparsemix.table.predictors import read_predictors
from pymc_sparsemix.table.reading import Reader
from tests.helpers import ignoring_doubts, mixture_model, quick_fit, sample
from tests.traces.make import patterns

pytestmark = pytest.mark.usefixtures("uncompiled")

FEATURES, NAMED = ["a", "b"], {"covariates": ["age", "arm"], "groups": "site"}


def patients(n=400, seed=0, spread=1.0):
    """Three clusters that lie far apart, so that the rest is a plain multinomial regression."""
    rng = np.random.default_rng(seed)
    age, arm = rng.normal(50, 10, n), rng.choice(["drug", "none", "placebo"], n)
    site = rng.integers(12, size=n)
    logits = np.outer(age - 50, [0, 0.1, -0.05]) + np.outer(arm == "none", [0, 0, 1]) + [1, 0, -1]
    logits += rng.normal(0, spread, (12, 3))[site]
    truth = (logits + rng.gumbel(size=(n, 3))).argmax(axis=1)
    rows = rng.normal(size=(n, 2)) + np.array([[12, 0], [0, 18], [0, 0]])[truth]
    frame = pd.DataFrame(rows, [f"p{i}" for i in range(n)], FEATURES)
    return frame.assign(age=age, arm=arm, site=[f"s{each}" for each in site]), truth


FRAME, TRUTH = patients()


@pytest.fixture(scope="module")
def clusters():
    return quick_fit(FRAME, **NAMED, K=6, keep_allocations=True)


def test_the_coefficients_are_those_of_a_multinomial_regression():
    frame = patients(1500, spread=0)[0].drop(columns="site")
    found = quick_fit(frame, covariates=["age", "arm"], K=6, e0=1e-6, thin=1)
    design = np.column_stack(
        [np.ones(1500), frame.age, frame.arm == "none", frame.arm == "placebo"]
    )

    def loss(flat):
        logits = design @ np.c_[np.zeros(4), flat.reshape(2, 4).T]
        return -special.log_softmax(logits, axis=1)[np.arange(1500), found.labels].sum()

    table = found.coefficients()
    assert table.loc[1].index.tolist() == ["intercept", "age", "arm=none", "arm=placebo"]
    best = optimize.minimize(loss, np.zeros(8))
    assert (abs(table["mean"] - best.x) < 0.4 * table["sd"]).all()
    p = special.softmax(design @ np.c_[np.zeros(4), best.x.reshape(2, 4).T], axis=1)[:, 1:]
    variances = p[:, :, None] * (np.eye(2) - p[:, None])
    information = np.einsum("ikl,ia,ib->kalb", variances, design, design).reshape(8, 8)
    np.testing.assert_allclose(table["sd"], np.diag(np.linalg.inv(information)) ** 0.5, rtol=0.2)
    np.testing.assert_allclose(found.coefficients(1).loc[0, "mean"], -table.loc[1, "mean"])
    shares = found.labels.value_counts(normalize=True).sort_index()
    np.testing.assert_allclose(found.summary()["weight", "mean"], shares, atol=0.005)
    np.testing.assert_allclose(found.shares().mean(), shares, atol=0.005)


def test_named_columns_are_no_features_and_are_found_in_new_rows(clusters):
    assert clusters.n_clusters == 3
    assert smx.misclassification_rate(TRUTH, clusters.labels) == 0
    assert clusters.relevance().index.tolist() == FEATURES
    assert "Covariates: 'age', 'arm'" in repr(clusters)
    blank = FRAME.iloc[:5].assign(a=np.nan, b=np.nan)
    expected = clusters.shares(blank[["arm", "age"]], blank.site)
    pd.testing.assert_frame_equal(clusters.predict_proba(blank), expected)
    for groups in (None, "site"):
        pd.testing.assert_frame_equal(clusters.shares(blank, groups), expected)
    elsewhere = clusters.predict_proba(blank.drop(columns="site"), groups="new")
    pd.testing.assert_frame_equal(elsewhere, clusters.shares(blank.drop(columns="site")))
    shuffled = {"covariates": blank[::-1], "groups": blank.site[::-1]}
    pd.testing.assert_frame_equal(clusters.predict_proba(blank[FEATURES], **shuffled), expected)
    arrays = {"covariates": blank[["age", "arm"]].to_numpy(), "groups": blank.site.tolist()}
    np.testing.assert_allclose(clusters.predict_proba(np.full((5, 2), np.nan), **arrays), expected)
    for record in (blank.iloc[0], blank.iloc[0].to_dict()):
        np.testing.assert_allclose(clusters.predict_proba(record), expected[:1])


def test_a_new_group_averages_over_the_effects(clusters):
    line, draws = {"age": [FRAME.age.mean()], "arm": ["drug"]}, clusters.idata.posterior
    coefficients = draws["y_coefficients"].values.reshape(-1, 3, 4)
    logits = coefficients[..., 0] + coefficients[..., 1] * FRAME.age.mean()
    effects = np.random.default_rng(0).normal(size=(200, *logits.shape))
    effects *= draws["y_group_spread"].values.reshape(-1, 1)
    expected = special.softmax(logits + effects, axis=-1).mean(axis=(0, 1))
    np.testing.assert_allclose(clusters.shares(line, ["elsewhere"]).iloc[0], expected, atol=0.01)
    np.testing.assert_allclose(clusters.shares(line).iloc[0], expected, atol=0.01)
    by_site = pd.crosstab(FRAME.site, clusters.labels, normalize="index")
    np.testing.assert_allclose(clusters.shares(), by_site, atol=0.12)
    assert clusters.shares().index.equals(by_site.index)


def test_the_log_likelihood_is_pymcs_and_replicates_follow_the_covariates(clusters):
    model = mixture_model(FRAME, **NAMED, K=6)
    ours = clusters.compute_log_likelihood(model=model, draws=5)
    theirs = pm.compute_log_likelihood(
        clusters.compute_log_likelihood(draws=5), var_names=["y"], model=model,
        extend_inferencedata=False, progressbar=False,
    )  # fmt: skip
    np.testing.assert_allclose(ours.log_likelihood["y"], theirs["y"], atol=1e-8)
    np.testing.assert_allclose(
        clusters.score_samples(FRAME).mean(), ours.log_likelihood["y"].mean(), atol=0.06
    )
    rows = clusters.sample_posterior_predictive(random_seed=1).posterior_predictive["y"]
    in_second = (rows[..., 1] > 9).mean(["chain", "draw"])
    second = clusters.labels[TRUTH == 1].iloc[0]
    assert np.abs(in_second - clusters.shares(FRAME, FRAME.site)[second].to_numpy()).max() < 0.12
    drawn = clusters.sample_posterior_predictive(FRAME[:3], random_seed=1).posterior_predictive
    assert drawn["y_allocations"].shape[2:] == (3,)


def test_a_saved_trace_gives_the_same_answers(clusters, tmp_path):
    clusters.trace.to_netcdf(tmp_path / "trace.nc")
    again = smx.identify(az.from_netcdf(tmp_path / "trace.nc"))
    pd.testing.assert_frame_equal(again.coefficients(), clusters.coefficients())
    pd.testing.assert_frame_equal(again.shares(), clusters.shares())
    pd.testing.assert_frame_equal(again.predict_proba(FRAME[:3]), clusters.predict_proba(FRAME[:3]))


def test_merged_clusters_add_up_their_shares(clusters):
    merged = ignoring_doubts(clusters.merged, 2)
    added = [clusters.shares()[pieces].sum(axis=1) for pieces in merged.components]
    np.testing.assert_allclose(merged.shares(), np.transpose(added), atol=0.03)
    assert len(merged.coefficients()) == 4
    assert merged.idata.posterior["y_slopes"].shape[2:] == (2, 3)


def test_the_plot_shows_the_shares(clusters):
    lines = smx.plot_shares(clusters, "site").lines
    np.testing.assert_allclose(
        lines[0].get_ydata(), clusters.shares()[0].sort_values(ascending=False)
    )
    oldest = clusters.shares(FRAME.assign(age=FRAME.age.max()), FRAME.site).mean()
    ends = [line.get_ydata()[-1] for line in smx.plot_shares(clusters, "age").lines]
    np.testing.assert_allclose(ends, oldest, atol=0.01)
    labels = smx.plot_shares(clusters, "arm").get_xticklabels()
    assert [label.get_text() for label in labels] == ["drug", "none", "placebo"]
    with pytest.raises(ValueError, match="Choose from 'age', 'arm', 'site'"):
        smx.plot_shares(clusters, "a")
    plt.close("all")


@given(st.floats(1e-6, 1e6), st.floats(-1e3, 1e3), st.permutations(["drug", "none", "placebo"]))
def test_units_and_order_leave_the_prior_as_it_is(factor, shift, levels):
    def covariance_of_logits(frame):
        coding, (values, _) = read_predictors(Reader(True), as_frame(frame, "covariates"), None)
        center, basis = coding.standardisation(values)
        terms = (coding.expand(values) - center) @ basis
        return terms @ terms.T

    frame = FRAME[["age", "arm"]][:30].assign(old=FRAME.age > 55)
    other = frame.assign(
        age=(frame.age + shift) * factor,
        arm=pd.Categorical(frame.arm, levels),
        old=np.where(frame.old, "older", "younger"),
    )
    expected = covariance_of_logits(frame)
    np.testing.assert_allclose(covariance_of_logits(other.iloc[:, ::-1]), expected, atol=1e-8)


def test_frames_are_matched_by_their_index():
    def recorded(**arguments):
        model = mixture_model(FRAME[FEATURES], **arguments)
        return np.column_stack([model[f"y_{key}"].get_value() for key in arguments])

    shuffled = FRAME.sample(frac=1, random_state=0)
    np.testing.assert_array_equal(
        recorded(covariates=shuffled[["age", "arm"]], groups=shuffled.site),
        recorded(covariates=FRAME[["age", "arm"]].to_dict("list"), groups=FRAME.site.tolist()),
    )
    with pm.Model(coords={"patient": FRAME.index}) as model:
        smx.sparse_allocations("y", dims="patient", covariates=shuffled.age)
    np.testing.assert_array_equal(model["y_covariates"].get_value()[:, 0], FRAME.age)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"covariates": FRAME.age.mask(FRAME.age > 70)},
            r"'age' of `covariates` is missing in \d+ of 400.*dropna",
        ),
        ({"covariates": FRAME.arm.replace("none", " ")}, "'arm' of `covariates` is missing"),
        ({"groups": FRAME.site.mask(FRAME.age > 70)}, "'site' of `groups` is missing"),
        ({"covariates": FRAME[["age"]].assign(year=2020)}, "'year' is constant. Drop it"),
        ({"covariates": FRAME[["age"]].assign(ward="A")}, "'ward' is constant. Drop it"),
        ({"covariates": FRAME[["age", "arm"]].assign(born=-FRAME.age)}, "'age', 'born' are redun"),
        ({"covariates": pd.get_dummies(FRAME.arm)}, "'drug', 'none', 'placebo' are redundant"),
        ({"covariates": FRAME.index.to_series(name="id")}, "'id' .* has 400 different"),
        ({"covariates": FRAME.age.rename("intercept")}, "must differ .* 'intercept'"),
        ({"groups": np.arange(400)}, "different in every row"),
        ({"groups": [*FRAME.site][1:]}, "399 lines for 400 rows"),
        ({"groups": np.ones(400)}, "only one group"),
        ({"groups": FRAME[["arm", "site"]]}, "must be one column"),
        ({"covariates": ["Age"]}, "names 'Age'.*Choose from 'a', 'b'"),
        ({"covariates": FEATURES}, "no feature is left"),
        ({"covariates": FRAME.age[:300]}, "index of `covariates` cannot be matched"),
        ({"covariates": FRAME.age.to_numpy()[:300]}, "300 lines for 400 rows"),
    ],
)
def test_bad_predictors_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        smx.fit(FRAME[FEATURES], **arguments)


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (pd.Series(range(400), FRAME.index, name="id"), "'id' .* looks like a row number"),
        (FRAME.age.mask(FRAME.age > 70, -99), "'age' .* has -99"),
        (FRAME[["a", "age"]], "'a' .* among the `covariates` too"),
    ],
)
def test_doubtful_covariates_are_named(covariates, message):
    with pytest.raises(ValueError, match=message):
        mixture_model(FRAME[FEATURES], covariates=covariates)


def test_new_rows_need_what_the_fit_had(clusters, iris_fit):
    with pytest.raises(
        ValueError, match=r"'arm' of `rows` has 'sham', which the fitted.*Recode it"
    ):
        clusters.predict(FRAME[:2].assign(arm="sham"))
    with pytest.raises(TypeError, match="need their covariates 'age', 'arm'"):
        clusters.predict(FRAME[FEATURES])
    with pytest.raises(TypeError, match="need their groups"):
        clusters.predict(FRAME.drop(columns="site"))
    with pytest.raises(ValueError, match="`covariates` lacks the columns 'arm'"):
        clusters.shares({"age": [50]})
    with pytest.raises(TypeError, match="fitted without `groups`"):
        iris_fit.shares(groups=["s1"])


def test_parts_that_move_together_cannot_be_fixed_alone():
    model = pm.observe(mixture_model(FRAME, **NAMED, K=3), {"y_group_spread": 1.0})
    with pytest.raises(ValueError, match=r"updated together.*marginalize"):
        smx.SparseMixtureGibbs(model=model)
    marginal = smx.marginalize(model)
    assert np.isfinite(marginal.compile_logp()(marginal.initial_point()))


def test_the_marginal_density_is_scipys():
    frame = FRAME[:20]
    with pm.Model() as model:
        mix = smx.sparse_allocations("y", 20, K=3, e0=1, covariates=frame.age, groups=frame.arm)
        level = pm.Flat("level", dims=mix.component_dim)
        pm.Normal("seen", level[mix.allocations], observed=frame.a)
    marginal, rng = smx.marginalize(model), np.random.default_rng(0)
    start = marginal.initial_point()
    changed = ("y_slopes", "y_group_effects", "level")

    def difference(point):
        slopes, effects, levels = (point[name] for name in changed)
        logits = slopes * stats.zscore(frame.age.to_numpy())
        logits += effects[:, pd.factorize(frame.arm, sort=True)[0]]
        scores = special.log_softmax(logits, axis=0) + stats.norm.logpdf(frame.a, levels[:, None])
        prior = stats.norm.logpdf(slopes, 0, 1.5).sum() + stats.norm.logpdf(effects).sum()
        return marginal.compile_logp()(point) - special.logsumexp(scores, axis=0).sum() - prior

    other = start | {name: rng.normal(size=start[name].shape) for name in changed}
    assert difference(other) == pytest.approx(difference(start))


def levels_of(frame):
    with pm.Model(coords={"patient": frame.index}) as model:
        predictors = {"covariates": frame[["age", "arm"]], "groups": frame.site}
        mix = smx.sparse_allocations("y", K=5, dims="patient", **predictors)
        level = pm.Normal("level", 0, 10, dims=mix.component_dim)
        pm.Normal(
            "seen", level[mix.allocations], observed=(frame.a - frame.b) / 2**0.5, dims="patient"
        )
    return model


@pytest.mark.thorough
def test_a_model_of_ones_own_goes_as_far_as_new_units(clusters):
    model = levels_of(FRAME)
    found = ignoring_doubts(smx.identify, sample(model, 150, 150))
    assert smx.misclassification_rate(TRUTH, found.labels) == 0
    table = clusters.coefficients()
    assert (abs(found.coefficients()["mean"] - table["mean"]) < table["sd"]).all()
    assert found.compute_log_likelihood(model=model, draws=5).log_likelihood["seen"].shape[2] == 400

    # One newcomer has constant covariates, and lies midway between two clusters.
    levels = found.summary()["level", "mean"]
    midway = levels[[0, 2]].mean()
    newcomer = FRAME[7:8].assign(a=2**0.5 * midway, b=0.0)
    shares = found.shares(newcomer, newcomer.site).iloc[0]
    odds = shares * stats.norm.pdf(midway, levels)
    predicted = found.predict_proba(model=levels_of(newcomer)).iloc[0]
    np.testing.assert_allclose(predicted, odds / odds.sum(), atol=0.1)
    newcomers = FRAME[:50].assign(age=80.0, site="new")
    drawn = found.sample_posterior_predictive(
        model=levels_of(newcomers), new_units=True, random_seed=0
    ).posterior_predictive["seen"]
    expected = found.shares(newcomers, newcomers.site).mean() @ levels
    assert drawn.mean().item() == pytest.approx(expected, abs=1)


@pytest.mark.parametrize(
    "options",
    [
        {"kinds": {"c": "categorical", "d": "count"}},
        pytest.param({"family": "student-t"}, marks=pytest.mark.thorough),
        pytest.param({"covariance": "diagonal"}, marks=pytest.mark.thorough),
        pytest.param({"covariance": "full", "mean_prior": "standard"}, marks=pytest.mark.thorough),
    ],
)
def test_every_family_works_with_gaps_and_known_labels(options, clusters):
    frame, rng = FRAME.assign(a=FRAME.a.mask(np.arange(400) % 40 == 5)), np.random.default_rng(1)
    if "kinds" in options:
        frame = frame.assign(c=rng.binomial(2, 0.2 + 0.3 * TRUTH), d=rng.poisson(1 + TRUTH))
    labels = clusters.labels.where(np.arange(400) < 30)
    found = ignoring_doubts(quick_fit, frame, **NAMED, K=6, labels=labels, **options)
    assert (found.labels == clusters.labels).mean() > 0.98
    table = clusters.coefficients()
    assert (abs(found.coefficients()["mean"] - table["mean"]) < table["sd"]).all()


@pytest.mark.thorough
def test_latent_rows(clusters):
    with pm.Model() as model:
        prior = smx.MixturePrior.from_data(FRAME[FEATURES])
        predictors = {"covariates": FRAME[["age", "arm"]].to_dict("list"), "groups": [*FRAME.site]}
        mix = smx.sparse_mixture("y", shape=(400, 2), prior=prior, K=6, **predictors)
        pm.Normal("seen", mix.values, 0.5, observed=FRAME[FEATURES])
    found = ignoring_doubts(smx.identify, sample(model, 150, 250))
    table = clusters.coefficients()
    assert (abs(found.coefficients()["mean"] - table["mean"]) < table["sd"]).all()


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parents[1].glob("traces/format4-*.nc")), ids=lambda p: p.stem
)
def test_stored_traces_keep_opening(path):
    found, table = ignoring_doubts(smx.identify, az.from_netcdf(path)), patterns()
    assert repr(found).startswith("2 clusters in 84 rows, as imposed")
    assert found.labels.equals(pd.Series(table.a > 6, dtype=int))
    assert found.predict(table).equals(found.labels)
    assert found.shares().index.tolist() == [0, 1, 2, 3, 4]
    assert found.coefficients().loc[(1, "age"), "lower"] > 0


def test_a_single_cluster_has_no_coefficients_and_all_the_shares():
    frame = FRAME[TRUTH == 0].rename(columns={"site": "owner"})
    found = ignoring_doubts(quick_fit, frame, covariates=["age", "arm"], groups="owner", draws=50)
    assert found.coefficients().empty
    np.testing.assert_allclose(found.shares(), 1)
    assert found.entropy == 1
    assert "y_slopes" not in mixture_model(FRAME[FEATURES], covariates=[]).named_vars


def test_more_covariates_than_rows_are_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match=r"45 terms, and there are only 30 rows"):
        smx.fit(rng.normal(size=30), covariates=rng.normal(size=(30, 45)))
