"""New units' densities, draws and forecasts, against closed forms and quadrature."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import special, stats

import pymc_sparsemix as smx
from pymc_sparsemix.posterior.with_model.units import drawing
from tests.monte_carlo import Z, worst_z
from tests.posterior.units.test_likelihood import (
    COUNTS,
    GROWTH,
    OF_ROWS,
    ROWS,
    SEEN,
    SIGMA,
    TAU,
    WEEK,
    WHO,
    A,
    B,
    N,
    allocations,
    growth,
    growth_scores,
    outcome_scores,
    outcomes,
    total,
)
from tests.posterior.units.traces import WEIGHTS, clusters_at

thorough = pytest.mark.thorough
QUIET = {"progressbar": False, "random_seed": 1}
NEW = np.array([0, 1, 1]), np.array([0.0, 0, 1]), np.array([0.4, 1.0, 0.3])  # who, week, seen


def test_the_density_is_averaged_over_the_draws_and_not_its_logarithm(uncompiled):
    shifts = np.array([0.0, 1.5])
    clusters = clusters_at(growth("additive"), 2, **GROWTH | {"a": A + shifts[:, None]})
    found = clusters.score_samples(model=growth("additive", *NEW, labels=["p", "q"]))
    by_draw = [total(growth_scores(*NEW[:2], NEW[2] - shift)) for shift in shifts]
    assert found.index.tolist() == ["p", "q"]
    np.testing.assert_allclose(found, np.log(np.exp(by_draw).mean(axis=0)), rtol=1e-8)


@thorough
def test_the_density_is_that_of_rows_and_outcomes_together(uncompiled):
    clusters = clusters_at(outcomes(), b=B, **OF_ROWS)
    rows, _, everything = (total(scores)[1:4] for scores in outcome_scores())
    with outcomes(slice(1, 4)):
        np.testing.assert_allclose(clusters.score_samples(), everything, rtol=1e-8)
        np.testing.assert_allclose(clusters.score_samples(ROWS[1:4]), rows, rtol=1e-6)


@thorough
def test_data_that_belong_to_no_new_unit_are_refused(uncompiled):
    def declare(n, rest):
        with pm.Model() as model:
            mean = pt.concatenate([allocations(n)[1], np.zeros(rest)])
            pm.Normal("seen", mean, observed=SEEN[: n + rest])
        return model

    with pytest.raises(ValueError, match="'seen' belong to none"):
        clusters_at(declare(N, 0), a=A).score_samples(model=declare(2, 1))


def lines(who=WHO, week=WEEK, seen=SEEN, **options):
    with pm.Model(coords={"patient": [f"{len(who)}-{i}" for i in np.unique(who)]}) as model:
        who, week, prior = pm.Data("who", who), pm.Data("week", week), smx.MixturePrior([0, 0], 6)
        model.add_coord("term", ["start", "slope"])
        mix = smx.sparse_mixture("y", dims=("patient", "term"), K=3, prior=prior, **options)
        pm.Deterministic("later", mix.values @ np.array([1, 5]), dims="patient")
        mean = mix.values[who, 0] + mix.values[who, 1] * week
        pm.Normal("seen", mean, pm.HalfNormal("sigma"), observed=seen, shape=who.shape)
    return model


COVARIANCES = np.array([[[1, 0.2], [0.2, 0.3]], [[0.5, -0.1], [-0.1, 0.2]], np.eye(2)])
LINES = {"y_means": np.c_[A, B], "y_precisions": np.linalg.inv(COVARIANCES), "sigma": SIGMA}


def forecast_of(patient, week):
    """Give the chances of the classes, and the mean and variance of the line in each."""
    own, at, found = NEW[0] == patient, np.array([1, week]), []
    x, seen = np.c_[np.ones(own.sum()), NEW[1][own]], NEW[2][own]
    for weight, mean, prior in zip(WEIGHTS, LINES["y_means"], COVARIANCES, strict=True):
        marginal = x @ prior @ x.T + SIGMA**2 * np.eye(len(x))
        gain = prior @ x.T @ np.linalg.inv(marginal)
        density = weight * stats.multivariate_normal.pdf(seen, x @ mean, marginal)
        found.append(
            (density, at @ (mean + gain @ (seen - x @ mean)), at @ (prior - gain @ x @ prior) @ at)
        )
    densities, means, variances = np.transpose(found)
    return densities / densities.sum(), means, variances


def z_of_normal_mixture(draws, chances, means, variances):
    cuts = np.array([-2.0, 0, 2])
    expected = stats.norm.cdf(cuts[:, None], means, np.sqrt(variances)) @ chances
    return worst_z(np.c_[draws[:, None] < cuts, draws], [*expected, chances @ means])


@thorough
@pytest.mark.filterwarnings("ignore:.*(frozen|Freez)")
def test_new_patients_lines_and_forecasts_have_the_closed_form():
    clusters = clusters_at(lines(), 1500, **LINES)
    with lines(*NEW):
        drawn = clusters.sample_new_units(random_seed=1)
        pm.set_data({"who": [1, 0], "week": [2.0, 3.0]})
        forecast = pm.sample_posterior_predictive(drawn, **QUIET).posterior_predictive["seen"]
    posterior = drawn.posterior
    assert posterior["y"].dims == ("chain", "draw", "patient", "term")
    assert posterior["patient"].values.tolist() == ["3-0", "3-1"]
    np.testing.assert_array_equal(posterior["y_means"], clusters.trace.posterior["y_means"])
    for patient, week in ((0, 3), (1, 2)):
        chances, means, variances = forecast_of(patient, week)
        assert worst_z(posterior["y_allocations"].values[0, :, patient] == 0, chances[0]) < Z
        later = posterior["later"].values[0, :, patient]
        assert z_of_normal_mixture(later, *forecast_of(patient, 5)) < Z
        visits = forecast.values[0, :, 1 - patient]
        assert z_of_normal_mixture(visits, chances, means, variances + SIGMA**2) < Z
    with pytest.raises(ValueError, match="draws of new units"):
        smx.identify(drawn)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:.*(frozen|Freez)")
def test_forecasts_keep_the_drawn_lines_when_the_new_units_have_other_groups(uncompiled):
    effects = np.arange(9).reshape(3, 3) / 10
    clusters = clusters_at(lines(groups=list("aabbc")), 50, **LINES, y_group_effects=effects)
    with lines(*NEW, groups=["b", "z"]):
        drawn = clusters.sample_new_units(random_seed=1)
        pm.set_data({"who": [0, 1], "week": [5.0, 5.0]})
        forecast = pm.sample_posterior_predictive(drawn, **QUIET).posterior_predictive["seen"]
    np.testing.assert_array_equal(
        drawn.posterior["y_group_effects"][0, 0].T, [effects[:, 1], [np.nan] * 3]
    )
    errors = forecast.values - drawn.posterior["later"].values
    assert errors.std() == pytest.approx(SIGMA, rel=Z / np.sqrt(2 * errors.size))


def rates(who=WHO, counts=COUNTS):
    with pm.Model() as model:
        rate = pm.Gamma("rate", 0.7, pt.exp(-allocations(who.max() + 1)[1]))
        pm.Poisson("seen", rate[who], observed=counts)
    return model


@thorough
@pytest.mark.parametrize("wrong", [False, True])
def test_skewed_effects_have_their_conjugate_posterior(wrong, monkeypatch):
    if wrong:  # the Laplace fit itself
        monkeypatch.setattr(drawing.UnitDraws, "_chain", lambda s: s.rng.normal(size=s.shape))
    clusters, counts = clusters_at(rates(), 1500, a=A), np.array([0, 2])
    drawn = clusters.sample_new_units(rates(np.arange(2), counts), 1).posterior["rate"].values[0]
    betas = np.exp(-A[:2])
    chances = WEIGHTS[:2] * stats.nbinom.pmf(counts[:, None], 0.7, betas / (betas + 1))
    cuts = np.array([0.05, 0.3, 1.5])[:, None]
    below = stats.gamma.cdf(cuts[..., None], 0.7 + counts[:, None], scale=1 / (betas + 1))
    expected = (below * chances).sum(axis=-1) / chances.sum(axis=-1)
    assert (worst_z(drawn[:, None] < cuts, expected) > Z) == wrong


@thorough
@pytest.mark.parametrize("n", [2, N])
def test_an_effect_of_an_unseen_outcome_comes_from_its_prior(n):
    """With as many units as the cohort, its draws would have the right shape."""

    def declare(n, later=None):
        with pm.Model() as model:
            _, a, b = allocations(n)
            pm.Normal("seen", a, observed=ROWS[:n])
            pm.Normal("later", pm.Normal("frailty", b, pm.HalfNormal("tau")), observed=later)
        return model

    clusters = clusters_at(declare(N, ROWS), 1000, a=A, b=B, tau=TAU, frailty=np.full(N, 50.0))
    posterior = clusters.sample_new_units(declare(n), 1).posterior
    assert set(posterior) == {"a", "b", "tau", "y_weights", "y_allocations", "frailty"}
    chances = special.softmax(np.log(WEIGHTS) + stats.norm.logpdf(ROWS[:n, None], A), axis=1)
    assert worst_z(posterior["y_allocations"].values[0] == 0, chances[:, 0]) < Z
    white = (posterior["frailty"].values - B[posterior["y_allocations"].values])[0] / TAU
    assert worst_z(np.c_[white, white**2], np.repeat([0, 1], n)) < Z


@thorough
def test_rows_with_gaps_get_allocations_and_a_seed_repeats_them():
    def declare(rows):
        with pm.Model() as model:
            smx.sparse_mixture("y", pd.DataFrame(rows), K=3, prior=smx.MixturePrior([0, 0], 6))
        return model

    rows = np.c_[ROWS, SEEN[N:-1]]
    of_rows = {name: LINES[name] for name in ("y_means", "y_precisions")}
    clusters = clusters_at(declare(np.where(rows > 2, np.nan, rows)), 1000, **of_rows)
    new = np.array([[0.6, np.nan], [np.nan, 0.0]])
    first, second = (clusters.sample_new_units(declare(new), 1).posterior for _ in range(2))
    xr.testing.assert_equal(first["y_allocations"], second["y_allocations"])
    assert "y_imputed" not in first
    assert worst_z(first["y_allocations"].values[0] == 0, clusters.predict_proba(new)[0]) < Z
