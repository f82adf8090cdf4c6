"""NUTS sits iterations out only where the mixture's step does its work."""

import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.step_methods import CompoundStep

import pymc_sparsemix as smx
from pymc_sparsemix.coupling.relief import Relief
from pymc_sparsemix.steps.relieved_nuts import RelievedNUTS
from tests.helpers import blobs, iterate, sample


@pytest.mark.parametrize(
    ("correlations", "relieved"), [([0, 0.3], True), ([0, 0.95], False), ([0, 1], False)]
)
def test_every_entry_must_be_moved_well(correlations, relieved):
    rng, relief, values = np.random.default_rng(0), Relief(), np.zeros(2)
    for _ in range(300):
        noise = np.sqrt(1 - np.square(correlations)) * rng.standard_normal(2)
        relief.arrive(correlations * values + noise)
        relief.leave(values := rng.standard_normal(2))
    assert relief.is_relieved == relieved


@pytest.mark.usefixtures("uncompiled")
def test_a_model_without_a_mixture_gets_pymcs_own_nuts():
    with pm.Model() as model:
        pm.Normal("x")
        assert list(assign_step_methods(model)[1]) == [pm.NUTS]
    (kind,) = selected = assign_step_methods(model)[1]
    assert issubclass(kind, pm.NUTS)  # So `pm.sample` initialises it, or picks nutpie, as ever.
    assert type(instantiate_steppers(model, [], selected)) is pm.NUTS


@pytest.fixture(scope="module")
def levels():
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        mix = smx.sparse_allocations("y", 100, K=4)
        level = pm.Normal("level", 0, 5, dims=mix.component_dim)[mix.allocations]
        seen = rng.normal(6.0 * (np.arange(100) % 2))
        pm.Logistic("seen", level, pm.HalfNormal("noise"), observed=seen)
    return model


@pytest.mark.thorough
@pytest.mark.parametrize(("scheme", "share"), [("auto", 0.1), ("paper", 1)])
def test_nuts_acts_as_often_as_the_scheme_needs(levels, scheme, share):
    trace = sample(levels, 300, 300, chains=2, cores=2, sparse_mixture={"scheme": scheme})
    acted = trace.sample_stats["n_steps"].values > 0
    assert acted.mean() == pytest.approx(share, abs=0.06)
    np.testing.assert_array_equal(np.isfinite(trace.sample_stats["acceptance_rate"]), acted)
    assert not trace.sample_stats["diverging"].any()


@pytest.mark.usefixtures("uncompiled")
def test_nuts_moves_as_it_does_on_the_whole_density():
    rows, classes = blobs(20)
    with pm.Model() as model:
        mix = smx.sparse_mixture("y", rows, K=3)
        noise, level = pm.HalfNormal("noise"), pm.Normal("level", dims=mix.component_dim)
        pm.Normal("seen", level[mix.allocations], noise, observed=classes)
        pm.Potential("penalty", -3 * noise)
        steps = [kind([noise], rng=1) for kind in (RelievedNUTS, pm.NUTS)]
    point = model.initial_point() | {"level": np.array([0.5, -1, 2])}
    runs = [[step.step(point) for _ in range(10)] for step in steps]
    (ours, (our_stats,)), (theirs, (their_stats,)) = (run[-1] for run in runs)
    assert point["noise_log__"] != ours["noise_log__"] == pytest.approx(theirs["noise_log__"])
    for name in ("energy_error", "tree_size"):
        assert our_stats[name] == pytest.approx(their_stats[name])


@pytest.mark.thorough
def test_the_sampling_state_restores_the_relief(levels):
    with levels:
        step, twin = (
            CompoundStep(
                [smx.SparseMixtureGibbs(rng=seed), RelievedNUTS([levels["noise"]], rng=seed + 2)]
            )
            for seed in (1, 2)
        )
    (point,) = iterate(step, levels.initial_point(), 1, burn=300)
    assert step.methods[1].relief.is_relieved
    assert type(cloudpickle.loads(cloudpickle.dumps(step.methods[1]))) is RelievedNUTS
    twin.sampling_state = pickle.loads(pickle.dumps(step.sampling_state))
    np.testing.assert_equal(*(list(iterate(each, point, 30, burn=0)) for each in (step, twin)))
