"""The log likelihood and the predictive draws of a result."""

import copy
import warnings

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats

import pymc_sparsemix as smx
from pymc_sparsemix.support.compat import container, groups
from tests import reference
from tests.helpers import blobs, ignoring_doubts, mixture_model, quick_fit, sample
from tests.monte_carlo import Z

pytestmark = pytest.mark.usefixtures("uncompiled")

ROWS, CLASSES = blobs(gap=8.0)
X = np.random.default_rng(1).normal(size=(60, 1))
OFFSET = X @ [[3.0, -2.0]]
FRAME = pd.DataFrame(ROWS + OFFSET, [f"row {i}" for i in range(60)], ["a", "b"])
FRAME.iloc[4, 0] = FRAME.iloc[9] = np.nan
EVERYTHING = {"K": 4, "labels": ["far", "near", *[None] * 58], "offset": OFFSET}


def reopened(trace, folder):
    trace.to_netcdf(folder / "trace.nc")
    return ignoring_doubts(smx.identify, az.from_netcdf(folder / "trace.nc"))


def assert_mean(draws, expected):
    """For draws that are independent given the parameters."""
    draws = np.asarray(draws).reshape(-1, *np.shape(expected))
    assert (np.abs(draws.mean(0) - expected) <= Z * draws.std(0) / np.sqrt(len(draws))).all()


@pytest.mark.thorough
def test_the_log_likelihood_is_pymcs_with_gaps_labels_and_an_offset(tmp_path):
    model = mixture_model(FRAME, **EVERYTHING)
    trace = sample(model, 10, 20, chains=2)
    found = reopened(trace, tmp_path).compute_log_likelihood()
    pm.compute_log_likelihood(trace, model=model, progressbar=False)
    assert type(found) is type(trace)
    xr.testing.assert_allclose(found.log_likelihood["y"], trace.log_likelihood["y"], atol=1e-9)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:The inplace keyword")  # in ArviZ 0.23
def test_loo_and_compare_rank_fits_and_leave_their_traces_alone():
    fits = {
        str(K): ignoring_doubts(quick_fit, FRAME.fillna({"b": 0.0}), K=K, offset=OFFSET)
        for K in (1, 5)
    }
    before = copy.deepcopy(groups(fits["5"].trace))
    results = {K: clusters.compute_log_likelihood() for K, clusters in fits.items()}
    fits["5"].sample_posterior_predictive()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Estimated shape parameter of Pareto")
        table, loo = az.compare(results), az.loo(results["5"], pointwise=True)
    assert table.index[0] == "5"
    assert np.isfinite(table.filter(regex="^elpd(_loo)?$")).all(axis=None)
    assert (loo.pareto_k < 2).all()
    assert before.keys() == groups(fits["5"].trace).keys()
    xr.testing.assert_identical(before["posterior"], groups(fits["5"].trace)["posterior"])


@pytest.mark.thorough
def test_replicates_follow_each_draw_with_labels_and_the_offset(tmp_path):
    clusters = reopened(quick_fit(FRAME, **EVERYTHING).trace, tmp_path)
    result = clusters.sample_posterior_predictive(random_seed=1)
    found = result.posterior_predictive["y"]
    assert found.dims == ("chain", "draw", "y_row", "y_feature")
    assert found["y_row"].values.tolist() == FRAME.index.tolist()
    weights, means, precisions = (
        result.posterior[f"y_{part}"].values for part in ("weights", "means", "precisions")
    )
    residuals = found.values - OFFSET
    white = (residuals[:, :, 0] - means[:, :, 0])[..., None, :] @ np.linalg.cholesky(
        precisions[:, :, 0]
    )
    assert stats.kstest(white.ravel(), "norm").pvalue > 1e-4  # The first row has a known class.
    assert_mean(residuals[:, :, 2:].mean(2) - (weights[..., None] * means).sum(2), [0, 0])
    again = clusters.sample_posterior_predictive(random_seed=1).posterior_predictive["y"]
    xr.testing.assert_equal(found, again)


@pytest.mark.filterwarnings("ignore:Passing a dict or None as alias_mapping")  # in ArviZ 0.23
def test_arviz_plots_the_replicates_and_the_relabelled_draws():
    plt.switch_backend("Agg")
    clusters = quick_fit(FRAME, **EVERYTHING)
    check = az.plot_ppc_dist if hasattr(az, "plot_ppc_dist") else az.plot_ppc
    assert (
        check(clusters.sample_posterior_predictive(draws=30), coords={"y_feature": ["a"]})
        is not None
    )
    assert az.plot_trace(clusters.idata, var_names=["y_weights", "y_means"]) is not None
    plt.close("all")


def test_identify_keeps_the_other_groups_draw_by_draw():
    model = mixture_model(ROWS, K=4, e0=0.1)
    trace = ignoring_doubts(smx.identify, sample(model, 60)).sample_posterior_predictive()
    prior = groups(pm.sample_prior_predictive(3, model=model))["prior"]
    idata = ignoring_doubts(smx.identify, container(**groups(trace), prior=prior)).idata
    kept = trace.posterior["y_n_clusters"].values[0] == idata.posterior.sizes["y_component"]
    assert not kept.all()
    np.testing.assert_array_equal(
        idata.posterior_predictive["y"][0], trace.posterior_predictive["y"][0, kept]
    )
    assert idata.prior.sizes["draw"] == 3


def test_new_rows_get_allocations_by_their_features():
    clusters = quick_fit(pd.DataFrame(ROWS, columns=["a", "b"]), K=4, offset=[1.0, 0.0])
    rows = pd.DataFrame({"b": [4.0, 4.2, 0.0], "a": [4.0, np.nan, 0.0]}, list("pqr"))
    result = clusters.sample_posterior_predictive(rows, random_seed=1)
    found = result.posterior_predictive["y_allocations"]
    assert found["y_row"].values.tolist() == list("pqr")
    surprises = []
    for at in np.ndindex(found.shape[:2]):
        weights, means, precisions = (
            result.posterior[f"y_{p}"].values[at] for p in ("weights", "means", "precisions")
        )
        with np.errstate(divide="ignore"):
            scores = np.log(weights) + reference.component_densities(
                rows[["a", "b"]].to_numpy() - [1, 0], means, precisions
            )
        surprises.append(means[found.values[at], 0] - special.softmax(scores, axis=1) @ means[:, 0])
    assert_mean(np.array(surprises)[..., :2], [0, 0])
    assert np.abs(surprises)[:, 2].mean() < 0.01


def test_an_offset_that_differs_by_row_is_asked_for():
    clusters = quick_fit(FRAME, **EVERYTHING)
    with pytest.raises(ValueError, match="Pass it as `offset=`"):
        clusters.sample_posterior_predictive([[20, 20]])
    with pytest.raises(TypeError, match="Pass `rows` too"):
        clusters.sample_posterior_predictive(offset=[1, 1])
    found = clusters.sample_posterior_predictive([[20, 20]] * 2, offset=[[12, 12], [20, 20]])
    assert (found.posterior_predictive["y_allocations"] == [0, 1]).mean() > 0.99


def sampled(model, **options):
    others = [rv for rv in model.free_RVs if not rv.name.startswith("y_")]
    steps = [
        smx.SparseMixtureGibbs(model=model, init=CLASSES, scheme="paper"),
        pm.Metropolis(others, model=model),
    ]
    return sample(model, 100, 300, step=steps, **options)


@pytest.mark.parametrize("recorded", [True, False])
@pytest.mark.thorough
def test_a_random_offset_comes_from_the_trace_or_the_model(recorded, tmp_path):
    with pm.Model() as model:
        beta = pm.Normal("beta", [[3.0, -2.0]], 0.2)
        smx.sparse_mixture("y", ROWS + OFFSET, K=3, offset=pm.Data("x", X) @ beta)
    names = None if recorded else [rv.name for rv in model.free_RVs]
    trace = sampled(model, var_names=names)
    clusters = reopened(trace, tmp_path)
    pm.compute_log_likelihood(trace, model=model, progressbar=False)
    model.set_data("x", [[4.0], [4.0], [-4.0]])
    if not recorded:
        with pytest.raises(ValueError, match="Pass it as `model=`"):
            clusters.compute_log_likelihood()
    found = clusters.compute_log_likelihood(model=None if recorded else model)
    xr.testing.assert_allclose(found.log_likelihood["y"], trace.log_likelihood["y"])
    new = clusters.sample_posterior_predictive([[12, -8], [20, 0], [-4, 16]], model=model)
    means = new.posterior["y_means"].isel(y_component=new.posterior_predictive["y_allocations"])
    np.testing.assert_allclose(means.median(("chain", "draw", "y_feature")), [0, 8, 8], atol=1)
    with pytest.raises(ValueError, match=r"pm\.set_data"):
        clusters.sample_posterior_predictive([[12, -8]] * 2, model=model)


class TestOutcomes:
    NEW = np.array([[0.0, 0.0], [8.0, 8.0], [np.nan, 8.0]])

    @pytest.fixture(scope="class", params=["plain", "dims", "shape"])
    @staticmethod
    def fitted(request):
        with pm.Model() as model:
            rows = pm.Data("rows", ROWS) if request.param == "shape" else ROWS
            mix = smx.sparse_mixture("y", rows, K=2, e0=1.0)
            level = pm.Normal("level", 5, 10, dims=mix.component_dim)
            size = {
                "plain": {},
                "dims": {"dims": "y_row"},
                "shape": {"shape": mix.allocations.shape},
            }
            pm.Normal("o", level[mix.allocations], observed=10.0 * CLASSES, **size[request.param])
            pm.Normal("unrelated", observed=[0.0, 1.0])
        return model, sampled(model)

    @pytest.mark.thorough
    @pytest.mark.parametrize("n", [3, 60])
    def test_outcomes_follow_the_features_of_new_rows(self, fitted, n, tmp_path):
        model, trace = fitted
        with model:
            result = reopened(trace, tmp_path).sample_posterior_predictive(
                np.resize(self.NEW, (n, 2)), random_seed=1
            )
        found = result.posterior_predictive
        assert set(found.data_vars) == {"y_allocations", "o"}
        assert found["o"].dims == ("chain", "draw", "y_row")
        np.testing.assert_allclose(
            found["o"].mean(("chain", "draw")), np.resize([0, 10, 10], n), atol=0.7
        )
        noise = found["o"] - result.posterior["level"].isel(y_component=found["y_allocations"])
        assert stats.kstest(noise.values.ravel(), "norm").pvalue > 1e-4

    def test_replicated_outcomes_go_with_the_replicated_rows(self, fitted):
        model, trace = fitted
        clusters = ignoring_doubts(smx.identify, trace)
        found = clusters.sample_posterior_predictive(
            model=model, random_seed=1
        ).posterior_predictive
        assert set(found.data_vars) == {"y", "o", "unrelated"}
        assert np.mean((found["y"].values.mean(-1) > 4) == (found["o"].values > 5)) > 0.995

    def test_the_model_is_asked_for(self, fitted):
        clusters = ignoring_doubts(smx.identify, fitted[1])
        with pytest.raises(ValueError, match=r"'o'.*Pass it as `model=`"):
            clusters.sample_posterior_predictive(self.NEW)
        with pytest.raises(ValueError, match="Pass the model that was sampled"):
            clusters.sample_posterior_predictive(self.NEW, model=mixture_model(ROWS))


@pytest.mark.thorough
def test_outcomes_in_long_form_with_an_effect_for_each_row():
    with pm.Model() as model:
        mix = smx.sparse_mixture("y", ROWS, K=2, e0=1.0)
        owner = pm.Data("owner", np.arange(120) // 2)
        own = pm.Normal("own", 0, 1, shape=60)
        mean = (10.0 * mix.allocations + own)[owner]
        pm.Normal("o", mean, 0.1, observed=np.repeat(10.0 * CLASSES + 0.5, 2), shape=owner.shape)
        clusters = ignoring_doubts(
            smx.identify,
            sample(
                model,
                200,
                0,
                step=pm.Metropolis([own], blocked=True, scaling=0.01),
                initvals={"own": np.full(60, 0.5)},
                sparse_mixture={"init": CLASSES},
            ),
        )
        with pytest.raises(ValueError, match=r"pm\.set_data"):
            clusters.sample_posterior_predictive([[0, 0], [8, 8]])
        pm.set_data({"owner": [1, 1, 0]})
        found = clusters.sample_posterior_predictive([[0, 0], [8, 8]], random_seed=1)
        assert clusters.sample_posterior_predictive().posterior_predictive["o"].shape[-1] == 3
    values = found.posterior_predictive["o"].values[0]
    assert_mean(values, [10, 10, 0])
    assert stats.kstest(values[:, 2], "norm").pvalue > 1e-4  # New rows have effects of their own.


@pytest.mark.thorough
def test_latent_rows_are_judged_by_what_was_seen():
    with pm.Model() as model:
        mix = smx.sparse_mixture("y", shape=(60, 2), K=3, prior=smx.MixturePrior.from_data(ROWS))
        pm.Normal("seen", mix.values, 0.5, observed=ROWS)
        trace = sample(
            model, 50, 0, step=pm.Metropolis([model["y"]], blocked=True), initvals={"y": ROWS}
        )
    clusters = ignoring_doubts(smx.identify, trace)
    for method in (clusters.compute_log_likelihood, clusters.sample_posterior_predictive):
        with pytest.raises(ValueError, match="needs the model"):
            method()
    found = clusters.compute_log_likelihood(model=model).log_likelihood["seen"]
    weights, means, precisions = (
        trace.posterior[f"y_{part}"].values[0, -1] for part in ("weights", "means", "precisions")
    )
    blurred = np.linalg.inv(np.linalg.inv(precisions) + 0.25 * np.eye(2))
    densities = reference.component_densities(ROWS, means, blurred)
    np.testing.assert_allclose(found[0, -1], special.logsumexp(densities, 1, weights), rtol=1e-6)
    seen = clusters.sample_posterior_predictive(model=model, random_seed=1).posterior_predictive[
        "seen"
    ]
    assert (
        stats.kstest((seen.values - trace.posterior["y"].values).ravel() / 0.5, "norm").pvalue
        > 1e-4
    )


@pytest.mark.thorough
def test_large_results_are_thinned_or_refused(monkeypatch, caplog):
    clusters = quick_fit(ROWS)
    whole = clusters.compute_log_likelihood().log_likelihood["y"]
    monkeypatch.setattr("pymc_sparsemix.posterior.with_model.workflow._BUDGET", 8 * 60 * 120)
    with caplog.at_level("WARNING", "pymc.sparsemix"):
        thinned = clusters.compute_log_likelihood()
    assert "Pass `draws=`" in caplog.text
    assert thinned.posterior.sizes["draw"] == 60
    xr.testing.assert_equal(thinned.log_likelihood["y"], whole.sel(draw=thinned.posterior["draw"]))
    assert clusters.sample_posterior_predictive().posterior_predictive.sizes["draw"] == 30
    monkeypatch.setattr("pymc_sparsemix.support.limits.memory_limit", lambda: 100_000)
    with pytest.raises(MemoryError, match="Lower `draws`"):
        clusters.compute_log_likelihood(draws=200)
    assert clusters.compute_log_likelihood(draws=10).log_likelihood.sizes["draw"] == 10
