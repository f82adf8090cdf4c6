"""Latent rows under a plain `pm.sample`, and the models that are left to NUTS."""

import pickle

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError
from pymc.step_methods import CompoundStep

import pymc_sparsemix as smx
from pymc_sparsemix.steps.nuts import ContinuousVariables
from tests.helpers import blobs, ignoring_doubts, iterate, sample

ROWS, CLASSES = blobs(30, r=1)


def declare(rough=ROWS, **options):
    prior = smx.MixturePrior.from_data(rough)
    return smx.sparse_mixture("y", shape=rough.shape, K=6, prior=prior, **options)


@pytest.mark.thorough
def test_a_noisy_meta_analysis_mixes_from_both_starts():
    rng = np.random.default_rng(0)
    errors = rng.uniform(0.1, 0.4, (300, 1))
    seen = rng.normal(rng.normal(0.9 * (np.arange(300) % 3 == 0)[:, None], 0.08), errors)
    with pm.Model() as model:
        pm.Normal("seen", declare(seen).values, errors, observed=seen)
    trace = sample(model, 300, 200, chains=2, cores=2)
    clusters = ignoring_doubts(smx.identify, trace)  # The run is short for the count's probability.
    means = clusters.idata.posterior["y_means"]
    np.testing.assert_allclose(means.mean(("chain", "draw"))[:, 0], [0, 0.9], atol=0.08)
    assert az.ess(clusters.idata, var_names=["y_means"])["y_means"].min() > 150
    assert "tree_depth" not in trace.sample_stats  # Nothing is left to NUTS.
    assert clusters.diagnostics["divergences"] == 0


def second_step(model, **options):
    return ContinuousVariables([model.rvs_to_values[model["y"]]], model=model, **options)


@pytest.mark.usefixtures("uncompiled")
class TestChoice:
    @pytest.mark.parametrize(
        ("tie", "reason"),
        [
            (
                lambda mix: pm.Normal(
                    "trend", pt.diff(mix.values[:, 0]), 20, observed=np.zeros(29)
                ),
                "several rows",
            ),
            (
                lambda mix: pm.Potential(
                    "sum", -((mix.values[:, 0] * pm.Normal("rho")).sum() ** 2)
                ),
                "several rows",
            ),
            (
                lambda mix: pm.Potential("both", -((mix.values - mix.means[0]) ** 2) / 1e4),
                "own parameters",
            ),
        ],
    )
    @pytest.mark.thorough
    def test_other_models_go_to_nuts_with_one_notice(self, tie, reason, caplog):
        with pm.Model() as model:
            pm.Normal("seen", (mix := declare()).values, 0.5, observed=ROWS)
            tie(mix)
        with caplog.at_level("WARNING", "pymc.sparsemix"):
            trace = sample(model, 2, 0, chains=2, nuts={"max_treedepth": 2})
        assert caplog.text.count("'y' given the allocations") == caplog.text.count(reason) == 1
        assert trace.sample_stats["tree_depth"].max() <= 2

    @pytest.mark.thorough
    def test_a_bound_that_no_row_can_meet_asks_for_initvals(self):
        with pm.Model() as model:
            rows = declare().values
            pm.Normal("seen", rows, 0.5, observed=ROWS)
            pm.Potential("far", pt.where(rows > 500, 0, -np.inf))
        with pytest.raises(SamplingError, match=r"'far'.*Pass `initvals`"):
            sample(model, 2, 2)
        start = {"y": np.full(ROWS.shape, 501.0)}
        assert sample(model, 2, 2, initvals=start).posterior["y"].min() > 500

    @pytest.mark.thorough
    def test_target_accept_reaches_the_trajectories(self):
        with pm.Model() as model:
            pm.Normal("seen", declare().values, 0.5, observed=ROWS)
        bold, wary = (
            sample(model, 60, 120, target_accept=rate).sample_stats for rate in (0.5, 0.97)
        )
        assert bold["y_acceptance_rate"].mean() < 0.8 < 0.9 < wary["y_acceptance_rate"].mean()
        assert wary["y_step_size"].max() < bold["y_step_size"].min()

    @pytest.mark.thorough
    def test_rows_can_be_handed_to_nuts(self):
        with pm.Model() as model:
            pm.Normal("seen", declare().values, 0.5, observed=ROWS)
            trace = sample(model, 20, 80, step=pm.NUTS([model["y"]], max_treedepth=3))
        assert "tree_depth" in trace.sample_stats
        np.testing.assert_array_equal(ignoring_doubts(smx.identify, trace).labels, CLASSES)

    @pytest.mark.thorough
    def test_an_offset_labels_and_an_outcome_go_together(self):
        shift = np.linspace(-30, 30, 30)[:, None]
        with pm.Model() as model:
            mix = declare(offset=shift, labels=[None, "near", *[None] * 28], e0=1e-6)
            pm.Normal("seen", mix.values, 0.5, observed=ROWS + shift)
            pm.Normal(
                "o",
                pm.Normal("level", 0, 5, dims=mix.component_dim)[mix.allocations],
                observed=3 * CLASSES,
            )
        clusters = ignoring_doubts(smx.identify, sample(model, 30, 62))
        assert clusters.labels.tolist() == [["near", "new 1"][c] for c in CLASSES]
        np.testing.assert_allclose(clusters.summary()["level", "mean"], [0, 3], atol=0.4)

    @pytest.mark.thorough
    def test_the_sampling_state_restores_both_steps(self):
        with pm.Model() as model:
            pm.Poisson("seen", pt.exp(declare().values / 5), observed=np.exp(ROWS / 5).round())
            steps = [
                CompoundStep([smx.SparseMixtureGibbs(rng=seed), second_step(model)])
                for seed in (1, 2)
            ]
        point = model.initial_point()
        for _ in range(66):
            point = steps[0].step(point)[0]
        steps[1].sampling_state = pickle.loads(pickle.dumps(steps[0].sampling_state))
        np.testing.assert_equal(*(list(iterate(step, point, 3, burn=3)) for step in steps))


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize("unit", [1e-6, 1e5, 1e10])
def test_latent_rows_are_moved_in_any_units(unit):
    with pm.Model():
        rows = smx.sparse_mixture("y", shape=300, K=4, prior=smx.MixturePrior(0, 8 * unit)).values
        pm.Normal("seen", rows, unit, observed=np.random.default_rng(0).normal(0, unit, 300))
        terms = smx.SparseMixtureGibbs().chains[0].space.blocks[0].scorer.terms
    np.testing.assert_array_equal(terms.owners[terms.owners < 300], range(300))
