"""Each unit's log likelihood and membership, against closed forms and SciPy's quadrature."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, special, stats

import pymc_sparsemix as smx
from tests.posterior.units.traces import WEIGHTS, clusters_at

pytestmark = pytest.mark.usefixtures("uncompiled")
thorough = pytest.mark.thorough

A, B, TAU, SIGMA = np.array([-1.0, 2, 40]), np.array([0.5, -0.3, 9]), 0.8, 0.6
GROWTH = {"a": A, "b": B, "tau": TAU, "sigma": SIGMA}
WHO = np.array([0, 1, 0, 2, 2, 3, 4, 4, 2, 0, 3])
WEEK = np.array([0.0, 0, 1, 0, 2, 1, 0, 3, 1, 2, 2])
SEEN = np.array([-1.2, 0.4, -0.1, 2.5, 1.1, 0.9, 0.2, 0.8, 1.6, 0.3, 0.7])
COUNTS = np.array([0, 3, 1, 9, 4, 2, 0, 1, 7, 0, 5])
N = 5


def allocations(n=N, **options):
    mix = smx.sparse_allocations("y", n, K=3, **options)
    a, b = (pm.Normal(name, dims=mix.component_dim)[mix.allocations] for name in "ab")
    return mix.allocations, a, b


def growth(form, who=WHO, week=WEEK, seen=SEEN, labels=None):
    n = who.max() + 1
    with pm.Model(coords={"subject": labels or range(n)}) as model:
        _, a, b = allocations(n, dims="subject")
        tau, sigma = pm.HalfNormal("tau"), pm.HalfNormal("sigma")
        if form == "centred":
            start = pm.Normal("u", a, tau)
        else:
            start = a + tau * pm.Normal("u", dims="subject")
        pm.Normal("seen", start[who] + b[who] * week, sigma, observed=seen)
    return model


def growth_scores(who=WHO, week=WEEK, seen=SEEN):
    def score(own, k):
        covariance = TAU**2 + SIGMA**2 * np.eye(own.sum())
        return stats.multivariate_normal.logpdf(seen[own], A[k] + B[k] * week[own], covariance)

    return np.log(WEIGHTS) + [[score(who == i, k) for k in range(3)] for i in range(who.max() + 1)]


def likelihood(model, **values):
    found = clusters_at(model, **values).compute_log_likelihood(model=model).log_likelihood
    return {name: found[name].values[0, 0] for name in found.data_vars}


def total(scores):
    return special.logsumexp(scores, axis=1)


@pytest.mark.parametrize("form", ["centred", pytest.param("additive", marks=thorough)])
def test_random_intercepts_have_the_closed_form(form):
    found = likelihood(growth(form), **GROWTH)
    np.testing.assert_allclose(found["seen"], total(growth_scores()), rtol=1e-8)


@pytest.mark.parametrize(
    "units", [[1], *(pytest.param(each, marks=thorough) for each in ([0, 2, 3], [4, 3, 2, 1, 0]))]
)
def test_newcomers_have_the_closed_form_however_many(units):
    """As many as there are components, or fitted units, must not confuse the lengths."""
    clusters, chosen = clusters_at(growth("additive"), **GROWTH), np.isin(WHO, units)
    data = pd.Index(units).get_indexer(WHO[chosen]), WEEK[chosen], SEEN[chosen] + 0.3
    model = growth("additive", *data, labels=[f"new {i}" for i in units])
    found = clusters.predict_proba(model=model)
    assert found.index.tolist() == [f"new {i}" for i in units]
    np.testing.assert_allclose(found, special.softmax(growth_scores(*data)[:, :2], 1), rtol=1e-7)


@thorough
@pytest.mark.parametrize("marginalize", [False, True])
def test_latent_lines_have_the_closed_form(marginalize):
    means = np.c_[A, B]
    covariances = np.array([[[1, 0.2], [0.2, 0.3]], [[0.5, -0.1], [-0.1, 0.2]], np.eye(2)])
    with pm.Model() as model:
        prior, known = smx.MixturePrior([0, 0], [6, 3]), [None, "p", None, None, None]
        options = {"K": 3, "prior": prior, "labels": known, "marginalize": marginalize}
        lines = smx.sparse_mixture("y", shape=(N, 2), **options).values[WHO]
        pm.Normal("seen", lines[:, 0] + lines[:, 1] * WEEK, SIGMA, observed=SEEN)

    def score(own, k):
        x = np.c_[np.ones(own.sum()), WEEK[own]]
        covariance = x @ covariances[k] @ x.T + SIGMA**2 * np.eye(len(x))
        return stats.multivariate_normal.logpdf(SEEN[own], x @ means[k], covariance)

    scores = np.log(WEIGHTS) + [[score(i == WHO, k) for k in range(3)] for i in range(N)]
    scores[1, 1:] = -np.inf
    found = likelihood(model, y_means=means, y_precisions=np.linalg.inv(covariances))
    np.testing.assert_allclose(found["seen"], total(scores), rtol=1e-8)


def by_quadrature(density, low=-12, high=12):
    """``density(u, own, k)`` is that of an effect and of the visits that are its unit's own."""
    integrals = [
        [integrate.quad(density, low, high, (i == WHO, k), limit=200)[0] for k in range(2)]
        for i in range(N)
    ]
    return np.log(integrals @ WEIGHTS[:2])


@thorough
def test_counts_with_a_random_slope_match_quadrature():
    """A first visit, at week 0, reads neither the allocation nor the effect."""
    with pm.Model() as model:
        slope = pm.Normal("u", allocations()[2], TAU)
        pm.Poisson("seen", pt.exp(0.5 + slope[WHO] * WEEK), observed=COUNTS)

    def density(u, own, k):
        chances = stats.poisson.pmf(COUNTS[own], np.exp(0.5 + u * WEEK[own]))
        return stats.norm.pdf(u, B[k], TAU) * chances.prod()

    found = likelihood(model, a=A, b=B)["seen"]
    np.testing.assert_allclose(found, by_quadrature(density, -6, 6), atol=0.002)


@thorough
def test_a_positive_effect_matches_quadrature():
    with pm.Model() as model:
        rate = pm.Gamma("rate", 2, pt.exp(-allocations()[1]))
        pm.Poisson("seen", rate[WHO], observed=COUNTS)

    def density(u, own, k):
        return stats.gamma.pdf(u, 2, scale=np.exp(A[k])) * stats.poisson.pmf(COUNTS[own], u).prod()

    found = likelihood(model, a=A, b=B)["seen"]
    np.testing.assert_allclose(found, by_quadrature(density, 0, 60), atol=0.002)


@thorough
def test_an_integrand_that_ends_at_a_bound_matches_quadrature():
    counts = np.array([0, 0, 1, 4, 2])
    with pm.Model() as model:
        rates = smx.sparse_mixture("y", shape=N, K=3, prior=smx.MixturePrior(2, 6)).values
        pm.Poisson("seen", rates, observed=counts)

    def density(u, own, k):
        return stats.norm.pdf(u, [0.3, 3][k]) * stats.poisson.pmf(counts[WHO[own][0]], u)

    found = likelihood(model, y_means=[[0.3], [3], [9]], y_precisions=np.ones((3, 1, 1)))["seen"]
    np.testing.assert_allclose(found, by_quadrature(density, 0), atol=0.02)


ROWS, FIRST, SECOND = SEEN[:N], SEEN[N : 2 * N], COUNTS[:N]
OF_ROWS = {"y_means": A[:, None], "y_precisions": np.ones((3, 1, 1))}


def outcomes(units=slice(None)):
    with pm.Model() as model:
        mix = smx.sparse_mixture("y", ROWS[units], K=3, prior=smx.MixturePrior(0, 6))
        b = pm.Normal("b", dims=mix.component_dim)[mix.allocations]
        pm.Normal("first", b, observed=FIRST[units])
        pm.Poisson("second", pt.exp(b), observed=SECOND[units])
        pm.Normal("unrelated", pm.Normal("c"), observed=[0.0, 1.0])
    return model


def outcome_scores():
    rows = np.log(WEIGHTS) + stats.norm.logpdf(ROWS[:, None], A)
    first = rows + stats.norm.logpdf(FIRST[:, None], B)
    return rows, first, first + stats.poisson.logpmf(SECOND[:, None], np.exp(B))


def test_each_outcome_is_conditional_on_those_before():
    found = likelihood(outcomes(), b=B, c=0.4, **OF_ROWS)
    assert list(found) == ["y", "first", "second", "unrelated"]
    joint = np.cumsum([found[name] for name in ("y", "first", "second")], axis=0)
    np.testing.assert_allclose(joint, list(map(total, outcome_scores())), rtol=1e-8)
    np.testing.assert_allclose(found["unrelated"], stats.norm.logpdf([0, 1], 0.4))


@thorough
def test_new_rows_are_classified_with_their_outcomes():
    clusters = clusters_at(outcomes(), b=B, **OF_ROWS)
    expected = special.softmax(outcome_scores()[2][1:4, :2], axis=1)
    with outcomes(slice(1, 4)) as model:
        np.testing.assert_allclose(clusters.predict_proba(), expected, rtol=1e-7)
    np.testing.assert_allclose(clusters.predict_proba(ROWS[1:4], model=model), expected, rtol=1e-7)
    assert clusters.predict(model=model).tolist() == expected.argmax(axis=1).tolist()
    with pytest.raises(TypeError, match="as `model=`"):
        clusters.predict_proba()
    with pytest.raises(ValueError, match="other data than the trace"):
        clusters.compute_log_likelihood(model=model)


@thorough
def test_an_effect_in_the_offset_is_integrated_out():
    with pm.Model() as model:
        offset = pm.Normal("u", 0, TAU, shape=N)
        smx.sparse_mixture("y", ROWS, K=3, prior=smx.MixturePrior(0, 6), offset=offset)
    scores = np.log(WEIGHTS) + stats.norm.logpdf(ROWS[:, None], A, np.hypot(1, TAU))
    np.testing.assert_allclose(likelihood(model, **OF_ROWS)["y"], total(scores), rtol=1e-8)


@thorough
def test_a_potential_comes_first_and_a_site_effect_stays():
    site, effects = np.array([0, 1, 0, 1, 1]), np.array([0.3, -0.2])
    with pm.Model() as model:
        _, a, b = allocations()
        pm.Normal("seen", a + pm.Normal("site", shape=2)[site], observed=ROWS)
        pm.Potential("tilt", b * FIRST)
    found = likelihood(model, a=A, b=B, site=effects)
    tilted = np.log(WEIGHTS) + B * FIRST[:, None]
    joint = tilted + stats.norm.logpdf(ROWS[:, None], A + effects[site, None])
    np.testing.assert_allclose(found["tilt"], total(tilted))
    np.testing.assert_allclose(found["seen"], total(joint) - total(tilted))


def linked(z, a):
    pm.Potential("link", pt.where(pt.eq(z[0], z[1]), 0, -1.0))
    return a[WHO]


REFUSED = {
    "'link' may tie several": linked,
    "'u' cannot be integrated": lambda z, a: a[WHO] + pm.Normal("u", shape=len(WHO)),
    "'on' cannot be integrated": lambda z, a: (a * pm.Bernoulli("on", 0.5, shape=N))[WHO],
    "'zero' cannot be integrated": lambda z, a: (a + pm.ZeroSumNormal("zero", shape=N))[WHO],
    "prior of 'u' is improper": lambda z, a: (a + pm.Flat("u", shape=N))[WHO],
    "'seen' belong to none": lambda z, a: pt.concatenate([a, np.zeros(len(WHO) - N)]),
}


@pytest.mark.parametrize(
    "reason", [each if "link" in each else pytest.param(each, marks=thorough) for each in REFUSED]
)
def test_a_model_without_such_a_value_says_why(reason):
    with pm.Model() as model:
        pm.Normal("seen", REFUSED[reason](*allocations()[:2]), observed=SEEN)
    with pytest.raises(ValueError, match=reason):
        likelihood(model, a=A, b=B)


@thorough
def test_newcomers_must_have_the_sampled_levels():
    def with_sites(sites, site):
        with pm.Model(coords={"site": sites}) as model:
            mean = allocations(len(site))[1] + pm.Normal("effect", dims="site")[site]
            pm.Normal("seen", mean, observed=ROWS[: len(site)])
        return model

    clusters = clusters_at(with_sites(list("pqr"), [0, 1, 2, 0, 1]), a=A, effect=[1.0, 0, -1])
    found = clusters.predict_proba(model=with_sites(list("pqr"), [2, 0, 1]))
    scores = np.log(WEIGHTS) + stats.norm.logpdf(ROWS[:3, None] - [[-1], [1], [0]], A)
    np.testing.assert_allclose(found, special.softmax(scores[:, :2], axis=1))
    for sites in (list("rqp"), ["q"]):
        with pytest.raises(ValueError, match="'effect' takes its values from the trace"):
            clusters.predict_proba(model=with_sites(sites, [0]))
