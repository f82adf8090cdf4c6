"""The mixture inside larger models, against enumeration."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError
from scipy import stats

import pymc_sparsemix as smx
from tests import reference
from tests.helpers import blobs, ignoring_doubts, iterate, mixture_model, sample
from tests.monte_carlo import Z, worst_z
from tests.sampler.test_enumeration import PLAIN, PRIOR, K, Y, exact, run, z_score

OUTCOME = np.array([1.5, -1.0, 1.2, -1.3, 0.9, 1.1])


def expected(prior=PRIOR, **options):
    return reference.enumerate_posterior(Y, prior, K, **(PLAIN | options))


def declare(observed=Y, **options):
    return smx.sparse_mixture("y", observed, K=K, prior=PRIOR, **(PLAIN | options))


def sampled_partitions(model, uses_nuts=False):
    idata = sample(model, 4000, tune=500, target_accept=0.9)
    assert ("tree_depth" in idata.sample_stats) == uses_nuts
    assert idata.sample_stats["acceptance_rate" if uses_nuts else "y_acceptance_rate"].mean() > 0.85
    return idata.posterior["y_allocations"].values[0]


def assert_follows(labels, truth):
    assert z_score(labels, truth) < Z
    assert z_score(labels, exact(*PLAIN.values())) > Z  # Ignoring the rest would be noticed.


@pytest.mark.thorough
def test_latent_rows():
    with pm.Model() as model:
        mix = declare(None, shape=6)
        pm.Normal("seen", mix.values, 0.9, observed=Y)
    assert_follows(sampled_partitions(model), expected(noise=0.81))


@pytest.mark.thorough
def test_offset_and_a_hyperprior_of_the_users():
    x = np.array([-1.0, 0.5, -1.0, 1.0, 0.0, 2.0])
    with pm.Model() as model:
        declare(offset=x * pm.Normal("beta"), e0=pm.LogNormal("alpha", -0.5, 0.7))
    assert_follows(
        sampled_partitions(model, uses_nuts=True),
        expected(x=x, e0=stats.lognorm(0.7, scale=np.exp(-0.5))),
    )


def outcome_evidence(labels):
    together = labels[:, None] == labels
    return stats.multivariate_normal.logpdf(OUTCOME, cov=together + 0.64 * np.eye(6))


@pytest.mark.thorough
def test_outcome_with_a_parameter_for_each_component():
    with pm.Model() as model:
        mix = declare()
        theta = pm.Normal("theta", dims=mix.component_dim)
        pm.Normal("o", theta[mix.allocations], 0.8, observed=OUTCOME)
    assert_follows(sampled_partitions(model), expected(factor=outcome_evidence))


@pytest.mark.thorough
def test_a_term_that_ties_rows_together(caplog):
    with pm.Model() as model:
        mix = declare()
        pm.Potential("apart", -2.0 * pt.eq(mix.allocations[0], mix.allocations[1]))
        pm.Potential("more", 0.7 * model["y_n_clusters"])
    truth = expected(factor=lambda p: -2.0 * (p[0] == p[1]) + 0.7 * (p.max() + 1))
    with caplog.at_level("WARNING", "pymc.sparsemix"):
        assert_follows(run(model, 3000, thin=1), truth)
    assert caplog.text.count("'apart', 'more' may depend on the allocations of several rows") == 1


@pytest.mark.thorough
def test_potentials_on_the_weights_and_means():
    with pm.Model() as model:
        mix = declare()
        pm.Potential("flatter", 0.8 * pt.log(mix.weights).sum())
        pm.Potential("tighter", -0.5 * ((mix.means - PRIOR.center) ** 2).sum())
    span = (1 + PRIOR.span**-2) ** -0.5
    narrower = smx.MixturePrior(PRIOR.center, span, c0=PRIOR.c0, g0=PRIOR.g0, G0=PRIOR.G0)
    assert_follows(run(model, 4000, thin=1), expected(narrower, e0=1.2))


@pytest.mark.thorough
def test_potentials_on_the_precisions_and_hyperparameters():
    options = {"mean_prior": "normal-gamma", "e0": "gamma"}
    with pm.Model() as model:
        mix = declare(**options)
        scale, e0 = model["y_scale"][0, 0], model["y_e0"]
        # Raise c0 by 2, and the rates of the shrinkage and of e0.
        pm.Potential("c0", 2 * pt.log(scale * mix.precisions).sum())
        pm.Potential("rates", -3 * model["y_shrinkage"].sum() - 5 * e0)
    changed = reference.make_prior(1, c0=PRIOR.c0 + 2, nu2=PRIOR.nu2 + 3)
    options["e0"] = stats.gamma(PRIOR.a, scale=1 / (PRIOR.a * K + 5))
    assert_follows(run(model, 6000, thin=1), expected(changed, **options))


@pytest.mark.thorough
def test_one_block_by_nuts():
    with pm.Model() as model:
        mix = declare()
        idata = sample(model, 4000, tune=500, step=pm.NUTS([mix.means]))
    assert z_score(idata.posterior["y_allocations"][0], exact(*PLAIN.values())) < Z


@pytest.mark.usefixtures("uncompiled")
class TestGraphs:
    @pytest.mark.thorough
    def test_a_tight_potential_is_reached_and_explored(self):
        with pm.Model() as model:
            pm.Potential("pin", -0.5 * (((declare().means - 2) / 0.02) ** 2).sum())
            step = smx.SparseMixtureGibbs(rng=1)
        values = [p["y_means_standardised__"] for p in iterate(step, model.initial_point(), 2400)]
        standard = (np.array(values) * PRIOR.span / 10 + PRIOR.center - 2) / 0.02
        assert worst_z((standard**2).mean(axis=(1, 2)), 1, 0.02) < Z

    @pytest.mark.thorough
    def test_an_order_constraint_holds_in_every_draw(self):
        with pm.Model() as model:
            rising = (pt.diff(declare().means[:, 0]) > 0).all()
            pm.Potential("order", pt.where(rising, 0, -np.inf))
        means = sample(model, 100, tune=20).posterior["y_means"].values[0, :, :, 0]
        assert (np.diff(means) > 0).all()
        assert len(np.unique(means[:, 0])) > 20

    def test_a_constraint_that_is_never_met_is_an_error(self):
        with pm.Model() as model:
            pm.Potential("far", pt.where((declare().means > 1e9).all(), 0, -np.inf))
        with pytest.raises(SamplingError, match=r"'far'.*initvals"):
            sample(model, 5, tune=5)

    @pytest.mark.thorough
    def test_outcomes_in_long_form_are_tabulated_at_a_fixed_cost(self):
        rows, owners = blobs(300)[0], np.random.default_rng(0).integers(300, size=1000)
        with pm.Model() as model:
            mix = smx.sparse_mixture("y", rows, K=K)
            theta = pm.Normal("theta", dims=mix.component_dim)
            pm.Normal("o", theta[mix.allocations][owners], observed=rows[owners, 0])
            step = smx.AllocationsStep(rng=1)
        step.step(model.initial_point())
        np.testing.assert_array_equal(
            step.chains[0].space.blocks[1].terms.structure.rows[-1000:], owners
        )

    @pytest.mark.thorough
    def test_identify_relabels_theta_and_trusts_the_outcome(self):
        rows, classes = blobs()
        with pm.Model() as model:
            mix = smx.sparse_mixture("y", rows, K=K)
            theta = pm.Normal("theta", 0, 5, dims=mix.component_dim)
            pm.Normal("o", theta[mix.allocations], 0.5, observed=4.0 * classes - 1)
            idata = sample(model, 50, tune=30, chains=2, step=pm.Metropolis([theta]))
        clusters = ignoring_doubts(smx.identify, idata)
        np.testing.assert_array_equal(clusters.labels, classes)
        found = clusters.idata.posterior["theta"].mean(("chain", "draw"))
        np.testing.assert_allclose(found, [-1, 3], atol=0.2)
        del idata.posterior["y_allocations"]
        with pytest.raises(ValueError, match="Add 'y_allocations' to `var_names`"):
            _ = ignoring_doubts(smx.identify, idata).labels

    @pytest.mark.thorough
    def test_two_mixtures_nested_and_copied(self):
        with pm.Model() as model:
            smx.sparse_mixture("a", blobs(r=3)[0], K=5)
            with pm.Model("inner"):
                smx.sparse_mixture("b", blobs(45, r=1)[0], K=7)
        idata = sample(model.copy(), sparse_mixture={"thin": 5})
        np.testing.assert_array_equal(smx.identify(idata, "a").labels, blobs()[1])
        np.testing.assert_array_equal(smx.identify(idata, "inner::b").labels, blobs(45)[1])
        with pytest.raises(ValueError, match="'a', 'inner::b'"):
            smx.identify(idata)
        assert "a_weights" in pm.model_to_graphviz(model).source

    @pytest.mark.thorough
    def test_variables_of_the_users_are_not_mistaken_for_parts(self):
        with pm.Model() as model:
            pm.Data("y_center", [40.0])
            pm.Data("y_e0", 30.0)
            declare()
        assert z_score(run(model), exact(*PLAIN.values())) < Z

    def test_do_on_a_hyperparameter_is_honoured(self):
        model = pm.do(
            mixture_model(Y, K=K, prior=PRIOR, **(PLAIN | {"e0": "gamma"})), {"y_e0": 0.4}
        )
        assert z_score(run(model), exact(*PLAIN.values())) < Z

    @pytest.mark.parametrize("fix", [pm.do, pm.observe])
    def test_fixed_means_and_weights_are_honoured(self, fix):
        means, weights = np.array([[-1.0], [1.0], [3.0], [50.0]]), np.array([0.3, 0.3, 0.3, 0.1])
        model = fix(
            mixture_model(Y, K=K, prior=PRIOR, **PLAIN), {"y_means": means, "y_weights": weights}
        )
        idata = sample(model)
        clusters = ignoring_doubts(smx.identify, idata)
        found = clusters.summary()[0]["mean"][clusters.labels]
        np.testing.assert_allclose(found, [-1, -1, 1, 1, 3, 3])

    def test_observed_allocations_are_honoured(self):
        rows, classes = blobs()
        model = pm.observe(mixture_model(rows, K=K), {"y_allocations": 2 * classes})
        means = sample(model).posterior["y_means"].mean(("chain", "draw"))
        np.testing.assert_allclose(means[2], rows[classes == 1].mean(0), atol=0.15)

    @pytest.mark.parametrize(
        ("name", "value"),
        [("y_precisions", np.ones((K, 1, 1))), ("y_allocations", np.zeros(6, int))],
    )
    def test_do_that_cuts_the_mixture_is_refused(self, name, value):
        with pytest.raises(ValueError, match=r"pm\.do.*pm\.observe"):
            sample(pm.do(mixture_model(Y, K=K, prior=PRIOR), {name: value}))

    def test_dependence_on_imputed_cells_is_refused_by_name(self):
        with pm.Model() as model:
            pm.Normal("o", declare(np.append(Y, np.nan)).values[:, 0], observed=np.zeros(7))
        with pytest.raises(ValueError, match="'o' depends on the imputed"):
            sample(model)

    def test_a_permutation_that_leaves_something_behind_is_refused(self):
        with pm.Model():
            pm.Potential("first", -(declare().means[0, 0] ** 2))
            with pytest.raises(ValueError, match="'first' behind"):
                smx.PermutationStep()
