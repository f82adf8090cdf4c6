import dataclasses

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_sparsemix as smx
from pymc_sparsemix.families.gaussian.transforms import LogCholesky
from tests import reference
from tests.helpers import blobs, log_density, mixture_model
from tests.monte_carlo import Z
from tests.reference import OPTIONS, option_id

pytestmark = pytest.mark.usefixtures("uncompiled")

K, PRIOR = 4, reference.make_prior(3)


def draw_state(options, seed=0):
    return reference.draw_state(np.random.default_rng(seed), PRIOR, K, 9, **options)


def logp(model, state):
    return log_density(model)(reference.to_point(state, PRIOR, model))


@pytest.mark.parametrize("options", OPTIONS, ids=option_id)
def test_joint_density_matches_scipy(options):
    state = draw_state(options)
    model = mixture_model(state["rows"], K=K, prior=PRIOR, **options)
    assert logp(model, state) == pytest.approx(reference.joint_logp(state, PRIOR, **options))


def test_joint_density_with_gaps_labels_and_an_offset():
    state = draw_state(OPTIONS[0])
    state["allocations"][0] = 0
    offset, missing = np.arange(27.0).reshape(9, 3), np.zeros((9, 3), bool)
    missing[[1, 1, 4, 5, 5, 5], [0, 2, 1, 0, 1, 2]] = True
    rows = state["rows"] + offset
    state["imputed"], rows[missing] = rows[missing], np.nan
    model = mixture_model(
        rows, K=K, prior=PRIOR, offset=offset, labels=["a"] + [None] * 8, **OPTIONS[0]
    )
    assert logp(model, state) == pytest.approx(reference.joint_logp(state, PRIOR, **OPTIONS[0]))


@pytest.mark.thorough
def test_marginal_model_sums_the_allocations_out_with_gaps_too():
    state = draw_state(OPTIONS[-1])
    rows = state["rows"].copy()
    rows[[1, 1, 4], [0, 2, 1]] = np.nan
    model = mixture_model(rows, K=K, prior=PRIOR, marginalize=True, **OPTIONS[-1])
    scores = reference.component_densities(rows, state["means"], state["precisions"])
    no_rows = state | {"rows": rows[:0], "allocations": state["allocations"][:0]}
    expected = reference.joint_logp(no_rows, PRIOR, **OPTIONS[-1])
    expected += special.logsumexp(scores + state["log_weights"], axis=1).sum()
    assert logp(model, state) == pytest.approx(expected)
    gradient = model.compile_dlogp()(reference.to_point(state, PRIOR, model))
    assert np.isfinite(gradient).all()
    assert np.count_nonzero(gradient) == gradient.size


@pytest.mark.parametrize("e0", [1e-8, 1e-20])
@pytest.mark.thorough
def test_a_tiny_e0_leaves_the_density_precise(e0):
    options = OPTIONS[0] | {"e0": e0}
    state = draw_state(options)
    model = mixture_model(state["rows"], K=K, prior=PRIOR, marginalize=True, **options)
    point, function = reference.to_point(state, PRIOR, model), model.compile_logp()
    farther = point | {"y_weights_logs__": 2 * point["y_weights_logs__"]}
    assert function(farther) - function(point) == pytest.approx(e0 * state["log_weights"].sum())
    assert np.isfinite(model.compile_dlogp()(point)).all()


@pytest.mark.thorough
def test_cholesky_transform_has_the_right_jacobian():
    transform, value = LogCholesky(np.array([0.5, 3.0, 20.0])), pt.tensor(shape=(6,))
    matrix, at = transform.backward(value), {value: np.linspace(-1, 1, 6)}
    jacobian = pytensor.gradient.jacobian(matrix[np.tril_indices(3)], value).eval(at)
    assert transform.log_jac_det(value).eval(at) == pytest.approx(np.linalg.slogdet(jacobian)[1])
    np.testing.assert_allclose(transform.forward(matrix).eval(at), at[value])


def test_prior_draws_match_the_reference():
    options, rng = OPTIONS[-1], np.random.default_rng(1)
    with mixture_model(np.zeros((9, 3)), K=K, prior=PRIOR, **options):
        idata = pm.sample_prior_predictive(1000, random_seed=1)
    prior, rows, ours = idata.prior.isel(chain=0), idata.prior_predictive["y"].values[0], []
    names = ["e0", "shrinkage", "center", "means", "scale", "precisions", "allocations"]
    arrays = {name: prior[f"y_{name}"].values for name in [*names, "weights", "pooling"]}
    for m in range(1000):
        state = {name: arrays[name][m] for name in names} | {"rows": rows[m]}
        state |= {
            "c0": 2 + arrays["pooling"][m],
            "log_weights": np.log(arrays["weights"][m] + 1e-300),
        }
        ours.append(reference.features(state))
    theirs = [
        reference.features(reference.draw_state(rng, PRIOR, K, 9, **options)) for _ in range(1000)
    ]
    assert np.abs(stats.ttest_ind(ours, theirs).statistic).max() < Z


@pytest.mark.parametrize("r", [1, 30])
@pytest.mark.parametrize("options", [{"mean_prior": "standard"}, {"e0": 1e-8}])
def test_prior_predictive_of_the_default_prior(r, options):
    with mixture_model(blobs(r=r)[0], **options):
        idata = pm.sample_prior_predictive(10, random_seed=1)
    assert np.isfinite(idata.prior_predictive["y"]).all()
    np.testing.assert_allclose(idata.prior["y_weights"].sum("y_component"), 1)


def test_prior_predictive_with_gaps_and_labels():
    rows = blobs()[0]
    rows[2, 0] = np.nan
    with mixture_model(rows, labels=["a", "b"] + [None] * 58):
        prior = pm.sample_prior_predictive(10, random_seed=1).prior
    assert (prior["y_allocations"][..., :2] == [0, 1]).all()
    assert np.isfinite(prior["y_imputed"]).all()


def test_the_flat_prior_explains_that_it_has_no_draws():
    rows = blobs()[0]
    prior = smx.MixturePrior.from_data(rows, M0=np.inf)
    with (
        mixture_model(rows, prior=prior, mean_prior="normal-gamma"),
        pytest.raises(ValueError, match="M0"),
    ):
        pm.sample_prior_predictive(1)


def test_default_hyperparameters_are_the_papers(iris):
    prior, span = smx.MixturePrior.from_data(iris[0]), np.array([3.6, 2.4, 5.9, 2.4])
    np.testing.assert_allclose([prior.center, prior.span], [[5.8, 3.0, 4.35, 1.3], span])
    assert (prior.c0, prior.g0, prior.nu1, prior.nu2, prior.a) == (4, 2, 0.5, 0.5, 10)
    np.testing.assert_allclose(prior.G0, np.diag(50 / span**2))
    assert not prior.resolution.any()
    assert prior == dataclasses.replace(prior) != dataclasses.replace(prior, a=3)


@pytest.mark.parametrize(
    ("n", "covariance", "own", "share"),
    [
        (200, "adaptive", {}, 0.4),
        (80, "equal", {}, 0.5),
        (25, "adaptive", {}, 0.6),
        (25, "adaptive", {"G0": 3.0}, None),
        (25, "adaptive", {"span": 3.0}, None),
        (25, "full", {}, None),
    ],
)
def test_the_default_expects_a_share_of_the_variance(n, covariance, own, share):
    rows = blobs(n, r=20)[0]
    prior = smx.MixturePrior.from_data(rows, **own)
    model = mixture_model(rows, prior=prior, covariance=covariance)
    at_c0 = {"y_pooling": prior.c0 - 10.5} if covariance == "adaptive" else {}
    rate = model["y_scale"].owner.inputs[-1].eval(at_c0)
    expected = np.diag(prior.g0 / prior.c0 / (share * rows.var(axis=0))) if share else prior.G0
    np.testing.assert_allclose(rate, expected)


@pytest.mark.parametrize("covariance", ["adaptive", "equal", "full"])
def test_the_default_expects_the_means_to_spread_as_the_rows_do(covariance):
    rows = blobs()[0] * [1, 100]
    shape, rate = mixture_model(rows, covariance=covariance)["y_shrinkage"].owner.inputs[-2:]
    squared_range = np.ptp(rows, axis=0) ** 2
    expected = squared_range if covariance == "full" else rows.var(axis=0)
    np.testing.assert_allclose((shape / rate).eval() * squared_range, expected)


def test_names_become_coordinates():
    frame = pd.DataFrame(blobs()[0], columns=["a", "b"], index=[f"r{i}" for i in range(60)])
    model = mixture_model(frame, dims=("bird", "trait"))
    assert model.coords["trait"] == ("a", "b")
    assert model.coords["bird"][1] == "r1"
    assert tuple(model.named_vars_to_dims["y_means"]) == ("y_component", "trait")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"K": 0}, "`K` must be at least 1"),
        ({"K": 2.5}, "`K` must be a whole number"),
        ({"K": 10**9}, "`K` can be at most"),
        ({"e0": 0}, "`e0` must be positive"),
        ({"e0": np.nan}, "`e0` must be positive"),
        ({"e0": "beta"}, "`e0` must be one of 'gamma'"),
        ({"mean_prior": "lasso"}, "`mean_prior` must be one of"),
        ({"covariance": "diag"}, "`covariance` must be one of"),
        ({"prior": PRIOR}, "describes 3 features"),
        ({"labels": [1, 2]}, "`labels` has 2 lines for 60"),
        ({"labels": list(range(60))}, "Raise `K`"),
        ({"offset": np.zeros(60)}, r"offset\[:, None\]"),
        ({"shape": (60, 2)}, "`shape` is for latent rows"),
        ({"observed": None}, "Pass the data as `observed`"),
        ({"observed": None, "shape": 5}, "Latent rows need `prior"),
    ],
)
def test_bad_arguments_are_named_and_leave_the_model_empty(options, message):
    with pm.Model() as model, pytest.raises((ValueError, TypeError), match=message):
        smx.sparse_mixture("y", **({"observed": blobs()[0]} | options))
    assert not model.named_vars
    assert not model.coords


@pytest.mark.parametrize(
    "override",
    [{"span": [1, 0]}, {"c0": 0.4}, {"G0": [[1, 2], [2, 1]]}, {"nu1": -1}, {"M0": [1, 2, 3]}],
)
def test_bad_hyperparameters_are_named(override):
    with pytest.raises(ValueError, match=f"`{next(iter(override))}`"):
        smx.MixturePrior(**({"center": [0, 0], "span": [1, 1]} | override))


def test_single_precision_is_refused():
    with pytensor.config.change_flags(floatX="float32"), pytest.raises(ValueError, match="floatX"):
        mixture_model(blobs()[0])
