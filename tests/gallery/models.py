"""Tiny whole models, each written twice: as a user would in PyMC, and as weights on prior draws.

To add one, write a generator. Up to its ``yield`` it declares the model. Then it is sent `Draws`,
draws the same variables under the same names, and observes the same data.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_sparsemix as smx
from tests.gallery.prior import E0, PRIOR, K, N, pick

GALLERY = []

ROWS, SEEN = np.array([-0.6, 0.2, 1.6, 2.4]), np.array([-1.3, 1.0, -0.8, 1.5])
COUNTS, X = np.array([0, 2, 1, 5]), np.array([-1.0, 0.8, -0.4, 1.0])
WHO, WEEK = np.array([0, 0, 1, 2, 2, 3]), np.array([0.0, 1, 0, 0, 1, 1])
VISITS = np.array([-1.2, -1.6, -0.7, 1.1, 2.0, 1.5])


def quick(model):
    GALLERY.append(pytest.param(model, id=model.__name__))


def thorough(model):
    GALLERY.append(pytest.param(model, id=model.__name__, marks=pytest.mark.thorough))


def slow(model):
    GALLERY.append(pytest.param(model, id=model.__name__, marks=pytest.mark.slow))


def allocations(name="y"):
    mix = smx.sparse_allocations(name, N, K=K, e0=E0)
    return mix.allocations, mix.component_dim


def mixture(observed=None, **options):
    shape = N if observed is None else None
    return smx.sparse_mixture("y", observed, shape=shape, K=K, e0=E0, prior=PRIOR, **options)


def observed_rows(draws):
    z = draws.allocations()
    draws.observe(draws.gaussian_rows(z).logpdf(ROWS))
    return z


def latent_rows(draws):
    z = draws.allocations()
    return z, draws.draw("y", draws.gaussian_rows(z), N)


# Latent rows


@thorough
def rows_with_a_prior_on_their_common_deviation():
    mix = mixture(covariance="equal")
    pm.Normal("seen", mix.values, 0.8, observed=ROWS)
    pm.Potential("mine", pm.logp(pm.Normal.dist(1.2, 0.2), mix.precisions[0, 0, 0] ** -0.5))
    draws = yield
    law = draws.gaussian_rows(draws.allocations(), equal=True)
    draws.observe(stats.norm.logpdf(ROWS, draws.draw("y", law, N), 0.8))
    draws.observe(stats.norm.logpdf(draws.variables["y_precisions"] ** -0.5, 1.2, 0.2))


@thorough
def rows_as_poisson_rates():
    pm.Poisson("seen", mixture().values, observed=[0, 1, 3, 4])
    draws = yield
    draws.observe(stats.poisson.logpmf([0, 1, 3, 4], latent_rows(draws)[1]))


@thorough
def rows_as_binomial_chances():
    pm.Binomial("seen", 4, mixture().values / 3, observed=[0, 1, 3, 4])
    draws = yield
    draws.observe(stats.binom.logpmf([0, 1, 3, 4], 4, latent_rows(draws)[1] / 3))


@thorough
def rows_in_long_form_with_unknown_noise():
    pm.Normal("seen", mixture().values[WHO], pm.LogNormal("noise", 0, 0.3), observed=VISITS)
    draws = yield
    noise = draws.draw("noise", stats.lognorm(0.3))
    draws.observe(stats.norm.logpdf(VISITS, latent_rows(draws)[1][:, WHO], noise))


@thorough
def rows_that_are_censored():
    seen = np.minimum(ROWS, 1.5)
    pm.Censored("seen", pm.Normal.dist(mixture().values), None, 1.5, observed=seen)
    draws = yield
    law = stats.norm(latent_rows(draws)[1])
    draws.observe(np.where(seen < 1.5, law.logpdf(seen), law.logsf(seen)))


@thorough
def rows_with_a_hard_bound_and_an_outcome():
    mix = mixture()
    pm.Potential("bound", pt.where(mix.values < 2, 0, -np.inf))
    pm.Normal("rows", mix.values, observed=ROWS)
    pm.Normal("seen", pm.Normal("a", dims=mix.component_dim)[mix.allocations], observed=SEEN)
    draws = yield
    z, rows = latent_rows(draws)
    draws.require(rows < 2)
    draws.observe(stats.norm.logpdf(ROWS, rows))
    draws.observe(stats.norm.logpdf(SEEN, pick(draws.draw("a", stats.norm(), K), z)))


@thorough
def rows_tied_beyond_a_threshold():
    rows = mixture().values
    pm.Normal("seen", rows - pt.maximum(rows[3] - 2, 0), observed=ROWS)
    draws = yield
    rows = latent_rows(draws)[1]
    draws.observe(stats.norm.logpdf(ROWS, rows - np.maximum(rows[:, 3:] - 2, 0)))


def _effect_of_the_class(covariance):
    mix = mixture(covariance=covariance)
    slope = pm.Normal("slope", dims=mix.component_dim)[mix.allocations]
    pm.Normal("seen", mix.values[WHO] + slope[WHO] * WEEK, 1.2, observed=VISITS)
    draws = yield
    z = draws.allocations()
    rows = draws.draw("y", draws.gaussian_rows(z, equal=covariance == "equal"), N)
    slope = pick(draws.draw("slope", stats.norm(), K), z)
    draws.observe(stats.norm.logpdf(VISITS, rows[:, WHO] + slope[:, WHO] * WEEK, 1.2))


@thorough
def rows_and_an_effect_of_the_class():
    yield from _effect_of_the_class("adaptive")


@thorough
def rows_of_equal_variance_and_an_effect_of_the_class():
    yield from _effect_of_the_class("equal")


@thorough
def rows_with_an_offset_and_a_slope_called_weights():
    rows = mixture(offset=2 * X).values
    pm.Normal("seen", rows + pm.Normal("weights") * X, observed=ROWS)
    draws = yield
    rows = draws.draw("y", draws.gaussian_rows(draws.allocations()), N)
    rows += 2 * X  # in the draws too
    draws.observe(stats.norm.logpdf(ROWS, rows + draws.draw("weights", stats.norm()) * X))


@thorough
def variables_that_are_called_like_the_mixtures_parts():
    mix = mixture(offset=X)
    slope = pm.Normal("means", dims=mix.component_dim)[mix.allocations]
    mean = mix.values[WHO] + slope[WHO] * WEEK + pm.Normal("counts")
    pm.Normal("seen", mean, 1.2, observed=VISITS)
    draws = yield
    z = draws.allocations()
    rows = draws.draw("y", draws.gaussian_rows(z), N)
    rows += X
    slope = pick(draws.draw("means", stats.norm(), K), z)
    mean = rows[:, WHO] + slope[:, WHO] * WEEK + draws.draw("counts", stats.norm())
    draws.observe(stats.norm.logpdf(VISITS, mean, 1.2))


@thorough
def a_marker_and_a_lifetime_in_a_joint_model():
    mix, times = mixture(), np.array([3.0, 3.0, 0.8, 0.3])
    pm.Normal("marker", mix.values[WHO], 1.2, observed=VISITS)
    base = pm.Normal("base", 0.5, 0.5, dims=mix.component_dim)[mix.allocations]
    lifetime = pm.Weibull.dist(1.3, pt.exp(base + pm.Normal("link", 0, 0.3) * mix.values))
    pm.Censored("years", lifetime, None, 3.0, observed=times)
    draws = yield
    z, rows = latent_rows(draws)
    draws.observe(stats.norm.logpdf(VISITS, rows[:, WHO], 1.2))
    base = pick(draws.draw("base", stats.norm(0.5, 0.5), K), z)
    logs = base + draws.draw("link", stats.norm(0, 0.3)) * rows
    law = stats.weibull_min(1.3, scale=np.exp(np.clip(logs, -30, 30)))
    draws.observe(np.where(times < 3, law.logpdf(times), law.logsf(times)))


@thorough
def tastes_behind_choices():
    prices, choices = np.array([-1.0, 0, 1]), np.array([0, 1, 0, 2, 2, 2])
    pm.Categorical("seen", logit_p=mixture().values[WHO, None] * prices, observed=choices)
    draws = yield
    logs = special.log_softmax(latent_rows(draws)[1][:, WHO, None] * prices, axis=-1)
    draws.observe(logs[:, range(6), choices])


# Observed rows


def _linked(penalty):
    mix = mixture(ROWS)
    z = mix.allocations
    pm.Normal("seen", pm.Normal("a", dims=mix.component_dim)[z], observed=SEEN)
    pm.Potential("link", pt.where(pt.eq(z[0], z[3]), 0, penalty))
    draws = yield
    z = observed_rows(draws)
    draws.observe(stats.norm.logpdf(SEEN, pick(draws.draw("a", stats.norm(), K), z)))
    draws.observe(np.where(z[:, 0] == z[:, 3], 0, penalty))


@quick
def a_hard_link_beside_an_outcome():
    yield from _linked(-np.inf)


@thorough
def a_soft_link_beside_an_outcome():
    yield from _linked(-2.0)


@thorough
def an_outcome_whose_rate_can_be_negative():
    mix = mixture(ROWS)
    a = pm.Normal("a", 2.5, 1.5, dims=mix.component_dim)
    pm.Poisson("seen", a[mix.allocations] + 1.5 * X, observed=COUNTS)
    draws = yield
    z = observed_rows(draws)
    rates = pick(draws.draw("a", stats.norm(2.5, 1.5), K), z) + 1.5 * X
    draws.observe(stats.poisson.logpmf(COUNTS, rates))


@thorough
def an_outcome_about_the_clusters_means():
    mix = mixture(ROWS)
    pm.Normal("seen", mix.means[mix.allocations, 0], 1.5, observed=SEEN)
    draws = yield
    z = observed_rows(draws)
    draws.observe(stats.norm.logpdf(SEEN, pick(draws.variables["y_means"], z), 1.5))


@thorough
def ordered_means():
    pm.Potential("order", pt.where((pt.diff(mixture(ROWS).means[:, 0]) >= 0).all(), 0, -np.inf))
    draws = yield
    observed_rows(draws)
    draws.require(np.diff(draws.variables["y_means"]) >= 0)


@thorough
def a_regression_as_an_offset():
    mixture(ROWS, offset=pm.Normal("beta") * X)
    draws = yield
    law = draws.gaussian_rows(draws.allocations())
    draws.observe(law.logpdf(ROWS - draws.draw("beta", stats.norm()) * X))


# Components of the user's own


@thorough
def no_cluster_of_one():
    z, dim = allocations()
    pm.Normal("seen", pm.Normal("a", 0, 1.5, dims=dim)[z], observed=SEEN)
    pm.Potential("least", pt.where(pt.eq(pm.modelcontext(None)["y_counts"], 1).any(), -np.inf, 0))
    draws = yield {"y_allocations": np.zeros(N, int)}
    z = draws.allocations()
    draws.observe(stats.norm.logpdf(SEEN, pick(draws.draw("a", stats.norm(0, 1.5), K), z)))
    draws.require((z[..., None] == np.arange(K)).sum(axis=1) != 1)


@thorough
def spike_and_slab():
    z, dim = allocations()
    level = pm.Bernoulli("on", 0.5, dims=dim) * pm.Normal("a", 0, 2, dims=dim)
    pm.Normal("seen", level[z], observed=ROWS)
    draws = yield
    level = draws.draw("on", stats.bernoulli(0.5), K) * draws.draw("a", stats.norm(0, 2), K)
    draws.observe(stats.norm.logpdf(ROWS, pick(level, draws.allocations())))


@thorough
def a_shift_for_each_class_that_is_switched_off_at_first():
    z, dim = allocations()
    level = pm.Normal("a", 0, 0.5, dims=dim) + pm.Bernoulli("on", 0.4) * np.array([-1.0, 0, 1.5])
    pm.Normal("seen", level[z], observed=SEEN)
    draws = yield
    shifts = draws.draw("on", stats.bernoulli(0.4)) * [-1, 0, 1.5]
    level = draws.draw("a", stats.norm(0, 0.5), K) + shifts
    draws.observe(stats.norm.logpdf(SEEN, pick(level, draws.allocations())))


@thorough
def a_forbidden_band_of_levels():
    z, dim = allocations()
    a = pm.Normal("a", 0, 1.5, dims=dim)
    pm.Potential("band", pt.where((a > 0.6) & (a < 1.2), -np.inf, 0))
    pm.Normal("seen", a[z], observed=SEEN)
    draws = yield
    a = draws.draw("a", stats.norm(0, 1.5), K)
    draws.require((a <= 0.6) | (a >= 1.2))
    draws.observe(stats.norm.logpdf(SEEN, pick(a, draws.allocations())))


@thorough
def ordered_levels():
    z, dim = allocations()
    ordered = pm.distributions.transforms.ordered
    a = pm.Normal("a", 0, 1.5, dims=dim, transform=ordered, initval=[-1, 0, 1])
    pm.Normal("seen", a[z], observed=SEEN)
    draws = yield
    a = draws.draw("a", stats.norm(0, 1.5), K)
    draws.require(np.diff(a) > 0)
    draws.observe(stats.norm.logpdf(SEEN, pick(a, draws.allocations())))


@thorough
def ordinal_ratings():
    z, dim = allocations()
    a, ratings = pm.Normal("a", 0, 2, dims=dim), np.array([0, 0, 1, 2, 2, 2])
    pm.OrderedLogistic("seen", a[z[WHO]], np.array([-1.0, 1]), observed=ratings, compute_p=False)
    draws = yield
    eta = pick(draws.draw("a", stats.norm(0, 2), K), draws.allocations())[:, WHO]
    upper, lower = np.array([-1, 1, np.inf])[ratings], np.array([-np.inf, -1, 1])[ratings]
    draws.observe(np.log(special.expit(upper - eta) - special.expit(lower - eta)))


@thorough
def censored_lifetimes():
    z, dim = allocations()
    times, scale = np.array([0.2, 0.5, 3.0, 3.0]), pm.LogNormal("scale", dims=dim)
    pm.Censored("seen", pm.Weibull.dist(1.5, scale[z]), None, 3.0, observed=times)
    draws = yield
    scale = pick(draws.draw("scale", stats.lognorm(1), K), draws.allocations())
    law = stats.weibull_min(1.5, scale=scale)
    draws.observe(np.where(times < 3, law.logpdf(times), law.logsf(times)))


@thorough
def an_upper_bound_for_each_class():
    z, dim = allocations()
    seen, top = np.array([0.1, 0.3, 0.8, 2.5]), pm.Gamma("top", 3, 1, dims=dim)
    pm.Uniform("seen", 0, top[z], observed=seen)
    draws = yield
    top = pick(draws.draw("top", stats.gamma(3), K), draws.allocations())
    draws.observe(stats.uniform.logpdf(seen, 0, top))


@thorough
def items_in_wide_form():
    z, dim = allocations()
    answers = np.array([[0, 0, 0], [0, 0, 1], [1, 1, 1], [1, 1, 1]])
    pm.Bernoulli("seen", pm.Beta("p", 1, 1, dims=dim)[z][:, None], observed=answers)
    draws = yield
    p = pick(draws.draw("p", stats.beta(1, 1), K), draws.allocations())
    draws.observe(stats.bernoulli.logpmf(answers, p[..., None]))


@thorough
def levels_picked_by_indicators():
    z, dim = allocations()
    indicators = pt.eq(z[:, None], np.arange(K))
    pm.StudentT("seen", 4, mu=indicators @ pm.Normal("a", 0, 1.5, dims=dim), observed=SEEN)
    draws = yield
    a = pick(draws.draw("a", stats.norm(0, 1.5), K), draws.allocations())
    draws.observe(stats.t.logpdf(SEEN, 4, a))


@thorough
def levels_that_are_not_centred():
    z, dim = allocations()
    level = pm.Normal("mu") + pm.HalfNormal("tau", 1.5) * pm.Normal("raw", dims=dim)
    pm.Normal("seen", level[z], observed=SEEN)
    draws = yield
    spread = draws.draw("tau", stats.halfnorm(0, 1.5)) * draws.draw("raw", stats.norm(), K)
    level = draws.draw("mu", stats.norm()) + spread
    draws.observe(stats.norm.logpdf(SEEN, pick(level, draws.allocations())))


def _growth(centred):
    z, dim = allocations()
    a, tau = pm.Normal("a", 0, 1.5, dims=dim), pm.LogNormal("tau", -0.3, 0.3)
    start = pm.Normal("u", a[z], tau) if centred else a[z] + tau * pm.Normal("u", shape=N)
    slope = pm.Normal("b", 0, 0.7, dims=dim)[z[WHO]]
    pm.Normal("seen", start[WHO] + slope * WEEK, observed=VISITS)
    draws = yield
    z = draws.allocations()
    a = pick(draws.draw("a", stats.norm(0, 1.5), K), z)
    tau = draws.draw("tau", stats.lognorm(0.3, scale=np.exp(-0.3)))
    u = draws.draw("u", stats.norm(a, tau) if centred else stats.norm(), N)
    start, slope = u if centred else a + tau * u, pick(draws.draw("b", stats.norm(0, 0.7), K), z)
    draws.observe(stats.norm.logpdf(VISITS, start[:, WHO] + slope[:, WHO] * WEEK))


@thorough
def centred_random_effects():
    yield from _growth(centred=True)


@thorough
def random_effects_that_are_not_centred():
    yield from _growth(centred=False)


@slow
def counts_with_a_frailty():
    z, dim = allocations()
    rate, shape = pm.Gamma("rate", 2, 1, dims=dim), pm.LogNormal("shape", 1, 0.4)
    pm.Poisson("seen", rate[z] * pm.Gamma("u", shape, shape, shape=N), observed=COUNTS)
    draws = yield
    rate = pick(draws.draw("rate", stats.gamma(2), K), draws.allocations())
    shape = draws.draw("shape", stats.lognorm(0.4, scale=np.e))
    u = draws.draw("u", stats.gamma(shape, scale=1 / shape), N)
    draws.observe(stats.poisson.logpmf(COUNTS, rate * u))


@slow
def rows_beside_a_random_slope_in_wide_form():
    seen, week = np.c_[ROWS, ROWS + SEEN / 2], np.arange(2)
    start, slope = mixture().values, pm.Normal("slope", 0, 0.7, shape=N)
    mean = start[:, None] + slope[:, None] * week
    pm.Normal("seen", mean, pm.LogNormal("noise", 0.3, 0.2), observed=seen)
    draws = yield
    start, slope = latent_rows(draws)[1], draws.draw("slope", stats.norm(0, 0.7), N)
    noise = draws.draw("noise", stats.lognorm(0.2, scale=np.exp(0.3)))
    mean = start[..., None] + slope[..., None] * week
    draws.observe(stats.norm.logpdf(seen, mean, noise[..., None]))


@thorough
def rows_behind_counts_with_a_fixed_effect():
    pm.Poisson("seen", pt.exp(mixture().values / 2 + pm.Normal("beta") * X), observed=COUNTS)
    draws = yield
    logs = latent_rows(draws)[1] / 2 + draws.draw("beta", stats.norm()) * X
    draws.observe(stats.poisson.logpmf(COUNTS, np.exp(np.minimum(logs, 30))))


@thorough
def abilities_and_difficulties_as_in_a_rasch_model():
    (z, dim), answers = allocations(), np.array([[1, 0], [1, 0], [0, 1], [1, 1]])
    hard = pt.stack([pm.Normal(name, 0, 1.5, dims=dim)[z] for name in "ab"], axis=1)
    ability = pm.HalfNormal("spread") * pm.Normal("u", shape=N)
    pm.Bernoulli("seen", logit_p=ability[:, None] - hard, observed=answers)
    draws = yield
    z = draws.allocations()
    hard = np.stack([pick(draws.draw(name, stats.norm(0, 1.5), K), z) for name in "ab"], axis=-1)
    ability = draws.draw("spread", stats.halfnorm()) * draws.draw("u", stats.norm(), N)
    draws.observe(stats.bernoulli.logpmf(answers, special.expit(ability[..., None] - hard)))


@thorough
def overdispersed_reads():
    (z, dim), reads = allocations(), np.array([[5, 0], [4, 1], [1, 4], [0, 5]])
    a, b = (pm.LogNormal(name, dims=dim)[z] for name in "ab")
    pm.DirichletMultinomial("seen", 5, pt.stack([a, b], axis=1), observed=reads)
    draws = yield
    z = draws.allocations()
    a, b = (pick(draws.draw(name, stats.lognorm(1), K), z) for name in "ab")
    draws.observe(stats.betabinom.logpmf(reads[:, 0], 5, a, b))


@thorough
def steps_of_markov_chains():
    (z, dim), before, after = allocations(), WEEK.astype(int), np.array([1, 0, 1, 0, 1, 1])
    pm.modelcontext(None).add_coords({"before": range(2), "after": range(2)})
    chances = pm.Dirichlet("chances", np.ones(2), dims=(dim, "before", "after"))
    pm.Categorical("seen", chances[z[WHO], before], observed=after)
    draws = yield
    first = stats.uniform.rvs(size=(len(z := draws.allocations()), K, 2), random_state=draws.rng)
    chances = draws.variables["chances"] = np.stack([first, 1 - first], -1).reshape(len(z), -1)
    draws.observe(np.log(pick(chances, 4 * z[:, WHO] + 2 * before + after)))


@thorough
def levels_that_add_up_to_zero():
    z, dim = allocations()
    pm.Normal("seen", pm.ZeroSumNormal("a", 1.5, dims=dim)[z], observed=SEEN)
    draws = yield
    a = draws.draw("a", stats.norm(0, 1.5), K)
    a -= a.mean(axis=1, keepdims=True)  # in the draws too
    draws.observe(stats.norm.logpdf(SEEN, pick(a, draws.allocations())))


@thorough
def membership_by_a_softmax():
    z, dim = allocations()
    pm.Normal("seen", pm.Normal("a", 0, 1.5, dims=dim)[z], observed=SEEN)
    scores = pt.special.log_softmax(pm.Normal("c", dims=dim) * X[:, None], axis=1)
    pm.Potential("member", scores[np.arange(N), z])
    draws = yield
    z = draws.allocations()
    draws.observe(stats.norm.logpdf(SEEN, pick(draws.draw("a", stats.norm(0, 1.5), K), z)))
    c = draws.draw("c", stats.norm(), K)
    draws.observe(pick(c, z) * X - special.logsumexp(c[:, None] * X[:, None], axis=-1))


@thorough
def a_term_on_a_subset_of_varying_size():
    z, dim = allocations()
    pm.Normal("seen", pm.Normal("a", 0, 1.5, dims=dim)[z], observed=SEEN)
    pm.Potential("first", pt.as_tensor(ROWS)[pt.eq(z, 0)] / 2)
    draws = yield
    z = draws.allocations()
    draws.observe(stats.norm.logpdf(SEEN, pick(draws.draw("a", stats.norm(0, 1.5), K), z)))
    draws.observe(ROWS * (z == 0) / 2)


@thorough
def two_mixtures_in_one_outcome():
    (z, dim), (other, other_dim) = allocations(), allocations("x")
    a, b = pm.Normal("a", 0, 1.5, dims=dim), pm.Normal("b", dims=other_dim)
    pm.Normal("seen", a[z] + b[other] * X, observed=ROWS)
    draws = yield
    a = pick(draws.draw("a", stats.norm(0, 1.5), K), draws.allocations())
    b = pick(draws.draw("b", stats.norm(), K), draws.allocations("x"))
    draws.observe(stats.norm.logpdf(ROWS, a + b * X))
