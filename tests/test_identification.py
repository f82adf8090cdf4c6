import copy

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

import pymc_sparsemix as smx
from pymc_sparsemix.model.declaration import FORMAT_VERSION
from pymc_sparsemix.posterior.relabelling.centroids import METHODS, cheapest_orders, classify_draws
from pymc_sparsemix.support.compat import container, group
from tests.helpers import blobs, ignoring_doubts, mixture_model, quick_fit, sample

pytestmark = pytest.mark.usefixtures("uncompiled")

PAPER = {"mean_prior": "standard", "e0": "gamma", "covariance": "full"}


@given(st.integers(1, 6), st.integers(1, 4), st.sampled_from(list(METHODS)), st.integers(0, 999))
def test_shuffled_clouds_are_sorted_out(n, d, method, seed):
    rng = np.random.default_rng(seed)
    truth = rng.permuted(np.tile(np.arange(n), (50, 1)), axis=1)
    points = 30.0 * truth[..., None] + rng.normal(size=(50, n, d))
    classes, rate = classify_draws(points, lambda _: np.tile(np.eye(d), (n, 1, 1)), method)
    assert rate == 0
    np.testing.assert_array_equal(classes, classes[0][truth[0].argsort()][truth])


def test_iris(iris, iris_fit):
    counts = iris_fit.trace.posterior["y_n_clusters"].values
    assert iris_fit.n_clusters == 3
    assert iris_fit.n_draws == (counts == 3).sum()
    assert iris_fit.n_clusters_posterior[4] == pytest.approx((counts == 4).mean())
    assert smx.misclassification_rate(iris[1], iris_fit.labels) <= 0.04
    assert iris_fit.summary()["weight", "mean"].is_monotonic_decreasing
    np.testing.assert_allclose(iris_fit.membership.sum(axis=1), 1)
    assert "y_allocations" not in iris_fit.trace.posterior


def test_crabs_need_the_mahalanobis_distance():
    crabs, classes = smx.datasets.load_crabs()
    trace = quick_fit(crabs, draws=500, thin=4, **PAPER).trace
    clusters = smx.identify(trace, method="mahalanobis")
    assert (clusters.n_clusters, clusters.non_permutation_rate) == (4, pytest.approx(0, abs=0.005))
    assert 0.06 <= smx.misclassification_rate(classes, clusters.labels) <= 0.09
    with pytest.warns(smx.SparseMixtureWarning, match="non-permutation rate"):
        assert smx.identify(trace, method="kmeans").non_permutation_rate > 0.2


def test_relabelled_draws_suit_arviz_despite_unequal_chains(iris_fit, tmp_path):
    kept = (iris_fit.trace.posterior["y_n_clusters"] == 3).sum("draw").values
    assert kept[0] != kept[1]
    idata = iris_fit.idata
    assert type(idata) is type(iris_fit.trace)
    assert idata.posterior.sizes["draw"] == kept.min()
    names = ["y_weights", "y_means", "y_covariances"]
    assert az.summary(idata, var_names=names)["r_hat"].astype(float).max() < 1.05
    product = idata.posterior["y_covariances"].values @ idata.posterior["y_precisions"].values
    np.testing.assert_allclose(product - np.eye(4), 0, atol=1e-8)
    idata.to_netcdf(tmp_path / "clusters.nc")
    np.testing.assert_array_equal(
        az.from_netcdf(tmp_path / "clusters.nc").posterior["y_means"], idata.posterior["y_means"]
    )


def test_the_trace_is_left_alone(iris_fit):
    before = copy.deepcopy(iris_fit.trace)
    clusters = ignoring_doubts(smx.identify, iris_fit.trace, n_clusters=4)
    assert clusters.idata.posterior.sizes["y_component"] == clusters.membership.shape[1] == 4
    assert clusters.trace is iris_fit.trace
    xr.testing.assert_identical(group(before, "posterior"), group(clusters.trace, "posterior"))


def test_clusters_with_one_mean_are_told_apart():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(600, 2)) * np.repeat([1, 8], [400, 200])[:, None]
    clusters = quick_fit(rows, thin=5)
    variances = clusters.idata.posterior["y_covariances"].values[..., 0, 0]
    assert variances[..., 0].max() < 2
    assert variances[..., 1].min() > 30


def test_chains_with_different_partitions_of_one_size_are_reported():
    rows = np.random.default_rng(0).normal(size=(200, 2)) + 10 * np.array(
        [[0, 0], [0, 1], [1, 0], [1, 1]] * 50
    )
    starts = [{"y_allocations": (rows[:, j] > 5).astype(int)} for j in range(2)]
    model = mixture_model(rows, K=3, e0=1e-20)
    idata = sample(model, chains=2, initvals=starts, sparse_mixture={"scheme": "paper"})
    with pytest.warns(smx.SparseMixtureWarning) as caught:
        clusters = smx.identify(idata)
    assert "disagree on the clustering" in str(caught[0].message)
    assert caught[0].filename == __file__
    assert clusters.diagnostics["n_clusters_gap"] == 0
    assert "Warning: The chains disagree" in repr(clusters)


def test_too_small_a_k_is_reported():
    with pytest.warns(smx.SparseMixtureWarning, match="All K = 2 .* Raise `K`"):
        quick_fit(blobs()[0], K=2)


def test_a_count_that_never_changes_raises_no_alarm():
    clusters = quick_fit(blobs()[0], e0=1e-12)
    assert clusters.n_clusters_posterior[2] == 1
    assert clusters.warnings == ()


def test_a_single_draw_is_enough():
    rows, classes = blobs()
    np.testing.assert_array_equal(quick_fit(rows, draws=1, chains=1).labels, classes)


def test_bad_requests_are_explained(iris_fit):
    with pm.Model() as model:
        pm.Normal("x")
    for plain in (sample(model, 5, 5, step=pm.Metropolis(model=model)), "trace.nc"):
        with pytest.raises(ValueError, match="holds no sparse mixture"):
            smx.identify(plain)
    for options, message in [
        ({"n_clusters": 14}, "Choose from"),
        ({"method": "pam"}, "`method`"),
        ({"name": "z"}, "`name`"),
    ]:
        with pytest.raises(ValueError, match=message):
            smx.identify(iris_fit.trace, **options)
    groups = {name: group(iris_fit.trace, name) for name in ("posterior", "constant_data")}
    with pytest.raises(ValueError, match="lacks 'y_means'"):
        smx.identify(container(**groups | {"posterior": groups["posterior"].drop_vars("y_means")}))
    later = groups["constant_data"] + FORMAT_VERSION
    with pytest.raises(ValueError, match="Upgrade"):
        smx.identify(container(**groups | {"constant_data": later}))
    with pytest.raises(TypeError, match="no argument 'n_components'"):
        smx.fit(blobs()[0], n_components=3)


def test_misclassification_rate():
    assert smx.misclassification_rate(list("aabbcc"), [2, 2, 0, 0, 1, 1]) == 0
    assert smx.misclassification_rate(list("aaabbb"), [0, 0, 1, 2, 2, 2]) == pytest.approx(1 / 6)
    with pytest.raises(ValueError, match="one entry for each row"):
        smx.misclassification_rate([1, 2], [1])


def test_mean_squared_error_is_eq_14():
    clusters = quick_fit(blobs()[0], e0=1e-12)
    errors = clusters.idata.posterior["y_means"].values - [[0, 0], [12, 12]]
    expected = (errors**2 / [[1], [4]]).sum(axis=(2, 3)).mean()
    found = smx.mean_squared_error(clusters, [[12, 12], [0, 0]], [4 * np.eye(2), np.eye(2)])
    assert found == pytest.approx(expected)


@given(st.integers(0, 10**6), st.integers(0, 20), st.integers(1, 7))
def test_cheapest_orders_match_scipy(seed, n_draws, n_clouds):
    costs = np.random.default_rng(seed).normal(size=(n_draws, n_clouds, n_clouds))
    costs[:, 0, 1:] = costs[:, 1:, 0] = np.inf if seed % 2 else 1.0
    expected = np.reshape([linear_sum_assignment(table)[1] for table in costs], (-1, n_clouds))
    np.testing.assert_array_equal(cheapest_orders(costs), expected)


@pytest.mark.thorough
@pytest.mark.parametrize("form", ["fixed", "shape"])
def test_the_allocations_tell_components_apart_that_no_parameter_does(form, uncompiled):
    classes = np.arange(45) % 3
    with pm.Model() as model:
        mix = smx.sparse_allocations("y", 45, K=4)
        level = pm.Normal(
            "level", 5, 10, **({"shape": 4} if form == "shape" else {"dims": "y_component"})
        )
        seen = np.random.default_rng(0).normal(5 * classes, 0.7)
        pm.Normal("seen", level[mix.allocations], 0.7, observed=seen)
    values = np.array([0, 5, 10, 15.0])
    if form == "fixed":
        trace = sample(pm.do(model, {"level": values}), 60, 40, chains=2)
    else:  # The chains number the classes differently.
        starts = [{"level": np.roll(values, i), "y_allocations": classes + i} for i in range(2)]
        trace = sample(model, 60, 40, chains=2, initvals=starts)
    clusters = ignoring_doubts(smx.identify, trace, n_clusters=3)
    assert clusters.membership.max(axis=1).min() > 0.95
    assert smx.misclassification_rate(classes, clusters.labels) == 0


def test_names_can_be_given_one_after_another(iris_fit):
    assert list(iris_fit.renamed({0: "x"}).renamed({1: "y"}).membership) == ["x", "y", "2"]
