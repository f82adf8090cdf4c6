"""The scores of latent rows against SciPy, and the trajectories' force against differences."""

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_sparsemix as smx
from pymc_sparsemix.coupling.hamiltonian import target
from pymc_sparsemix.numerics.lanes import padded
from tests import reference

pytestmark = pytest.mark.usefixtures("uncompiled")

N, K = 40, 3


def loaded(model, point):
    step = smx.SparseMixtureGibbs(model=model, rng=1)
    step.tune = False
    step.step(point)  # It makes the messages.
    (chain,) = step.chains
    chain.space.read(point)
    return chain.space, chain.terms


@pytest.mark.parametrize(("r", "rank"), [(1, 1), (3, 2), (2, 3)])
def test_rows_seen_through_a_linear_map_of_any_rank_are_integrated_out(r, rank):
    rng, prior, options = np.random.default_rng(r), reference.make_prior(r), reference.OPTIONS[-1]
    state = reference.draw_state(rng, prior, K, N, *options.values())
    maps = rng.normal(size=(N, rank, r))
    seen = rng.normal((maps @ state["rows"][..., None])[..., 0])
    with pm.Model() as model:
        rows = smx.sparse_mixture("y", shape=(N, r), K=K, prior=prior, **options).values
        pm.Normal("seen", (maps * rows[:, None]).sum(axis=-1), observed=seen)
    _, block = loaded(model, reference.to_point(state, prior, model))
    block.outcomes.noise[...] = rng.normal(size=(r, N))

    expected = [
        [
            stats.multivariate_normal.logpdf(y, A @ mean, A @ spread @ A.T + np.eye(rank))
            for y, A in zip(seen, maps, strict=True)
        ]
        for mean, spread in zip(state["means"], np.linalg.inv(state["precisions"]), strict=True)
    ]
    block.add_scores(np.arange(K), found := np.zeros((K, padded(N))))
    np.testing.assert_allclose(found[:, :N] - found[0, 0], expected - expected[0][0], atol=0.02)


@numba.njit
def height_and_force(outcomes, fixed, point):
    force = np.empty(len(point))
    return target.log_density(outcomes, fixed, point, force), force


@numba.njit
def summed_target(rng, partition, weights, refits):
    return target.new_target(rng, partition, weights, np.full(N, 1.0 * N), True, refits)


def latent_counts(**options):
    prior = smx.MixturePrior([1, 0], [4, 2])
    mix = smx.sparse_mixture("y", shape=(N, 2), K=K, prior=prior, **options)
    slope = pm.Normal("slope", dims=mix.component_dim)[mix.allocations]
    logs = mix.values @ np.array([[1, 1, 1], [-1, 0, 1.0]]) + pm.Normal("shift", 0, 0.5)
    logs += (slope + pm.Normal("own", 0, 0.3, shape=N))[:, None] * np.array([0, 0.3, 0.5])
    pm.Poisson("seen", pt.exp(logs), observed=np.arange(3 * N).reshape(N, 3) % 7)


def normal_effects():
    mix = smx.sparse_allocations("y", N, K=K)
    level, spread = (pm.LogNormal(name, dims=mix.component_dim)[mix.allocations] for name in "ab")
    own = pm.Normal("own", level[:, None], spread[:, None] * np.ones(2))
    pm.Normal("seen", own.cumsum(axis=1), pm.HalfNormal("noise"), observed=np.eye(N, 2))


def tabled_categories():
    mix = smx.sparse_allocations("y", N, K=K)
    pm.modelcontext(None).add_coord("level", range(3))
    chances = pm.Dirichlet("chances", np.ones(3), dims=(mix.component_dim, "level"))
    pm.Categorical("seen", chances[mix.allocations.repeat(9)], observed=np.arange(9 * N) ** 2 % 3)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "declare",
    [
        pytest.param(latent_counts, id="latent rows"),
        pytest.param(lambda: latent_counts(covariance="equal"), id="equal covariances"),
        pytest.param(
            lambda: latent_counts(family="student-t"), id="Student-t", marks=pytest.mark.thorough
        ),
        normal_effects,
        tabled_categories,
    ],
)
def test_the_force_is_the_gradient(declare):
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        declare()
    space, block = loaded(model, model.initial_point() | {"y_allocations": np.arange(N) % K})
    own, factors = block.outcomes, block.outcomes.scoring.clusters.factors
    factors *= rng.gamma(5, 0.2, N)
    integrates = block.hamiltonian.integrates
    fixed = summed_target(rng, space.partition, space.weights.shared, integrates)
    assert len(fixed.heavy) == K
    assert 0 < fixed.is_open.sum() < N

    point = np.r_[own.unknowns, np.zeros(K + (0 if integrates else own.noise.size))]
    point += rng.normal(0, 0.2, len(point))
    force = height_and_force(own, fixed, point)[1]
    for j in [*range(len(own.unknowns) + K), -1]:
        step = 1e-5 * np.eye(len(point))[j]
        up, down = (height_and_force(own, fixed, point + sign * step)[0] for sign in (1, -1))
        assert force[j] == pytest.approx((up - down) / 2e-5, rel=1e-4, abs=1e-4)
