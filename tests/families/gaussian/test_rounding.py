"""Rounded cells count as intervals."""

import functools

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_sparsemix as smx
from pymc_sparsemix.families.gaussian.density import GaussianDensity
from pymc_sparsemix.numerics.jit import kernel
from pymc_sparsemix.numerics.lanes import padded
from pymc_sparsemix.numerics.variates import truncated_normal
from tests import reference
from tests.helpers import blobs, ignoring_doubts, mixture_model, quick_fit, sample
from tests.monte_carlo import Z, paired_z
from tests.sampler import test_enumeration as small
from tests.sampler.test_geweke import ALLOCATIONS, PRIOR, K, N, R, prior_states


@kernel
def draw_truncated(rng, low, high, out):
    for i in range(len(out)):
        out[i] = truncated_normal(rng, low, high)


@pytest.mark.parametrize(
    "bounds", [(-0.3, 0.9), (-5, 3), (-0.1, 8), (1, 1.5), (0.5, 9), (-41, -40)]
)
def test_truncated_normal_variates(bounds):
    draw_truncated(np.random.default_rng(0), *map(float, bounds), found := np.empty(20_000))
    assert stats.kstest(found, stats.truncnorm(*bounds).cdf).pvalue > 1e-3


Y, STEP = np.array([-3.0, 0, 0, 0, 3, 3]), 3.0


@functools.cache
def exact():
    prior, u, grid = (
        small.PRIOR,
        stats.qmc.Sobol(2, seed=0).random(2048).T,
        (np.arange(32) + 0.5) / 32,
    )
    widths = np.sqrt(
        stats.gamma.ppf(grid, prior.g0)[:, None] / prior.G0[0, 0] / stats.gamma.ppf(u[1], prior.c0)
    )
    law = stats.norm(stats.norm.ppf(u[0], prior.center[0], prior.span[0]), widths)
    each = law.cdf(Y[:, None, None] + STEP / 2) - law.cdf(Y[:, None, None] - STEP / 2)

    def evidence(labels):
        clusters = [each[labels == k].prod(axis=0).mean(axis=-1) for k in range(labels.max() + 1)]
        return np.log(np.prod(clusters, axis=0).mean())

    return reference.enumerate_partitions(6, small.K, small.PLAIN["e0"], evidence)


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize(("scheme", "step"), [("auto", STEP), ("paper", STEP), ("auto", STEP / 2)])
@pytest.mark.thorough
def test_partitions_match_the_enumeration_and_a_wrong_step_does_not(scheme, step):
    model = mixture_model(
        Y, K=small.K, prior=reference.make_prior(1, resolution=step), **small.PLAIN
    )
    assert (small.z_score(small.run(model, scheme=scheme, thin=10), exact()) < Z) == (step == STEP)


@pytest.mark.thorough
@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize(
    "family", ["gaussian", pytest.param("student-t", marks=pytest.mark.thorough)]
)
def test_a_sweep_from_an_exact_draw_keeps_correlated_cells_exact(family):
    rng, steps, changes, options = np.random.default_rng(3), PRIOR.span, [], reference.OPTIONS[-1]
    with pm.Model() as model:
        data, prior = pm.Data("data", np.zeros((N, R))), reference.make_prior(R, resolution=steps)
        smx.sparse_mixture("y", data, K=K, prior=prior, family=family, **options)
        step = smx.SparseMixtureGibbs(rng=2, thin=3)
    step.stop_tuning()

    def features(state):
        residuals = np.tanh(state["rows"] - state["means"][state["allocations"]])
        return np.array([*reference.features(state)[:-1], *(residuals.T @ residuals).ravel()])

    for state in prior_states(*options.values())[0][:1500]:
        if family == "student-t":
            state = state | {"nu": rng.gamma(PRIOR.degrees[0], 1 / PRIOR.degrees[1])}
            state["rows"] = reference.draw_rows(rng, state)
        errors = rng.uniform(-0.5, 0.5, (N, R))
        data.set_value(recorded := state["rows"] - steps * errors)
        point = step.step(reference.to_point(state | {"rounding": errors}, PRIOR, model))[0]
        rows = recorded + steps * point.pop("y_rounding")
        changes.append(
            features(reference.from_point(point, PRIOR, state) | {"rows": rows}) - features(state)
        )
    assert paired_z(changes, moving=[ALLOCATIONS, -1]) < Z


@pytest.mark.parametrize("gaps", [0, 0.7])
@pytest.mark.thorough
def test_rounding_does_not_inflate_a_variance(gaps):
    rng = np.random.default_rng(0)
    rows = np.c_[rng.normal(2.3, 0.55, 5000).round(), rng.normal(size=5000)]
    rows[rng.random(5000) < gaps, 0] = np.nan
    clusters = ignoring_doubts(quick_fit, rows)
    variance = clusters.idata.posterior["y_covariances"][..., 0, 0, 0]
    assert clusters.n_clusters == 1
    assert abs(variance.mean() - 0.55**2) < Z * variance.std() < 0.08


@pytest.mark.parametrize("unrounds", [True, False])
def test_scores_of_recorded_cells(unrounds):
    """They are close to the intervals' probabilities, or else keep the meaning of format 1."""
    cells, law, table = np.arange(-1.0, 2), stats.norm(0.2, 0.8), np.zeros((1, padded(3)))
    density = GaussianDensity(slice(0, 1), {"resolution": [1.0], "unrounds": unrounds})
    density.scorer(cells[:, None], True)(
        {"means": np.array([[0.2]]), "precisions": np.array([[[0.8**-2]]])}, table
    )
    if unrounds:
        np.testing.assert_allclose(
            table[0, :3], np.log(law.cdf(cells + 0.5) - law.cdf(cells - 0.5)), atol=0.005
        )
    else:
        np.testing.assert_allclose(table[0, :3], law.logpdf(cells) - 1 / 24 / 0.8**2)


@pytest.mark.thorough
@pytest.mark.parametrize("marginalize", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_rounded_rows_with_a_random_offset(marginalize):
    (rows, classes), x = blobs(60), np.linspace(-2, 2, 60)[:, None]
    rows = (rows + 2 * x).round()
    prior = smx.MixturePrior.from_data(rows, resolution=[1, 1])
    with pm.Model() as model:
        options = {"K": 2, "e0": 1} if marginalize else {"K": 5}
        smx.sparse_mixture(
            "y",
            rows,
            prior=prior,
            offset=pm.Normal("slope", 0, 3) * x,
            marginalize=marginalize,
            **options,
        )
    clusters = ignoring_doubts(smx.identify, trace := sample(model, 200, 300))
    assert smx.misclassification_rate(classes, clusters.labels) == 0
    assert abs(trace.posterior["slope"].mean() - 2) < Z * trace.posterior["slope"].std()
    assert np.isfinite(clusters.compute_log_likelihood(model=model).log_likelihood["y"]).all()
