"""Mixed and wide tables, from the frame to the report."""

import tracemalloc

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pymc_sparsemix as smx
from pymc_sparsemix.families.independent import counts
from pymc_sparsemix.numerics import jit, program
from pymc_sparsemix.support import limits
from tests.helpers import blobs, ignoring_doubts, mixture_model, quick_fit, sample
from tests.plots.test_plots import PLOTS

pytestmark = pytest.mark.thorough

COLOURS = np.array(["<b>red</b>", r"$\green$", "blue"])


def mixed(n=300, seed=0):
    rng, classes = np.random.default_rng(seed), np.repeat([0, 1, 2], [n // 2, n // 3, n // 6])
    frame = pd.DataFrame(
        {
            "colour": COLOURS[np.where(rng.random(n) < 0.9, classes, rng.integers(3, size=n))],
            "x": rng.normal(6 * (classes == 1)),
            "visits": rng.negative_binomial(6, np.where(classes == 2, 0.1, 0.75)),
            "coin": rng.random(n) < 0.5,
            "y": rng.normal(size=n),
            "idle": rng.negative_binomial(0.6, 0.3, n) * (rng.random(n) < 0.6),
        }
    )
    return frame.astype({"coin": object}).mask(rng.random(frame.shape) < 0.02), classes


KINDS = {"visits": "count", "idle": "count"}
FRAME, CLASSES = mixed()


@pytest.fixture(scope="module", params=["adaptive", "diagonal"])
def clusters(request):
    options = {"thin": 6, "draws": 100, "tune": 30, "keep_allocations": True}
    return quick_fit(FRAME, kinds=KINDS, covariance=request.param, e0=1e-7, **options)


def test_a_mixed_table_is_clustered_and_described(clusters, tmp_path):
    assert np.mean(clusters.labels != CLASSES) < 0.03
    assert clusters.relevance()["relevant"].to_dict() == {
        name: name in ("colour", "x", "visits") for name in FRAME
    }
    summary = clusters.summary().xs("mean", axis=1, level=1)
    assert summary.loc[2, "colour=blue"] > 0.8
    assert summary.loc[2, "visits"] == pytest.approx(54, rel=0.15)
    assert "Continuous: 'x', 'y'. Categorical: 'colour', 'coin'. Count: 'visits', 'idle'." in repr(
        clusters
    )
    assert "&lt;b&gt;red" in clusters._repr_html_()
    gaps = clusters.imputed()
    assert len(gaps) == FRAME.isna().sum().sum()
    assert set(gaps.xs("colour", level="feature")["level"]) <= set(COLOURS)
    assert clusters.merged().n_clusters == 3
    assert clusters.merged(2).idata.posterior["y_probabilities"].shape[2:] == (2, 5)

    clusters.trace.to_netcdf(tmp_path / "trace.nc")
    again = smx.identify(az.from_netcdf(tmp_path / "trace.nc"))
    np.testing.assert_allclose(
        again.predict_proba(FRAME.iloc[:, ::-1]), clusters.membership, atol=1e-9
    )
    replicates = again.sample_posterior_predictive(random_seed=1).posterior_predictive["y"]
    assert (replicates[..., 5] == 0).mean() == pytest.approx(
        (FRAME.idle.dropna() == 0).mean(), abs=0.04
    )
    with pytest.warns(smx.SparseMixtureWarning, match="'pink', which the fitted rows did not"):
        new = again.predict_proba(FRAME.head(3).assign(colour="pink"))
    np.testing.assert_allclose(new, again.predict_proba(FRAME.head(3).assign(colour=None)))


def test_every_plot_draws(clusters):
    for plot in PLOTS:
        first = np.ravel(plot(clusters))[0]
        first.figure.canvas.draw()
        assert first.has_data()
        plt.close(first.figure)
    with pytest.raises(ValueError, match="plot_profiles"):
        smx.plot_clusters(clusters, features="colour")
    plt.close("all")


@pytest.mark.usefixtures("uncompiled")
def test_the_log_likelihood_is_pymcs(clusters):
    diagonal = "y_diagonal_tie" in clusters.trace.posterior
    model = mixture_model(FRAME, kinds=KINDS, covariance="diagonal" if diagonal else "adaptive")
    ours = clusters.compute_log_likelihood(draws=3)
    theirs = pm.compute_log_likelihood(
        ours, model=model, extend_inferencedata=False, progressbar=False
    )
    np.testing.assert_allclose(ours.log_likelihood["y"], theirs["y"], rtol=1e-6)


@pytest.mark.parametrize("kind", ["categorical", "count"])
def test_independent_columns_are_one_cluster(kind):
    rng = np.random.default_rng(1)
    rows = rng.negative_binomial([0.5, 2, 50, 5], [0.3, 0.5, 0.95, 0.6], (800, 4)) * (
        rng.random((800, 4)) < [1, 0.4, 1, 1]
    )
    clusters = smx.fit(rows, kinds=kind, random_seed=1, progressbar=False)  # A warning would fail.
    assert clusters.n_clusters == 1
    assert clusters.n_clusters_posterior[1] > 0.7


@pytest.mark.parametrize("shift", [0, 2.5])
def test_more_features_than_rows(shift):
    rows, classes = np.random.default_rng(0).normal(size=(60, 500)), np.arange(60) % 3
    rows[:, :15] += shift * (classes[:, None] == np.arange(15) % 3)
    with pytest.raises(ValueError, match='covariance="diagonal"'):
        quick_fit(rows)
    clusters = quick_fit(rows, covariance="diagonal", K=6, thin=1, draws=60, tune=40)
    assert smx.misclassification_rate(classes * bool(shift), clusters.labels) == 0
    assert np.flatnonzero(clusters.relevance()["relevant"]).tolist() == list(
        range(15 * bool(shift))
    )


def test_labels_and_an_outcome_beside_categories():
    labels = np.where(np.arange(300) % 25 == 0, np.array(list("abc"))[CLASSES], None)
    with pm.Model() as model:
        mix = smx.sparse_mixture(
            "y", FRAME[["colour", "coin", "visits"]], K=6, kinds={"visits": "count"}, labels=labels
        )
        level = pm.Normal("level", 0, 5, dims=mix.component_dim)
        pm.Normal("outcome", level[mix.allocations], 1, observed=FRAME.x.fillna(0))
    clusters = ignoring_doubts(smx.identify, sample(model, 150, 200))
    assert np.mean(clusters.labels == np.array(list("abc"))[CLASSES]) > 0.95
    assert clusters.summary().loc["b", ("level", "mean")] == pytest.approx(6, abs=0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"offset": 1.0}, "`offset` needs continuous.*'colour', 'coin' are categorical"),
        ({"marginalize": True}, "`marginalize` needs continuous"),
        ({"covariance": "diagonal", "family": "student-t"}, "is Gaussian"),
        ({"kinds": {"visit": "count"}}, "`kinds` names 'visit'"),
        ({"kinds": {"x": "count"}}, "'x'.* to hold counts"),
        ({"kinds": {"x": "ordinal"}}, "must be one of"),
        ({"kinds": {"x": "categorical"}}, "limit is 100"),
    ],
)
def test_what_does_not_apply_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        mixture_model(
            FRAME.drop(columns=["idle"]).assign(visits=FRAME.visits + FRAME.y / 9), **options
        )


def test_parameters_cannot_be_taken_from_the_step():
    with pm.Model() as model:
        smx.sparse_mixture("y", FRAME[["colour", "coin"]], K=3)
        pm.Potential("pull", model["y_probabilities"][0, 0])
        with pytest.raises(ValueError, match="drawn together"):
            smx.SparseMixtureGibbs(compile_kwargs={"mode": "FAST_COMPILE"})


@pytest.mark.parametrize("shape", [(300, 4), (24, 60)])
def test_rounded_diagonal_columns_make_no_clusters_and_keep_their_variance(shape):
    rng = np.random.default_rng(0)
    rows = np.where(rng.random(shape) < 0.05, np.nan, rng.normal(0.3, 1, shape).round())
    with pytest.warns(smx.SparseMixtureWarning, match="'0', '1'.* treated as rounded"):
        mixture_model(rows, covariance="diagonal")
    clusters = ignoring_doubts(quick_fit, rows, covariance="diagonal", K=6, draws=60, tune=60)
    assert clusters.n_clusters == 1
    variances = clusters.idata.posterior["y_variances"].mean(("chain", "draw", "y_component"))
    np.testing.assert_allclose(variances, np.nanvar(rows, axis=0) - 1 / 12, atol=0.04)


def test_correlated_diagonal_columns_are_named_and_the_advice_works():
    rng, classes = np.random.default_rng(0), np.arange(90) % 2
    factors = np.c_[rng.normal(8 * classes) / 4, rng.normal(size=(90, 3))]
    rows = rng.normal(factors @ rng.normal(size=(4, 120)))
    clusters = ignoring_doubts(quick_fit, rows, covariance="diagonal", chains=1, draws=30, tune=20)
    assert clusters.n_clusters > 2
    assert "features are correlated: the 120 hold" in str(clusters.warnings)
    scores = np.linalg.svd(rows - rows.mean(axis=0), full_matrices=False)[0][:, :4]
    assert smx.misclassification_rate(classes, quick_fit(scores).labels) < 0.02


def test_merging_joins_skewed_groups_beside_categories():
    rng, classes = np.random.default_rng(0), np.arange(1500) % 2
    rows = rng.beta(1.5, 4, (1500, 2)) + 2 * classes[:, None]  # no tail to stay apart
    answers = {f"q{j}": rng.random(1500) < 0.35 + 0.3 * classes for j in range(3)}
    pieces = ignoring_doubts(
        quick_fit, pd.DataFrame(rows).assign(**answers), thin=1, tune=100, coarsen=False
    )
    assert pieces.n_clusters > 2
    assert ignoring_doubts(pieces.merged).n_clusters == 2


def test_levels_are_recognised_after_a_change_of_type():
    frame = pd.DataFrame({"flag": CLASSES == 0, "code": np.array(["01", "02", "03"])[CLASSES]})
    frame["x"] = FRAME["x"].to_numpy()
    clusters = ignoring_doubts(quick_fit, frame, kinds={"code": "categorical"}, draws=20, tune=20)
    changed = frame.astype({"flag": int, "code": int})
    pd.testing.assert_frame_equal(clusters.predict_proba(changed), clusters.predict_proba(frame))


def test_a_plot_of_profiles_stacks_every_level_in_its_own_order(clusters):
    ax = smx.plot_profiles(clusters)
    means, summary = ax.figure.axes[1], clusters.summary().xs("mean", axis=1, level=1)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["colour", "coin"]
    assert [label.get_text() for label in means.get_yticklabels()] == ["x", "visits", "y", "idle"]
    for name, bars in zip(("colour", "coin"), ax.containers, strict=True):
        expected = summary.filter(like=f"{name}=").to_numpy()
        ends = np.reshape([bar.get_x() + bar.get_width() for bar in bars], expected.shape)
        np.testing.assert_allclose(ends, expected.cumsum(axis=1))
    assert " | ".join(sorted(COLOURS)) in [text.get_text() for text in ax.texts]
    for own in (plt.subplots()[1], plt.figure().add_axes((0.1, 0.1, 0.8, 0.8))):
        assert smx.plot_profiles(clusters, own) is own
        assert own.figure.axes[1].get_position().y1 < own.get_position().y0
    first, second = plt.subplots(1, 2)[1]
    assert smx.plot_profiles(clusters, (first, second)) is first
    assert second.has_data()
    plt.close("all")


def test_memory_grows_with_the_cells_and_not_with_the_levels():
    rng, peaks = np.random.default_rng(0), []
    for n, levels in ((100, 4), (6000, 4), (6000, 100)):  # The first run loads the code.
        frame = pd.DataFrame(rng.integers(levels, size=(n, 10))).astype("category")
        tracemalloc.start()
        clusters = ignoring_doubts(quick_fit, frame, K=2, chains=1, draws=3, tune=0, scheme="paper")
        assert len(clusters.labels) == n
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


@pytest.mark.parametrize(
    ("limit", "value", "message", "remedy"),
    [
        ("MOST_CELLS", 500, "600 cells .* a sample of the rows", np.s_[::2, :]),
        ("MOST_LEVELS_IN_ALL", 4, "5 levels in all.* fewer columns", np.s_[:, :1]),
    ],
)
def test_too_large_a_table_is_refused(limit, value, message, remedy, monkeypatch):
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(ValueError, match=message):
        mixture_model(frame := FRAME[["colour", "coin"]])
    mixture_model(frame.iloc[remedy])


def test_a_gaussian_fit_compiles_nothing_of_these_columns(monkeypatch):
    modules, job_for = set(), jit.job_for

    def noting(function, *arguments):
        modules.add(function.__module__)
        return job_for(function, *arguments)

    monkeypatch.setattr(jit, "job_for", noting)
    monkeypatch.setattr(program, "job_for", noting)
    ignoring_doubts(smx.fit, blobs()[0], draws=5, tune=5, chains=1, progressbar=False)
    assert any("gaussian" in name for name in modules)
    assert not any(word in name for name in modules for word in ("independent", "pace"))


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_the_prior_of_counts_is_centred_on_the_best_fit_to_the_column(seed):
    rng = np.random.default_rng(seed)
    mean, size, kept = rng.lognormal(1, 1), rng.lognormal(1, 1), rng.choice([0.5, 1])
    cells = rng.negative_binomial(size, size / (size + mean), 100) * (rng.random(100) < kept)
    cells[0] += 1
    rate, zeros = counts._fit_column(np.r_[cells, np.nan])
    sizes = np.exp(np.linspace(-5, 10, 300))[:, None]

    def fit(rate, zeros):
        plain = stats.nbinom.pmf(cells, sizes, sizes / (sizes + rate))
        return np.log(zeros * (cells == 0) + (1 - zeros) * plain + 1e-300).sum(axis=1).max()

    others = [(rate * a, max(zeros + b, 0)) for a in (0.9, 1, 1.1) for b in (-0.03, 0, 0.03)]
    assert fit(rate, zeros) > max(fit(*other) for other in others) - 0.01
