"""Each block's draws against SciPy, and SciPy's conditional against the model's own density."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_sparsemix as smx
from tests import reference
from tests.helpers import iterate, log_density, mixture_model
from tests.monte_carlo import Z, worst_z

pytestmark = pytest.mark.usefixtures("uncompiled")

K, R, N_DRAWS, LEAST_P = 4, 3, 4000, 1e-5
OPTIONS = {"mean_prior": "normal-gamma", "e0": "gamma", "covariance": "full"}
PRIOR = reference.make_prior(R)
STATE = reference.draw_state(np.random.default_rng(4), PRIOR, K, 11, **OPTIONS)
STATE["allocations"] = np.array([0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 3])
MEMBERS = [STATE["rows"][STATE["allocations"] == k] for k in range(K)]
B0 = PRIOR.span**2 * STATE["shrinkage"]


def conditional_draws(block, model, state=STATE, prior=PRIOR):
    step, point = block(model=model, rng=5), reference.to_point(state, prior, model)
    return [reference.from_point(step.step(point)[0], prior, state) for _ in range(N_DRAWS)]


def precisions():
    residuals = [rows - mean for rows, mean in zip(MEMBERS, STATE["means"], strict=True)]
    return [
        reference.wishart(PRIOR.c0 + len(d) / 2, STATE["scale"] + d.T @ d / 2) for d in residuals
    ]


def means():
    result = []
    for rows, Q in zip(MEMBERS, STATE["precisions"], strict=True):
        B = np.linalg.inv(np.diag(1 / B0) + len(rows) * Q)
        result.append(stats.multivariate_normal(B @ (STATE["center"] / B0 + Q @ rows.sum(0)), B))
    return result


def scale():
    return reference.wishart(PRIOR.g0 + K * PRIOR.c0, PRIOR.G0 + STATE["precisions"].sum(0))


def shrinkage():
    a, bs = 2 * PRIOR.nu2, ((STATE["means"] - STATE["center"]) ** 2).sum(0) / PRIOR.span**2
    return [stats.geninvgauss(PRIOR.nu1 - K / 2, np.sqrt(a * b), scale=np.sqrt(b / a)) for b in bs]


def center():
    M = np.linalg.inv(np.linalg.inv(PRIOR.M0) + np.diag(K / B0))
    pull = np.linalg.solve(PRIOR.M0, PRIOR.center) + STATE["means"].sum(0) / B0
    return stats.multivariate_normal(M @ pull, M)


@pytest.fixture(scope="module")
def model():
    return mixture_model(STATE["rows"], K=K, prior=PRIOR, **OPTIONS)


@pytest.fixture(scope="module")
def logp(model):
    function = log_density(model, mode="FAST_COMPILE")
    return lambda state: function(reference.to_point(state, PRIOR, model))


@pytest.mark.parametrize(
    ("block", "part", "conditional"),
    [
        (smx.PrecisionsStep, "precisions", precisions),
        (smx.MeansStep, "means", means),
        (smx.ScaleStep, "scale", scale),
        (smx.ShrinkageStep, "shrinkage", shrinkage),
        (smx.CenterStep, "center", center),
    ],
)
def test_continuous_block(block, part, conditional, model, logp):
    draws, factors = conditional_draws(block, model), conditional()
    values = np.array([draw[part] for draw in draws])
    values, factors = (
        (values, factors) if isinstance(factors, list) else (values[:, None], [factors])
    )
    for k, factor in enumerate(factors):
        theirs = factor.rvs(size=N_DRAWS, random_state=6)
        assert np.min(stats.ks_2samp(values[:, k], theirs).pvalue) > LEAST_P
        ours, theirs = (x.reshape(N_DRAWS, -1).sum(1) for x in (values[:, k], theirs))
        assert stats.ks_2samp(ours, theirs).pvalue > LEAST_P  # This sees the correlations.
    gaps = [
        logp(draws[m]) - sum(f.logpdf(v) for f, v in zip(factors, values[m], strict=True))
        for m in range(4)
    ]
    assert np.ptp(gaps) < 1e-7


def test_weights(model, logp):
    draws = conditional_draws(smx.WeightsStep, model)
    alpha = STATE["e0"] + np.bincount(STATE["allocations"])
    logs = np.array([draw["log_weights"] for draw in draws])
    uniforms = stats.beta.cdf(np.exp(logs), alpha, alpha.sum() - alpha)
    assert stats.kstest(uniforms, "uniform").pvalue.min() > LEAST_P
    assert np.ptp([logp(draws[m]) - (alpha - 1) @ logs[m] for m in range(4)]) < 1e-7


def test_allocations(model, logp):
    state = STATE | {
        "precisions": STATE["precisions"] / 30,
        "log_weights": np.log([0.4, 0.3, 0.1, 0.2]),
    }
    draws = conditional_draws(smx.AllocationsStep, model, state)
    scores = reference.component_densities(state["rows"], state["means"], state["precisions"])
    logs = special.log_softmax(scores + state["log_weights"], axis=1)
    labels = np.array([draw["allocations"] for draw in draws])
    counts = (labels[..., None] == np.arange(K)).sum(0)
    tails = stats.binom(N_DRAWS, np.exp(logs))
    assert np.minimum(tails.cdf(counts), tails.sf(counts - 1)).min() > LEAST_P
    assert np.ptp([logp(draws[m]) - logs[range(11), labels[m]].sum() for m in range(4)]) < 1e-7


def test_e0_follows_the_models_density_and_tunes_its_step(model, logp):
    grid = np.linspace(-6, 2, 200)
    masses = special.softmax([logp(STATE | {"e0": np.exp(t)}) + t for t in grid])
    step, point = smx.E0Step(model=model, rng=7), reference.to_point(STATE, PRIOR, model)
    logs = np.array([p["y_e0_log__"] for p in iterate(step, point, 20_000, burn=2000)])
    assert worst_z(np.column_stack([logs, logs**2]), [masses @ grid, masses @ grid**2]) < Z
    assert np.mean(np.abs(np.diff(logs)) > 1e-12) == pytest.approx(0.44, abs=0.08)


def test_center_under_the_flat_prior_is_step_3d():
    prior = reference.make_prior(R, M0=np.inf)
    model = mixture_model(STATE["rows"], K=K, prior=prior, **OPTIONS)
    values = np.array([draw["center"] for draw in conditional_draws(smx.CenterStep, model)])
    standard = (values - STATE["means"].mean(0)) / np.sqrt(B0 / K)
    assert stats.kstest(standard.ravel(), "norm").pvalue > LEAST_P


def test_permutation_is_uniform_and_keeps_the_density(model, logp):
    draws = conditional_draws(smx.PermutationStep, model)
    _, counts = np.unique(
        [draw["means"][:, 0].argsort() for draw in draws], axis=0, return_counts=True
    )
    assert len(counts) == 24
    assert stats.chisquare(counts).pvalue > LEAST_P
    assert np.ptp([logp(state) for state in [STATE, *draws[:5]]]) < 1e-7


@pytest.mark.parametrize(("n", "r"), [(1, 1), (31, 2), (700, 30), (20_000, 3)])
def test_statistics_match_numpy_far_from_the_origin(n, r):
    rng = np.random.default_rng(8)
    rows, labels = 1e6 + rng.normal(size=(n, r)), rng.integers(3, size=n)
    with pm.Model() as model:
        smx.sparse_mixture("y", rows, K=K, prior=smx.MixturePrior(np.zeros(r), 10))
        step = smx.WeightsStep()
    step.step(model.initial_point() | {"y_allocations": labels})
    state = step.chains[0].space.blocks[0].core.stats
    for k in np.unique(labels):
        members = rows[labels == k]
        centred = members - members.mean(0)
        assert state.counts[k] == len(members)
        np.testing.assert_allclose(state.centroids[k], members.mean(0), rtol=1e-13)
        np.testing.assert_allclose(state.scatters[k], np.tril(centred.T @ centred), atol=1e-5)
