"""Replicates of fitted units and of new ones, against the distributions that they must have."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_sparsemix as smx
from pymc_sparsemix.support.compat import group, groups
from tests.monte_carlo import Z
from tests.posterior.units.test_likelihood import (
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
)
from tests.posterior.units.traces import WEIGHTS, clusters_at

pytestmark = pytest.mark.usefixtures("uncompiled")
thorough = pytest.mark.thorough

DRAWS, FITTED = 300, np.array([0, 0, 1, 0, 0])
U = np.array([5.0, -5, 5, -5, 5])  # far from what a new unit would have


def simulate(clusters, model, **options):
    result = clusters.sample_posterior_predictive(model=model, random_seed=1, **options)
    found = group(result, "posterior_predictive").merge(group(result, "predictions"))
    return {name: each.values[0] for name, each in found.data_vars.items()}


def is_normal(values, mean, deviation):
    return stats.kstest(((values - mean) / deviation).ravel(), "norm").pvalue > 1e-4


def assert_shares(z):
    errors = np.sqrt(WEIGHTS[0] * WEIGHTS[1] / len(z))
    assert (np.abs(z.mean(axis=0) - WEIGHTS[1]) < Z * errors).all()


@pytest.mark.parametrize(
    ("form", "n"),
    [
        ("additive", N),
        *(pytest.param(*each, marks=thorough) for each in [("centred", 8), ("additive", 1)]),
    ],
)
def test_new_units_have_classes_and_effects_of_their_own(form, n):
    clusters = clusters_at(growth(form), DRAWS, u=U, **GROWTH)
    who, week = np.repeat(np.arange(n), 2), np.tile([0.0, 1], n)
    found = simulate(clusters, growth(form, who, week, 0 * week), new_units=True)
    z, first, second = found["y_allocations"], found["seen"][:, ::2], found["seen"][:, 1::2]
    assert_shares(z)
    assert is_normal(first, A[z], np.hypot(TAU, SIGMA))
    assert is_normal(second - first, B[z], np.sqrt(2) * SIGMA)
    assert not is_normal(first, A[z], SIGMA)


def with_data(centred=False):
    with pm.Model(coords={"subject": range(N)}) as model:
        _, a, b = allocations(None, dims="subject")
        who, week = pm.Data("who", WHO), pm.Data("week", WEEK)
        mean = a + pm.Data("dose", np.zeros(N), dims="subject")
        start = (
            pm.Normal("u", mean, TAU) if centred else mean + pm.Normal("u", 0, TAU, dims="subject")
        )
        pm.Normal("seen", start[who] + b[who] * week, SIGMA, observed=SEEN, shape=who.shape)
    return model


def test_set_data_is_followed():
    clusters = clusters_at(model := with_data(), DRAWS, a=A, b=B, u=U)
    assert "observed_data" in groups(clusters.sample_posterior_predictive(model=model, draws=2))
    pm.set_data({"who": [2, 1], "week": [10.0, 20], "dose": np.ones(N)}, model=model)
    expected = (1 + A[FITTED] + U)[[2, 1]] + B[FITTED][[2, 1]] * [10, 20]
    assert is_normal(simulate(clusters, model)["seen"], expected, SIGMA)
    assert "observed_data" not in groups(clusters.sample_posterior_predictive(model=model, draws=2))

    pm.set_data({"who": [0, 1], "dose": [3.0, 3]}, model, coords={"subject": ["p", "q"]})
    with pytest.raises(ValueError, match="pass `new_units=True`"):
        simulate(clusters, model)
    result = clusters.sample_posterior_predictive(model=model, new_units=True, random_seed=1)
    z, seen = result.predictions["y_allocations"], result.posterior_predictive["seen"]
    assert z["subject"].values.tolist() == ["p", "q"]
    assert is_normal(seen.values, 3 + A[z] + B[z] * [10, 20], np.hypot(TAU, SIGMA))


@thorough
def test_data_behind_a_sampled_effect_are_refused_and_the_likelihood_keeps_the_old_ones():
    clusters = clusters_at(model := with_data(centred=True), DRAWS, a=A, b=B, u=U)
    before = clusters.compute_log_likelihood(model=model, draws=1).log_likelihood["seen"]
    model.set_data("dose", np.full(N, 7.0))
    with pytest.raises(ValueError, match=r"'dose' have changed, but 'u'.*`new_units=True`"):
        simulate(clusters, model)
    found = simulate(clusters, model, new_units=True)
    assert is_normal(found["seen"][:, 0], 7 + A[found["y_allocations"][:, 0]], np.hypot(TAU, SIGMA))
    after = clusters.compute_log_likelihood(model=model, draws=1).log_likelihood["seen"]
    np.testing.assert_array_equal(before, after)
    assert (model["dose"].get_value() == 7).all()

    model.set_data("week", [1.0, 2])
    with pytest.raises(ValueError, match=r"another length.*pm\.set_data"):
        simulate(clusters, model, new_units=True)


@thorough
def test_latent_rows_and_effects_of_visits_are_new_but_those_of_sites_stay():
    def declare(n, observed):
        with pm.Model() as model:
            rows = smx.sparse_mixture("y", shape=n, K=3, prior=smx.MixturePrior(0, 6)).values
            site = pm.Normal("site", shape=N)  # as many as there are units
            mean = rows[:, None] + site + pm.Normal("visit", 0, TAU, shape=(n * N,)).reshape((n, N))
            pm.Normal("seen", mean, SIGMA, observed=observed)
        return model

    values = {"y": 50.0, "site": 10 * U, "visit": 30.0} | OF_ROWS
    clusters = clusters_at(declare(N, np.zeros((N, N))), DRAWS, **values)
    for n in (N, 2):
        found = simulate(clusters, declare(n, None), new_units=True)
        assert_shares(z := found["y_allocations"])
        assert is_normal(found["seen"][..., 1], A[z] - 50, np.sqrt(1 + TAU**2 + SIGMA**2))


@thorough
def test_observed_rows_follow_a_new_offset_and_new_ones_have_no_class():
    with pm.Model() as model:
        offset, labels = pm.Normal("slope") * pm.Data("x", np.zeros(N)), ["p"] + [None] * 4
        options = {"prior": smx.MixturePrior(0, 6), "offset": offset, "labels": labels}
        smx.sparse_mixture("y", pm.Data("rows", ROWS), K=3, **options)
    clusters = clusters_at(model, DRAWS, slope=2.0, **OF_ROWS)
    model.set_data("x", np.full(N, 10.0))
    assert is_normal(simulate(clusters, model)["y"][:, 0], A[0] + 20, 1)
    model.set_data("rows", ROWS + 1)
    with pytest.raises(ValueError, match="`new_units=True`, or pass their features as `rows`"):
        simulate(clusters, model)
    found = simulate(clusters, model, new_units=True)
    assert_shares(found["y_allocations"])
    assert is_normal(found["y"][..., 0], A[found["y_allocations"]] + 20, 1)


def test_a_potential_on_the_units_is_not_ignored():
    with pm.Model() as model:
        _, a, b = allocations()
        pm.Normal("seen", a, observed=ROWS)
        pm.Potential("tilt", b)
    with pytest.raises(ValueError, match="potential 'tilt' bears on them"):
        simulate(clusters_at(model, a=A, b=B), model, new_units=True)
