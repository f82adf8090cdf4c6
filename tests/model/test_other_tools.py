"""PyMC's other tools work on a mixture, or say what to do instead."""

import subprocess
import sys

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.sampling.forward import vectorize_over_posterior

import pymc_sparsemix as smx
from pymc_sparsemix.support.compat import group
from tests.helpers import blobs, mixture_model, sample
from tests.monte_carlo import Z

ROWS, CLASSES = blobs(30, r=1)
DEPRECATIONS = pytest.mark.filterwarnings("ignore:`find_MAP` will")


TOOLS = {
    "smc": lambda model: pm.sample_smc(
        1000,
        chains=1,
        cores=1,
        model=model,
        random_seed=1,
        progressbar=False,
        compute_convergence_checks=False,
    ),
    "map": lambda model: pm.find_MAP(model=model, progressbar=False),
}


def test_smc_is_pointed_to_the_marginal_model(uncompiled):
    with pytest.raises(ValueError, match=r"`marginalize=True`.*`e0=1`"):
        TOOLS["smc"](mixture_model(ROWS, K=2, e0=1))


@pytest.mark.parametrize("n", [30, 1200])
def test_nutpie_is_refused_a_mixture_that_is_not_summed_out(n, uncompiled):
    """A large table has no variable for its allocations, and yet is no model for NUTS."""
    with pytest.raises(ValueError, match=r"NUTS alone|not assigned to another step"):
        sample(mixture_model(blobs(n)[0], K=2), nuts_sampler="nutpie")


@DEPRECATIONS
@pytest.mark.thorough
def test_find_map_works_as_advised(uncompiled):
    point = TOOLS["map"](mixture_model(ROWS, K=2, e0=1, marginalize=True))
    expected = [ROWS[c == CLASSES].mean() for c in (0, 1)]
    np.testing.assert_allclose(np.sort(point["y_means"].ravel()), expected, atol=0.1)


@pytest.mark.slow
def test_smc_works_as_advised():
    with pytest.raises(ValueError, match="larger `e0`, such as 1"):
        TOOLS["smc"](mixture_model(ROWS, K=2, e0=1e-6, marginalize=True))
    means = TOOLS["smc"](mixture_model(ROWS, K=2, e0=1, marginalize=True)).posterior["y_means"]
    np.testing.assert_allclose(np.sort(means.values[0, :, :, 0]).mean(0), [0, 12], atol=1)


@pytest.mark.thorough
def test_the_log_prior_is_finite_or_says_why_not(uncompiled):
    def log_prior(e0, **options):
        model = mixture_model(ROWS, K=4, e0=e0)
        return pm.stats.compute_log_prior(
            sample(model, 5, 5), model=model, progressbar=False, **options
        )

    with pytest.raises(ValueError, match=r"underflowed.*`var_names`.*0\.1"):
        log_prior(1e-6)
    for found in log_prior(1e-6, var_names=["y_means", "y_allocations"]), log_prior(0.1):
        assert all(np.isfinite(values).all() for values in group(found, "log_prior").values())


@pytest.mark.thorough
def test_vectorizing_over_the_posterior(uncompiled):
    rows = np.where(np.arange(60).reshape(30, 2) == 5, np.nan, blobs(30)[0])
    model = mixture_model(rows, K=3, e0="gamma")
    posterior = group(sample(model, 20, 20, chains=2), "posterior")
    given = [model[f"y_{part}"] for part in ("weights", "means", "precisions")]
    outputs = [model[name] for name in ("y", "y_allocations", "y_imputed")]
    y, z, cells = pm.draw(vectorize_over_posterior(outputs, posterior, given), random_seed=1)
    assert (y.shape, z.shape, cells.shape) == ((2, 20, 30, 2), (2, 20, 30), (2, 20, 1))
    means = np.take_along_axis(posterior["y_means"].values, z[..., None], axis=2)
    assert np.quantile(np.abs(y - means), 0.9) < 3  # Labels switch, so each draw used its own.
    hyper = [model[f"y_{part}"] for part in ("e0", "center", "shrinkage", "scale", "pooling")]
    weights, means, precisions = pm.draw(
        vectorize_over_posterior(given, posterior, hyper), random_seed=1
    )
    assert (weights.shape, precisions.shape) == ((2, 20, 3), (2, 20, 3, 2, 2))
    spread = np.sqrt(posterior["y_shrinkage"].values) * smx.MixturePrior.from_data(rows).span
    white = (means - posterior["y_center"].values[:, :, None]) / spread[:, :, None]
    assert abs(np.mean(white**2) - 1) < Z * np.sqrt(2 / white.size)


@pytest.mark.filterwarnings("ignore:.*experimental")
def test_tensors_with_named_dimensions(uncompiled):
    import pymc.dims as pmd

    rows, classes = blobs()
    with pm.Model(coords={"bird": range(60), "trait": ["a", "b"]}) as model:
        data = pmd.Data("x", rows.T, dims=("trait", "bird"))
        shift = pmd.Data("shift", np.arange(60.0) / 100, dims="bird")
        e0 = pmd.Data("e0", 0.001, dims=())
        smx.sparse_mixture("y", data, K=4, e0=e0, offset=shift, dims=("bird", "trait"))
    np.testing.assert_array_equal(smx.identify(sample(model, 30, 30)).labels, classes)


@pytest.mark.parametrize(
    "call",
    [
        lambda x: smx.MixturePrior(x, 1.0),
        lambda x: smx.MixturePrior([x[0], 1.0], 1.0),
        lambda x: smx.MixturePrior(0, 1, nu1=x[0]),
        lambda x: smx.MixturePrior.from_data(x),
        lambda x: mixture_model(ROWS, labels=x),
    ],
)
def test_tensors_where_numbers_belong_are_named(call):
    with pytest.raises(TypeError, match=r"not a tensor.*pm\.draw"):
        call(pt.as_tensor(ROWS[:, 0]))


def test_forward_draws_need_no_warning_filter_under_numba():
    model = mixture_model(ROWS, K=2, covariance="full", mean_prior="standard")
    with pytensor.config.change_flags(mode="NUMBA"):
        found = pm.draw(model["y_weights"], 3, random_seed=1)
    np.testing.assert_array_equal(
        found, pm.draw(model["y_weights"], 3, random_seed=1, mode="FAST_COMPILE")
    )
    assert len(np.unique(found[:, 0])) == 3


def test_importing_the_package_leaves_the_warning_filters_alone():
    code = (
        "import warnings, numba, pandas, pymc, scipy.special, xarray\n"
        "before = list(warnings.filters)\n"
        "import pymc_sparsemix\n"
        "print([f for f in warnings.filters if f not in before])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
