"""PyMC's and ArviZ's ordinary calls give what their users expect, or stop with the call to use."""

from concurrent.futures import ThreadPoolExecutor

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_sparsemix as smx
from pymc_sparsemix.support.compat import group
from tests.helpers import blobs, ignoring_doubts, mixture_model, quick_fit, sample

pytestmark = pytest.mark.usefixtures("uncompiled")

ROWS, CLASSES = blobs(45)
OUTCOME = np.random.default_rng(1).normal(10.0 * CLASSES)
QUIET = {"progressbar": False, "random_seed": 1}


def with_outcome():
    with pm.Model() as model:
        rows, dose = pm.Data("rows", ROWS), pm.Data("dose", np.zeros(45))
        mix = smx.sparse_mixture("y", rows, K=4)
        level = pm.Normal("level", 5, 10, dims=mix.component_dim)[mix.allocations]
        pm.Normal("outcome", level + dose, pm.LogNormal("noise", 0, 0.3), observed=OUTCOME)
    return model


@pytest.fixture(scope="module")
def trace():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        return sample(with_outcome(), 40, 60, chains=2)


frozen = pytest.mark.filterwarnings("ignore:.*(frozen|Freez)")


@pytest.mark.thorough
@frozen
def test_a_replicate_of_a_row_goes_with_that_of_its_outcome(trace):
    model = with_outcome()
    drawn = pm.sample_posterior_predictive(trace, model, **QUIET).posterior_predictive
    assert (
        np.corrcoef(drawn["y"][..., 0].values.ravel(), drawn["outcome"].values.ravel())[0, 1] > 0.9
    )
    assert np.abs(drawn["outcome"].mean(("chain", "draw")) - 10 * CLASSES).max() < 2
    ours = ignoring_doubts(smx.identify, trace).compute_log_likelihood(model=model, draws=2)
    assert set(ours.log_likelihood.data_vars) == {"y", "outcome"}
    used, fresh = map(smx.marginalize, (model, with_outcome()))
    assert used.point_logps() == fresh.point_logps()


@frozen
@pytest.mark.parametrize("change", [{"rows": ROWS[::-1]}, {"dose": np.ones(45)}])
def test_new_rows_do_not_get_the_classes_of_old_ones(trace, change):
    with with_outcome():
        pm.set_data(change)
        with pytest.raises(
            ValueError, match=r"smx\.identify\(idata\)\.sample_posterior_predictive"
        ):
            pm.sample_posterior_predictive(trace, **QUIET)


def test_a_likelihood_given_the_classes_is_refused(trace):
    model, options = with_outcome(), {"progressbar": False, "extend_inferencedata": False}
    with pytest.raises(ValueError, match=r"too many clusters.*compute_log_likelihood\(model=model"):
        pm.compute_log_likelihood(trace, model=model, **options)
    theirs = pm.compute_log_likelihood(trace, model=model, var_names=["y"], **options)
    ours = ignoring_doubts(smx.identify, trace).compute_log_likelihood(model=model)
    np.testing.assert_allclose(theirs["y"], ours.log_likelihood["y"], atol=1e-8)


def test_no_statistic_is_recorded_that_would_be_untrue(trace):
    assert {"lp", "energy"}.isdisjoint(group(trace, "sample_stats"))
    model = mixture_model(blobs()[0], K=3)  # Nothing here follows a gradient, and so can diverge.
    assert "diverging" not in group(sample(model, 2, 2), "sample_stats")


def test_the_density_is_finite_at_tiny_weights():
    model = mixture_model(ROWS, K=3, e0=1e-6)
    point = model.initial_point() | {"y_weights_logs__": np.array([-0.4, -1.1, -1e6])}
    point["y_allocations"] = CLASSES
    assert np.isfinite(model.compile_logp()(point))


@pytest.mark.filterwarnings("ignore:`find_MAP` will")
@pytest.mark.parametrize(
    ("options", "message"), [({}, "cannot move the allocations"), ({"marginalize": True}, "e0")]
)
def test_an_optimiser_is_told_why_it_cannot_help(options, message):
    with pytest.raises(ValueError, match=message):
        pm.find_MAP(model=mixture_model(ROWS, K=3, **options), progressbar=False)


def test_the_allocations_are_plain_integers():
    with pm.Model() as model:
        z = smx.sparse_mixture("y", ROWS).allocations
        computed = [pm.math.sqr(z), pm.Deterministic("z", z) * 20, pt.mul(z, 20)]
    assert [each.eval({z: np.full(45, 14)})[0] for each in computed] == [196, 280, 280]
    found = ignoring_doubts(smx.identify, sample(pm.observe(model, {z: CLASSES}), 10, 10))
    np.testing.assert_array_equal(found.labels, CLASSES)


@pytest.mark.filterwarnings("ignore:.*experimental")
def test_a_variable_with_named_dimensions_samples_beside_a_mixture():
    import pymc.dims as pmd

    with mixture_model(ROWS, K=4) as model:
        model.add_coord("site", range(2))
        seen = pmd.as_xtensor(np.array([-8.0, 8]), dims=("site",))
        pmd.Normal("seen", pmd.Normal("effect", dims="site"), observed=seen, dims="site")
    trace = sample(model, 50, 50)
    np.testing.assert_allclose(trace.posterior["effect"].mean(("chain", "draw")), [-4, 4], atol=1)
    np.testing.assert_array_equal(ignoring_doubts(smx.identify, trace).labels, CLASSES)


@pytest.mark.thorough
def test_a_large_table_leaves_pymcs_checks_nothing_slow_or_false(caplog):
    rows, classes = blobs(3000)
    rows[0, 0] = np.nan
    with caplog.at_level("INFO", "pymc.stats.convergence"):
        trace = pm.sample(chains=4, cores=1, model=mixture_model(rows, K=5), **QUIET)
    assert not [each for each in caplog.records if each.name == "pymc.stats.convergence"]
    assert max(each[0, 0].size for each in group(trace, "posterior").values()) < 100
    np.testing.assert_array_equal(smx.identify(trace).labels, classes)


@pytest.mark.parametrize("asks", ["keep_allocations", "allocations"])
def test_a_large_table_has_its_allocations_on_request(asks):
    rows, classes = blobs(1200)
    with pm.Model() as model:
        mix = smx.sparse_mixture("y", rows, K=3, keep_allocations=asks == "keep_allocations")
        assert asks != "allocations" or mix.allocations in model.free_RVs
    last = sample(model, 5, 40).posterior["y_allocations"].values[0, -1]
    assert smx.misclassification_rate(classes, last) == 0


@pytest.mark.parametrize(
    "declare",
    [
        lambda: mixture_model(None, shape=20, prior=smx.MixturePrior(center=14, span=15)),
        lambda: mixture_model(np.linspace(6.5, 21.5, 20)),
    ],
    ids=["stated", "from the data"],
)
def test_prior_predictive_rows_have_about_the_span(declare):
    rows = pm.draw(declare()["y"], 500, random_seed=1)
    assert 0.3 < np.mean(np.abs(rows - 14) < 15 / 4) < 0.7
    assert np.mean(np.abs(rows - 14) < 15 / 2) > 0.6
    assert np.mean(np.abs(rows - 14) < 15) > 0.9


def test_loo_takes_a_wholly_empty_row():
    rows = np.r_[np.nan, np.random.default_rng(0).normal(size=40)]
    found = az.loo(quick_fit(rows, K=1).compute_log_likelihood(), pointwise=True)
    assert abs((found.elpd_i if hasattr(found, "elpd_i") else found.loo_i)[0]) < 1e-8


def test_fits_in_threads_agree_and_change_no_setting():
    def settings():
        return {name: str(getattr(pytensor.config, name)) for name in ("cxx", "mode", "linker")}

    before = settings()
    with ThreadPoolExecutor(2) as pool:
        fits = list(pool.map(lambda _: quick_fit(ROWS, draws=100), range(4)))
    assert settings() == before
    assert all(each.membership.equals(fits[0].membership) for each in fits)
