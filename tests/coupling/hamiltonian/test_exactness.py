"""The trajectories under any metric and step, by Geweke's test on overlapping classes."""

import functools

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_sparsemix as smx
from tests.monte_carlo import Z, paired_z
from tests.sampler.moves import use_stages

N, K, E0 = 30, 3, 1.0


@functools.cache
def widths():
    """Each class has its own noise, so a step that suits one is too long for another."""
    with pm.Model() as model:
        mix = smx.sparse_allocations("y", N, K=K, e0=E0)
        level = pm.Normal("level", pm.Normal("middle"), dims=mix.component_dim)[mix.allocations]
        width = pm.LogNormal("width", dims=mix.component_dim)[mix.allocations]
        pm.Normal("seen", level, width, observed=pm.Data("values", np.zeros(N)))
    return model


def prior_point(rng):
    weights, middle = rng.dirichlet([E0] * K), rng.normal()
    point = {"y_weights_logs__": np.log(weights), "y_allocations": rng.choice(K, N, p=weights)}
    point |= {"middle": np.array(middle), "level": rng.normal(middle, 1, K)}
    return point | {"width_log__": rng.normal(size=K)}


def law_of(point):
    z = point["y_allocations"]
    return stats.norm(point["level"][z], np.exp(point["width_log__"][z]))


def features(point, values):
    z, weights = point["y_allocations"], special.softmax(point["y_weights_logs__"])
    logs, counts = point["width_log__"], np.bincount(z, minlength=K)
    of_weights = weights @ weights, np.log(weights).sum(), counts @ counts, counts @ weights
    of_classes = logs.min(), logs[z[0]], weights @ logs**2, np.var(point["level"])
    return np.array(
        [*of_weights, *of_classes, point["middle"] ** 2, law_of(point).logpdf(values).sum()]
    )


def geweke(monkeypatch, step_size, n=2500):
    """Give z, and the mean acceptance rate of the first attempts."""
    use_stages(monkeypatch, lambda space: space.blocks[0].by_gradient(may_sum=True), splits=False)
    model, rng, changes, rates = widths(), np.random.default_rng(0), [], []
    step = smx.SparseMixtureGibbs(model=model, rng=1, permute=False)
    step.stop_tuning()
    step.step(prior_point(rng))
    block = step.chains[0].terms
    block.hamiltonian.step[0], block.hamiltonian.length[0] = step_size, 4 * step_size
    block.metric.information[...] = rng.normal(0.5, 0.7, block.metric.information.shape)
    block.metric.sizes[...] = rng.uniform(5, 100, N)
    for _ in range(n):
        point = prior_point(rng)
        model.set_data("values", values := law_of(point).rvs(random_state=rng))
        moved, (found,) = step.step(point)
        changes.append(features(moved, values) - features(point, values))
        rates.append(found["y_acceptance_rate"])
    return paired_z(changes), np.mean(rates)


def test_a_step_that_suits_the_density(monkeypatch):
    z, rate = geweke(monkeypatch, 0.3)
    assert z < Z
    assert rate > 0.6


@pytest.mark.thorough
def test_a_step_that_mostly_needs_another_attempt(monkeypatch):
    z, rate = geweke(monkeypatch, 2.5, 8000)
    assert z < Z
    assert rate < 0.1
