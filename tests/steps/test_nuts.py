"""Which step samples the continuous variables of a larger model, and what each records."""

import pickle
from unittest import mock

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.step_methods import CompoundStep

import pymc_sparsemix as smx
from pymc_sparsemix.steps.chain import Chain
from pymc_sparsemix.steps.nuts import ConditionalNUTS, ContinuousVariables
from tests.helpers import blobs, iterate, sample


@pytest.mark.usefixtures("uncompiled")
def test_a_model_without_a_mixture_gets_pymcs_own_nuts():
    with pm.Model() as model:
        pm.Normal("x")
        assert list(assign_step_methods(model)[1]) == [pm.NUTS]
    (kind,) = selected = assign_step_methods(model)[1]
    assert issubclass(kind, pm.NUTS)  # So `pm.sample` initialises it, or picks nutpie, as ever.
    assert type(instantiate_steppers(model, [], selected)) is pm.NUTS


def levels(apart=False):
    with pm.Model() as model:
        noise = pm.HalfNormal("noise")  # Its step comes before the mixture's.
        mix = smx.sparse_allocations("y", 20, K=3)
        level = pm.Normal("level", 0, 5, dims=mix.component_dim)[mix.allocations]
        pm.Logistic("seen", level, noise, observed=np.arange(20) % 2 * 6 + np.arange(20) / 10)
        if apart:
            pm.Normal("apart")
    return model


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize(("scheme", "turns"), [("auto", 1), ("paper", 6)])
def test_the_second_step_acts_only_if_the_mixtures_does_not(scheme, turns):
    model, acting, usual = levels(), [], Chain.step
    sample(model, 2, 0)  # What an earlier run did must not count.

    def step(chain, *arguments):
        acting.append("allocations" not in chain.role.owned)
        usual(chain, *arguments)

    with mock.patch.object(Chain, "step", step):
        trace = sample(model, 6, 0, chains=2, sparse_mixture={"scheme": scheme})
    assert sum(acting) == 2 * turns
    assert trace.posterior["noise"].std("draw").min() > 0


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize("apart", [False, True])
def test_divergences_go_by_their_usual_name_unless_nuts_takes_part(apart):
    stats = sample(levels(apart), 5, 0).sample_stats
    assert ("tree_depth" in stats) == ("y_diverging" in stats) == apart
    assert stats["diverging"].dims == ("chain", "draw")
    assert stats["y_n_steps"].min() > 0


@pytest.mark.usefixtures("uncompiled")
def test_nuts_moves_as_it_does_on_the_whole_density():
    rows, classes = blobs(20)
    with pm.Model() as model:
        mix = smx.sparse_mixture("y", rows, K=3)
        noise, level = pm.HalfNormal("noise"), pm.Normal("level", dims=mix.component_dim)
        pm.Normal("seen", level[mix.allocations], noise, observed=classes)
        pm.Potential("penalty", -3 * noise)
        steps = [kind([noise], rng=1) for kind in (ConditionalNUTS, pm.NUTS)]
    point = model.initial_point() | {"level": np.array([0.5, -1, 2])}
    runs = [[step.step(point) for _ in range(10)] for step in steps]
    (ours, (our_stats,)), (theirs, (their_stats,)) = (run[-1] for run in runs)
    assert point["noise_log__"] != ours["noise_log__"] == pytest.approx(theirs["noise_log__"])
    for name in ("energy_error", "tree_size"):
        assert our_stats[name] == pytest.approx(their_stats[name])


@pytest.mark.thorough
def test_the_sampling_state_restores_all_steps():
    with levels(apart=True) as model:
        values = [model.rvs_to_values[model[name]] for name in ("level", "noise", "apart")]
        step, twin = (
            CompoundStep([smx.SparseMixtureGibbs(rng=seed), ContinuousVariables(values, rng=seed)])
            for seed in (1, 2)
        )
    (point,) = iterate(step, model.initial_point(), 1, burn=150)
    sent = cloudpickle.loads(cloudpickle.dumps(step))
    assert sent.methods[0].handover is sent.methods[1].methods[0].handover
    twin.sampling_state = pickle.loads(pickle.dumps(step.sampling_state))
    np.testing.assert_equal(*(list(iterate(each, point, 30, burn=0)) for each in (step, twin)))
