"""Random effects with summed splits and the gradient sampler: by Geweke and by quadrature."""

import functools
import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.raise_op import Assert
from scipy import special, stats

import pymc_sparsemix as smx
from pymc_sparsemix.coupling.hamiltonian import move as trajectory
from pymc_sparsemix.coupling.outcomes import effects, summed_splits
from pymc_sparsemix.mixing.conditionals import SharedWeights
from pymc_sparsemix.numerics.program import Program
from pymc_sparsemix.sampler.block import Stage
from tests.helpers import iterate
from tests.monte_carlo import Z, paired_z
from tests.sampler.moves import use_stages

N, K, E0 = 24, 4, 0.3
WHO, WEEK = np.arange(2 * N) // 2, np.arange(2 * N) % 2 - 0.5


@functools.cache
def trajectories():
    """Counts with centred random effects, whose spread all classes share."""
    with pm.Model() as model:
        mix = smx.sparse_allocations("y", N, K=K, e0=E0)
        a, b = (pm.Normal(name, 0.5, 0.7, dims=mix.component_dim) for name in "ab")
        u = pm.Normal("u", a[mix.allocations], pm.LogNormal("tau", -0.5, 0.4))
        rates = pt.exp(u[WHO] + b[mix.allocations[WHO]] * WEEK)
        pm.Poisson("seen", rates, observed=pm.Data("counts", np.arange(2 * N) % 5))
    return model


def rates(point):
    return np.exp(point["u"][WHO] + point["b"][point["y_allocations"][WHO]] * WEEK)


def prior_point(rng):
    logs = special.log_softmax(stats.loggamma.rvs(E0, size=K, random_state=rng))
    (a, b), log_tau = rng.normal(0.5, 0.7, (2, K)), rng.normal(-0.5, 0.4)
    z = rng.choice(K, N, p=np.exp(logs))
    point = {"y_weights_logs__": logs, "y_allocations": z, "a": a, "b": b}
    return point | {"tau_log__": np.array(log_tau), "u": rng.normal(a[z], np.exp(log_tau))}


def features(point, counts):
    z, weights = point["y_allocations"], special.softmax(point["y_weights_logs__"])
    squares = np.mean(np.square(point["u"] - point["a"][z])) / np.exp(2 * point["tau_log__"])
    of_weights = weights @ weights, np.sum(weights > 0.02), len(set(z))
    of_classes = np.var(point["a"]), np.var(point["b"]), weights @ np.square(point["a"] - 0.5)
    fit = stats.poisson.logpmf(counts, rates(point)).sum()
    return np.array([*of_weights, *of_classes, squares, fit, point["tau_log__"]])


def geweke_z(n, moving):
    model, rng, changes = trajectories(), np.random.default_rng(0), []
    step = smx.SparseMixtureGibbs(model=model, rng=1)
    step.stop_tuning()
    for _ in range(n):
        point = prior_point(rng)
        model.set_data("counts", counts := rng.poisson(rates(point)))
        changes.append(features(step.step(point)[0], counts) - features(point, counts))
    return paired_z(changes[1:], moving)  # The first step makes the messages by its own effects.


def use_move(monkeypatch, move, refits=True, e0=E0, before=lambda block: None):
    def stages(space):
        (block,), right = space.blocks, space.weights.shared
        fields = {name: getattr(right, name) for name in SharedWeights.__annotations__}
        weights = SharedWeights(**fields | {"log_e0": np.log([e0])})
        calls = {
            "effects": [block.program(effects.draw)],
            "allocations": [space.allocate],
            "summed": [block.program(trajectory.move, weights, *block.dynamics[refits], 1)] * 2,
            "summed splits": [
                *[block.program(summed_splits.split_or_merge, weights, block.attempts)] * 8,
                space.allocate,
            ],
        }
        return [Stage(call) for call in (lambda: before(block), *calls[move])]

    use_stages(monkeypatch, stages, splits=False)
    chance = 1 - 1e-9 if refits else 1e-9
    monkeypatch.setattr("pymc_sparsemix.coupling.outcomes.unknowns._REFITS_IF_CENTRED", chance)


MOVING = {
    "effects": slice(6, 8),
    "allocations": 2,
    "summed": [0, *range(3, 9)],
    "summed splits": slice(8),
}


def test_the_whole_sweep():
    assert geweke_z(600, slice(None)) < Z


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("move", "refits"),
    [*((move, False) for move in MOVING), *((move, True) for move in list(MOVING)[:3])],
)
def test_each_move(move, refits, monkeypatch):
    use_move(monkeypatch, move, refits)
    assert geweke_z(2000, MOVING[move]) < Z


@pytest.mark.thorough
@pytest.mark.parametrize("move", ["summed", "summed splits"])
def test_a_wrong_prior_of_the_weights_is_noticed(move, monkeypatch):
    use_move(monkeypatch, move, refits=False, e0=30 * E0)
    assert geweke_z(1000, MOVING[move]) > Z


def test_effects_that_do_not_follow_their_noise_are_noticed(monkeypatch):
    def halve(block):
        block.outcomes.noise[...] /= 2

    use_move(monkeypatch, "summed", before=halve)
    assert geweke_z(200, slice(None)) > Z


def test_scores_average_to_the_integral_over_the_effects():
    model, point = trajectories(), prior_point(np.random.default_rng(1))
    model.set_data("counts", counts := np.arange(2 * N) % 5)
    step = smx.SparseMixtureGibbs(model=model, permute=False)
    (block,) = (space := step.chains[0].space).blocks
    space.read(point)
    block.scorer.under(2)
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    scores = block.scorer.at_noises(nodes[:, None])[:, :N]

    grid = np.linspace(-8, 8, 4001)[:, None]
    each = stats.poisson.pmf(counts, np.exp(grid + point["b"][2] * WEEK)).reshape(-1, N, 2)
    prior = stats.norm.pdf(grid, point["a"][2], np.exp(point["tau_log__"]))
    expected = np.trapezoid(prior * each.prod(axis=-1), grid, axis=0)
    np.testing.assert_allclose(weights @ np.exp(scores) / weights.sum(), expected, rtol=1e-6)


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize("distance", [1, 1e4])  # The second is beyond the closed form.
def test_normal_effects_are_integrated_out_at_any_noise(distance):
    rng, design = np.random.default_rng(0), np.c_[np.ones(3), [-1, 0, 2]]
    seen = rng.normal(size=(N, 3))
    with pm.Model() as model:
        mix = smx.sparse_allocations("y", N, K=K)
        a = pm.LogNormal("a", dims=mix.component_dim)[mix.allocations]
        pm.Normal("seen", pm.Normal("u", a[:, None], [1, 2]) @ design.T, 0.5, observed=seen)
    (block,) = (space := smx.SparseMixtureGibbs(model=model).chains[0].space).blocks
    space.read(model.initial_point())
    fit = block.scorer.fit
    fit.anchors[...] = distance * rng.normal(size=(2, N))
    block.scorer.under(1)
    spread = design @ np.diag([1, 4]) @ design.T + np.eye(3) / 4
    expected = stats.multivariate_normal.logpdf(seen, np.exp(0.5) * design.sum(axis=1), spread)
    (scores,) = block.scorer.at_noises(rng.normal(size=(1, 2, N)))
    np.testing.assert_allclose(scores[:N], expected, atol=1e-6)
    assert fit.is_closed == (distance == 1)


@pytest.mark.parametrize("name", ["trajectories", "latent lines"])
def test_no_python_stands_between_the_calls_of_a_sweep(name):
    with pm.Model() as lines:
        mix = smx.sparse_mixture("y", shape=(N, 2), K=K, prior=smx.MixturePrior([0, 0], [5, 5]))
        pm.Normal("seen", mix.values[WHO, 0] + mix.values[WHO, 1] * WEEK, observed=WEEK)
    step = smx.SparseMixtureGibbs(model=trajectories() if name == "trajectories" else lines)
    assert all(isinstance(stage.call, Program) for stage in step.chains[0].sweep.stages)


@pytest.mark.thorough
def test_the_sampling_state_restores_a_step():
    model = trajectories()
    (step, twin), point = (
        [smx.SparseMixtureGibbs(model=model, rng=seed) for seed in (1, 2)],
        model.initial_point(),
    )
    for _ in range(70):
        point = step.step(point)[0]
    twin.sampling_state = pickle.loads(pickle.dumps(step.sampling_state))
    sent = cloudpickle.loads(cloudpickle.dumps(step))  # as to a worker, which compiles it anew
    first, second, third = (list(iterate(each, point, 3, burn=3)) for each in (step, twin, sent))
    np.testing.assert_equal(first, second)
    assert np.isfinite(third[-1]["u"]).all()


@pytest.mark.parametrize(
    "mode", ["FAST_COMPILE", pytest.param("NUMBA", marks=pytest.mark.thorough)]
)
def test_an_error_in_the_terms_reaches_the_user(mode):
    with pm.Model() as model:
        z = smx.sparse_allocations("y", N, K=K).allocations
        level = Assert("The dose is negative.")(1.0 * z, pm.Data("dose", 1.0) > 0)
        pm.Normal("seen", level, observed=np.zeros(N))
        step = smx.SparseMixtureGibbs(compile_kwargs={"mode": mode})
    point = step.step(model.initial_point())[0]
    model.set_data("dose", -1.0)
    with pytest.raises(AssertionError, match="The dose is negative"):
        step.step(point)
