"""The density of a marginalised model, against the original's summed over all allocations."""

import itertools

import numpy as np
import pymc as pm
import pytest
from scipy import special

import pymc_sparsemix as smx
from pymc_sparsemix.support.compat import initial_point
from tests.gallery import models
from tests.gallery.models import COUNTS, ROWS, SEEN, VISITS, WHO, X, allocations, mixture
from tests.gallery.prior import K, N
from tests.helpers import mixture_model

pytestmark = pytest.mark.usefixtures("uncompiled")


def gallery_entry(name):
    """The gallery's decorators keep its models only in a list."""
    (entry,) = (each.values[0] for each in models.GALLERY if each.id == name)
    return entry


def from_gallery(name):
    def declare():
        next(gallery_entry(name)())

    declare.__name__ = name
    return declare


def built(declare):
    with pm.Model() as model:
        declare()
    return model


def positive_and_bounded_effects():
    z, dim = allocations()
    a = pm.LogNormal("a", dims=dim)
    rate = pm.Gamma("rate", 3, a[z])
    share = pm.TruncatedNormal("share", a[z], 1, lower=0.5, upper=2)
    pm.Poisson("seen", rate * share, observed=COUNTS)


def vectors_of_effects_and_data():
    z, dim = allocations()
    a = pm.Normal("a", dims=(dim, "term"), shape=(K, 2))
    lines = pm.MvNormal("lines", a[z], [[1, 0.3], [0.3, 0.5]])
    who, seen = pm.Data("who", WHO), pm.Data("visits", VISITS)
    pm.Normal("seen", lines[who].sum(axis=1) + a[z[who], 0], observed=seen, shape=who.shape)


def shares_as_effects():
    z, dim = allocations()
    shares = pm.Dirichlet("shares", pm.LogNormal("a", dims=(dim, "kind"), shape=(K, 2))[z])
    pm.Categorical("seen", shares[WHO], observed=[0, 1, 1, 0, 0, 1])


def one_outcome_about_another():
    z, dim = allocations()
    a = pm.Normal("a", dims=dim)
    first = pm.Normal("first", a[z], observed=SEEN)
    pm.Normal("second", first * a[z], observed=ROWS)
    pm.Normal("third", first * pm.Normal("b"), observed=X)


def labels_gaps_and_an_outcome():
    rows = np.c_[ROWS, [0.31, np.nan, -0.27, 1.13]]
    mix = smx.sparse_mixture("y", rows, K=K, e0=1.0, labels=["p", None, None, "q"])
    pm.Normal("seen", pm.Normal("a", dims=mix.component_dim)[mix.allocations], observed=SEEN)


def plain_rows():
    mixture(ROWS)


QUICK = [from_gallery("centred_random_effects")]
THOROUGH = [
    from_gallery("items_in_wide_form"),
    from_gallery("rows_and_an_effect_of_the_class"),
    from_gallery("an_outcome_whose_rate_can_be_negative"),
    from_gallery("random_effects_that_are_not_centred"),
    positive_and_bounded_effects,
    vectors_of_effects_and_data,
    one_outcome_about_another,
]
SLOW = [
    from_gallery("rows_in_long_form_with_unknown_noise"),
    from_gallery("an_outcome_about_the_clusters_means"),
    from_gallery("a_regression_as_an_offset"),
    from_gallery("ordered_levels"),
    from_gallery("censored_lifetimes"),
    from_gallery("an_upper_bound_for_each_class"),
    from_gallery("levels_picked_by_indicators"),
    from_gallery("membership_by_a_softmax"),
    shares_as_effects,
    plain_rows,
]


def density_of(model):
    return model.compile_logp()


def somewhere(model, seed=0):
    rng = np.random.default_rng(seed)
    return {key: x + rng.normal(0, 0.4, x.shape) for key, x in initial_point(model).items()}


def enumerated(model, point):
    """Give the log of the sum over all allocations, and each unit's probabilities."""
    every, density = (
        np.array(list(itertools.product(range(K), repeat=N)), int),
        density_of(model),
    )
    logs = np.array([density(point | {"y_allocations": z}) for z in every])
    shares = np.tensordot(special.softmax(logs), every[..., None] == np.arange(K), 1)
    return special.logsumexp(logs), shares


def responsibilities(marginal, point):
    (shares,) = marginal.replace_rvs_by_values([marginal["y_responsibilities"]])
    return marginal.compile_fn(shares, inputs=marginal.value_vars, on_unused_input="ignore")(point)


@pytest.mark.parametrize(
    "declare",
    [
        *QUICK,
        *(pytest.param(each, marks=pytest.mark.thorough) for each in THOROUGH),
        *(pytest.param(each, marks=pytest.mark.slow) for each in SLOW),
    ],
)
def test_the_density_is_the_sum_over_all_allocations(declare):
    model = built(declare)
    marginal = smx.marginalize(model)
    assert not marginal.discrete_value_vars
    point = somewhere(marginal)
    expected, shares = enumerated(model, point)
    assert np.isfinite(expected)
    np.testing.assert_allclose(density_of(marginal)(point), expected, rtol=1e-9)
    if "y_responsibilities" in marginal.named_vars:
        np.testing.assert_allclose(responsibilities(marginal, point), shares, atol=1e-6)


@pytest.mark.thorough
def test_gaps_are_integrated_out_and_known_classes_kept():
    marginal = smx.marginalize(built(labels_gaps_and_an_outcome))
    with pm.Model() as by_hand:
        rows = np.c_[ROWS, [0.31, np.nan, -0.27, 1.13]]
        smx.sparse_mixture("y", rows, K=K, e0=1.0, labels=["p", None, None, "q"], marginalize=True)
        pm.Normal("a", shape=K)
    point = somewhere(marginal) | {"a": np.zeros(K)}  # Then the outcome tells nothing.
    outcome = -np.sum(SEEN**2 + np.log(2 * np.pi)) / 2
    np.testing.assert_allclose(density_of(marginal)(point), density_of(by_hand)(point) + outcome)
    np.testing.assert_array_equal(responsibilities(marginal, point)[[0, 3]], np.eye(K)[:2])


@pytest.mark.thorough
def test_a_plain_mixture_becomes_that_of_the_builder():
    rows = np.c_[np.round(3 * VISITS), [0.31, np.nan, -0.27, 1.13, 0.52, 2.04]]
    prior = smx.MixturePrior([0, 0], [12, 3], resolution=[1, 0])
    options = {"K": K, "e0": "gamma", "prior": prior, "family": "student-t"}
    ours = smx.marginalize(mixture_model(rows, **options))
    theirs = mixture_model(rows, marginalize=True, **options)
    np.testing.assert_equal(initial_point(ours), initial_point(theirs))
    assert density_of(ours)(somewhere(ours)) == pytest.approx(density_of(theirs)(somewhere(ours)))


@pytest.mark.thorough
def test_a_weight_that_underflows_leaves_the_gradient_finite():
    marginal = smx.marginalize(built(from_gallery("items_in_wide_form")))
    point = somewhere(marginal) | {"y_weights_logs__": np.array([-0.5, -1, -3000])}
    assert np.isfinite(marginal.compile_dlogp()(point)).all()


@pytest.mark.parametrize(
    ("name", "term"),
    [
        ("a_hard_link_beside_an_outcome", "link"),
        ("no_cluster_of_one", "least"),
        ("two_mixtures_in_one_outcome", "y_marginal"),
    ],
)
def test_a_term_that_ties_units_is_named(name, term):
    with pytest.raises(ValueError, match=f"cannot be summed out, since '{term}'"):
        smx.marginalize(built(from_gallery(name)))


def test_what_cannot_be_marginalised_is_refused():
    with pytest.raises(ValueError, match="no allocations to sum out"):
        smx.marginalize(pm.Model())
    with pm.Model() as model:
        z, dim = allocations()
        pm.Uniform("u", 0, pm.LogNormal("top", dims=dim)[z])
        with pytest.raises(ValueError, match=r"'u'.*bounds are random"):
            smx.marginalize()
    with pytest.raises(ValueError, match="one of the model's mixtures, 'y'"):
        smx.marginalize(model, "x")
    with pytest.raises(ValueError, match="nothing to sum out"):
        smx.marginalize(pm.observe(model, {"y_allocations": np.zeros(N, int)}))
    with pm.Model(), pytest.raises(ValueError, match="has categorical ones"):  # noqa: PT012
        smx.sparse_mixture("y", np.array(list("abcabcab")), K=K)
        smx.marginalize()


def test_the_two_models_share_no_data_and_changes_are_refused():
    with pm.Model() as model:
        z, dim = allocations()
        mean = pm.Deterministic("mean", pm.Normal("a", dims=dim)[z] * pm.Data("x", X))
        pm.Normal("seen", mean, observed=SEEN)
    before = dict(model.named_vars), dict(model.coords)
    marginal = smx.marginalize(model)
    assert (dict(model.named_vars), dict(model.coords)) == before
    assert "mean" not in marginal.named_vars
    density, point = density_of(marginal), somewhere(marginal)
    value = density(point)
    model.set_data("x", -X)
    assert density(point) == value
    marginal.set_data("x", 2 * X)
    np.testing.assert_array_equal(model["x"].get_value(), -X)
    with pytest.raises(ValueError, match="'x' was changed after `marginalize`"):
        density(point)
