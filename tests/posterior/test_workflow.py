"""The rest of PyMC's workflow: prediction, model comparison, NUTS and files."""

import subprocess
import sys
import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special

import pymc_sparsemix as smx
from pymc_sparsemix.posterior.with_model.units.likelihood import _untie
from tests import reference
from tests.helpers import blobs, ignoring_doubts, mixture_model, sample
from tests.monte_carlo import Z, batch_error

ROWS, CLASSES = blobs(90)
TRACES = Path(__file__).parents[1] / "traces"


def scipy_scores(posterior, rows, draw):
    weights, means, precisions = (
        posterior[f"y_{p}"].values[0, draw] for p in ("weights", "means", "precisions")
    )
    with np.errstate(divide="ignore"):
        return np.log(weights) + reference.component_densities(rows, means, precisions)


@pytest.mark.filterwarnings("ignore:The following trace variables were implicitly frozen")
@pytest.mark.usefixtures("uncompiled")
def test_posterior_predictive_also_at_a_new_length():
    with pm.Model() as model:
        smx.sparse_mixture("y", pm.Data("rows", ROWS[:, 0]), K=4)
        idata = sample(model, 400)
        same = pm.sample_posterior_predictive(idata, random_seed=1, progressbar=False)
        pm.set_data({"rows": np.zeros(7)})
        other = pm.sample_posterior_predictive(idata, random_seed=2, progressbar=False)
    for replicates, n in ((same, 90), (other, 7)):
        values = replicates.posterior_predictive["y"].values[0, :, :, 0]
        assert values.shape == (400, n)
        shares = (values > 6).mean(axis=1)
        assert abs(shares.mean() - 1 / 3) < Z * batch_error(shares)
        assert values[values > 6].mean() == pytest.approx(ROWS[CLASSES == 1, 0].mean(), abs=0.2)
        assert len(np.unique(values[0])) == n


@pytest.mark.usefixtures("uncompiled")
def test_log_likelihood_matches_scipy_and_ranks_models():
    traces = {}
    for K in (1, 5):
        with mixture_model(ROWS, K=K) as model:
            traces[str(K)] = idata = sample(model, 200, chains=2)
            pm.compute_log_likelihood(idata, progressbar=False)
    assert idata.log_likelihood["y"].dims == ("chain", "draw", "y_row")
    expected = special.logsumexp(scipy_scores(idata.posterior, ROWS, 7), axis=1)
    np.testing.assert_allclose(idata.log_likelihood["y"][0, 7], expected)
    with warnings.catch_warnings(action="ignore"):  # of the Pareto shape, for K = 1
        assert az.compare(traces).index[0] == "5"


@pytest.mark.parametrize("sampler", ["pymc", pytest.param("nutpie", marks=pytest.mark.slow)])
@pytest.mark.thorough
def test_nuts_on_the_marginal_model_agrees_with_gibbs(sampler):
    rows = blobs(60, r=1, gap=5.0)[0]
    options = {"K": 2, "e0": 2.0, "mean_prior": "normal-gamma", "covariance": "full"}
    with warnings.catch_warnings(action="ignore"):
        marginal = mixture_model(rows, marginalize=True, **options)
        nuts = smx.identify(sample(marginal, 1500, 700, nuts_sampler=sampler, target_accept=0.9))
        gibbs = smx.fit(rows, draws=1500, chains=1, random_seed=1, progressbar=False, **options)
    for name in ("y_weights", "y_means", "y_precisions"):
        ours, theirs = (c.idata.posterior[name].values[0] for c in (gibbs, nuts))
        error = np.hypot(batch_error(ours), batch_error(theirs))
        assert (np.abs(ours.mean(0) - theirs.mean(0)) < Z * error).all()
    np.testing.assert_allclose(nuts.membership, gibbs.membership, atol=0.06)


@pytest.mark.usefixtures("uncompiled")
class TestPrediction:
    @pytest.fixture(scope="class")
    @staticmethod
    def clusters():
        frame = pd.DataFrame(blobs(90, gap=4.0)[0], columns=["a", "b"])
        return smx.fit(frame, K=4, e0=1e-9, draws=40, chains=1, random_seed=1, progressbar=False)

    def test_new_rows_match_scipy(self, clusters):
        rows = np.array([[2.0, 2.0], [0.0, 5.0], [np.nan, 2.5]])
        densities = [
            special.logsumexp(scipy_scores(clusters.trace.posterior, rows, m), axis=1)
            for m in range(40)
        ]
        np.testing.assert_allclose(
            clusters.score_samples(rows), special.logsumexp(densities, axis=0) - np.log(40)
        )
        shares = [
            special.softmax(scipy_scores(clusters.idata.posterior, rows, m), axis=1)
            for m in range(40)
        ]
        np.testing.assert_allclose(
            clusters.predict_proba(rows), np.mean(shares, axis=0), atol=1e-12
        )

    def test_columns_are_matched_by_name(self, clusters):
        rows = pd.DataFrame(
            {"note": ["x", "y"], "b": [4.0, -1.0], "a": [5.0, 1.0]}, index=["p", "q"]
        )
        assert clusters.predict(rows).to_dict() == {"p": 1, "q": 0}
        np.testing.assert_array_equal(
            clusters.score_samples(rows), clusters.score_samples([[5, 4], [1, -1]])
        )
        assert clusters.predict([5, 4]).tolist() == clusters.predict(rows.iloc[0]).tolist() == [1]
        with pytest.raises(ValueError, match="lacks the columns 'a'"):
            clusters.predict(rows[["b"]])
        with pytest.raises(ValueError, match="has 3 columns"):
            clusters.predict(np.zeros((2, 3)))

    def test_distant_rows_get_probabilities(self, clusters):
        shares = clusters.predict_proba([[1e6, -1e6], [1e300, 0], [np.nan, -1e200]], as_is=True)
        np.testing.assert_allclose(shares.sum(axis=1), 1)


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.thorough
def test_a_saved_trace_gives_the_same_in_a_new_process(tmp_path):
    model = mixture_model(pd.DataFrame(blobs(gap=5.0)[0], columns=["a", "b"]), K=5)
    clusters = ignoring_doubts(smx.identify, sample(model, 500, 300))
    bare = sample(model, 500, 300, var_names=["y_weights", "y_means", "y_precisions", "y_counts"])
    bare.to_netcdf(tmp_path / "trace.nc")
    code = (
        "import arviz, numpy, pymc_sparsemix as smx;"
        "c = smx.identify(arviz.from_netcdf('trace.nc'));"
        "numpy.savez('out', c.membership, c.predict_proba([[2, 3]]))"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    with np.load(tmp_path / "out.npz") as found:
        np.testing.assert_allclose(found["arr_0"], clusters.membership)
        np.testing.assert_allclose(found["arr_1"], clusters.predict_proba([[2, 3]]))


@pytest.mark.parametrize("name", sorted(path.name for path in TRACES.glob("format[12]-*.nc")))
def test_stored_traces_keep_opening(name):
    trace = az.from_netcdf(TRACES / name)
    clusters, classes = ignoring_doubts(smx.identify, trace), blobs(30)[1]
    assert trace.constant_data["y_format_version"].item() == int(name.removeprefix("format")[0])
    assert clusters.labels.tolist() == [["near", "new 1"][c] for c in classes]
    assert clusters.labels.index[3] == ("b", 3)
    assert clusters.predict(
        pd.DataFrame({"höhe": [0.0], "width": [0.0], "kind": "ÿ", "visits": 2})
    ).tolist() == ["near"]
    assert clusters.imputed().index.tolist() == [(("b", 3), "höhe")]
    assert clusters.relevance()["relevant"].all()


def test_an_entry_that_is_constant_but_for_rounding_is_untied():
    values = np.random.default_rng(0).choice([0, 2e-15], (400, 1))
    _untie(values)
    assert len(np.unique(values)) == 400
    assert np.abs(values).max() < 1e-9
