"""Student-t mixtures as users meet them."""

import arviz as az
import numpy as np
import pymc as pm
import pytest

import pymc_sparsemix as smx
from tests.helpers import ignoring_doubts, quick_fit, sample
from tests.monte_carlo import Z

pytestmark = pytest.mark.thorough


def heavy(n, seed=0):
    rng, classes = np.random.default_rng(seed), np.arange(n) % 3
    noise = rng.standard_normal((n, 2)) / np.sqrt(rng.chisquare(3, (n, 1)) / 3)
    return noise + 14 * np.eye(3)[classes, :2], classes


@pytest.fixture(scope="module")
def fitted():
    rows, classes = heavy(1500)
    rows[::50, 0] = np.nan
    clusters = smx.fit(rows, family="student-t", cores=1, random_seed=1, progressbar=False)
    return rows, classes, clusters


def test_heavy_tails_make_no_clusters(fitted):
    rows, classes, clusters = fitted
    assert ignoring_doubts(quick_fit, rows, coarsen=False).n_clusters > clusters.n_clusters == 3
    assert smx.misclassification_rate(classes, clusters.labels) < 0.02
    nu = clusters.idata.posterior["y_nu"]
    assert nu.dims == ("chain", "draw")
    assert abs(nu.mean() - 3) < Z * nu.std()


def test_outlying_rows_score_high(fitted, iris_fit):
    rows, classes, clusters = fitted
    scores = clusters.outlyingness()
    distances = np.sqrt(np.nanmean(np.square(rows - 14 * np.eye(3)[classes, :2]), axis=1))
    assert scores.corr(type(scores)(distances), "spearman") > 0.95
    near, far = clusters.outlyingness([[14, 0], [-40, -40]])
    assert near < 0.3
    assert far == pytest.approx(40, rel=0.15)
    with pytest.raises(ValueError, match='family="student-t"'):
        iris_fit.outlyingness()


def test_a_saved_trace_gives_the_same_answers(fitted, tmp_path):
    rows, _, clusters = fitted
    clusters.trace.to_netcdf(tmp_path / "trace.nc")
    again = smx.identify(az.from_netcdf(tmp_path / "trace.nc"))
    np.testing.assert_allclose(again.predict_proba(rows), clusters.membership)
    assert len(again.imputed()) == 30
    replicates = again.sample_posterior_predictive(random_seed=1, draws=20).posterior_predictive
    assert np.mean(replicates["y"].values < -4) == pytest.approx(0.0093, rel=0.3)


@pytest.mark.usefixtures("uncompiled")
def test_labels_an_offset_and_the_log_likelihood():
    rows, classes = heavy(150)
    x = np.linspace(-1, 1, 150)[:, None]
    labels = [c if i < 6 else None for i, c in enumerate("abc" * 50)]
    with pm.Model() as model:
        offset = x * pm.Normal("slope", 0, 5)
        smx.sparse_mixture("y", rows + 3 * x, K=6, family="student-t", offset=offset, labels=labels)
    clusters = smx.identify(trace := sample(model, 300, 300, sparse_mixture={"thin": 10}))
    assert np.mean(clusters.labels == np.array(list("abc"))[classes]) > 0.97
    assert abs(trace.posterior["slope"].mean() - 3) < Z * trace.posterior["slope"].std()
    theirs = pm.compute_log_likelihood(
        trace, model=model, extend_inferencedata=False, progressbar=False
    )
    np.testing.assert_allclose(clusters.compute_log_likelihood().log_likelihood["y"], theirs["y"])


def test_latent_rows():
    rows, classes = heavy(240)
    seen = np.random.default_rng(1).normal(rows, 0.7)
    with pm.Model() as model:
        prior = smx.MixturePrior.from_data(seen)
        mix = smx.sparse_mixture("y", shape=seen.shape, K=8, prior=prior, family="student-t")
        pm.Normal("seen", mix.values, 0.7, observed=seen)
    clusters = smx.identify(sample(model, 1000, 400, chains=2, sparse_mixture={"thin": 3}))
    assert clusters.n_clusters == 3
    assert smx.misclassification_rate(classes, clusters.labels) < 0.03


def test_an_unknown_family_is_refused():
    with pytest.raises(ValueError, match="'gaussian', 'student-t'"):
        quick_fit(heavy(30)[0], family="t")
