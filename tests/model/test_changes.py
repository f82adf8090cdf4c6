"""What changes between building a model and sampling it reaches everything, or is refused."""

import copy
import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from pymc.model.transform.optimization import freeze_dims_and_data

import pymc_sparsemix as smx
from tests import reference
from tests.helpers import blobs, ignoring_doubts, iterate, mixture_model, sample
from tests.monte_carlo import Z, worst_z
from tests.sampler.test_enumeration import PLAIN, PRIOR, K, Y, exact, run, z_score

pytestmark = pytest.mark.usefixtures("uncompiled")

ROWS, CLASSES = blobs()
LABELS = ["far", "near", *[None] * 58]
GAPPY = np.where(np.arange(120).reshape(60, 2) == 7, np.nan, ROWS)


def labels_of(model, **options):
    return ignoring_doubts(smx.identify, sample(model, 40, 40, **options)).labels.to_numpy()


def with_new_rows(first, then, **options):
    with pm.Model() as model:
        smx.sparse_mixture("y", pm.Data("x", first), K=4, **options)
        pm.set_data({"x": then})
    return model


@pytest.mark.parametrize(
    "then", [ROWS * 100, ROWS / 100, ROWS + 100, blobs(600, gap=6.0)[0].round()], ids=range(4)
)
def test_a_prior_from_other_rows_is_named_as_stale(then):
    for model in with_new_rows(ROWS, then), pm.observe(mixture_model(ROWS), {"y": 100 * ROWS}):
        with pytest.raises(ValueError, match=r"prior of 'y' is stale.*MixturePrior.from_data"):
            smx.SparseMixtureGibbs(model=model)


def test_a_stale_prior_is_noticed_by_a_step_that_was_made_before():
    model = with_new_rows(ROWS, ROWS)
    step = smx.SparseMixtureGibbs(model=model)
    model.set_data("x", 100 * ROWS)
    for _ in range(2):
        with pytest.raises(ValueError, match="stale"):
            sample(model, 5, 5, step=step)


@pytest.mark.thorough
def test_a_stale_prior_is_noticed_after_another_sampler():
    model = with_new_rows(ROWS, 4 * ROWS, marginalize=True)
    with pytest.raises(ValueError, match="stale"):
        smx.identify(sample(model, 1, 0, step=pm.Slice(model=model, blocked=True)))


def test_a_placeholder_works_with_the_prior_of_the_real_rows():
    prior = smx.MixturePrior.from_data(100 * ROWS)
    np.testing.assert_array_equal(
        labels_of(with_new_rows(ROWS[:9], 100 * ROWS, prior=prior)), CLASSES
    )


def test_another_sample_of_the_same_kind_is_followed():
    rows, classes = blobs(90, seed=1)
    np.testing.assert_array_equal(labels_of(with_new_rows(ROWS, rows, offset=[1, 2])), classes)


@pytest.mark.parametrize(
    ("then", "message"),
    [(np.c_[ROWS, ROWS[:, 0]], "features|shape"), (ROWS[:, [0, 0]], "linearly dependent")],
)
def test_new_rows_are_checked_like_the_first(then, message):
    with pytest.raises(ValueError, match=message):
        smx.SparseMixtureGibbs(model=with_new_rows(ROWS, then))


@pytest.mark.parametrize("marginalize", [False, True])
@pytest.mark.parametrize(("first", "then"), [(GAPPY, ROWS), (ROWS, GAPPY), (GAPPY, GAPPY[::-1])])
def test_other_gaps_are_refused(first, then, marginalize):
    model = pm.observe(mixture_model(first, K=3, marginalize=marginalize), {"y": then})
    with pytest.raises(ValueError, match=r"gaps.*Build the model anew"):
        sample(model)


@pytest.mark.parametrize("marginalize", [False, pytest.param(True, marks=pytest.mark.thorough)])
def test_changed_labels_are_refused_by_any_sampler(marginalize):
    model = mixture_model(ROWS, K=3, labels=LABELS, marginalize=marginalize)
    model.set_data("y_known", np.roll(model["y_known"].get_value(), 1))
    with pytest.raises(ValueError, match=r"'y_known' was changed.*`labels=`"):
        sample(model, nuts_sampler="pymc")


def test_labels_for_other_rows_are_refused():
    with pytest.raises(ValueError, match="no longer match its `labels`"):
        smx.SparseMixtureGibbs(model=with_new_rows(ROWS, ROWS[:50], labels=LABELS))


def test_allocations_that_contradict_the_labels_are_refused():
    given = {"y_allocations": CLASSES}
    with pytest.raises(ValueError, match="Leave out `labels`"):
        sample(pm.observe(mixture_model(ROWS, K=3, labels=LABELS), given))


def test_a_changed_offset_reaches_the_sampler_and_identify():
    model = mixture_model(ROWS, K=4, offset=np.zeros((60, 2)))
    other = np.arange(60) % 4 == 1
    model.set_data("y_offset", np.outer(12.0 * (CLASSES - other), [1, 1]))
    np.testing.assert_array_equal(labels_of(model), other)


@pytest.mark.parametrize(
    "duplicate",
    [copy.copy, copy.deepcopy, freeze_dims_and_data, lambda m: pickle.loads(cloudpickle.dumps(m))],
    ids=["copy", "deepcopy", "freeze", "pickle"],
)
def test_a_copy_keeps_the_data_that_it_was_made_with(duplicate):
    model = with_new_rows(
        ROWS[::-1], ROWS, labels=[0 if c == 0 else None for c in CLASSES], offset=[1, 2]
    )
    twin = duplicate(model)
    model.set_data("x", ROWS[::-1])
    np.testing.assert_array_equal(labels_of(twin), CLASSES)


FIXED = {
    "y_e0": 0.05,
    "y_weights": np.array([0.66, 0.34 - 1e-9, 1e-9]),
    "y_means": np.array([[0.0, 0], [12, 12], [50, 50]]),
    "y_precisions": np.tile(np.eye(2), (3, 1, 1)),
    "y_scale": 3 * np.eye(2),
    "y_pooling": 2.0,
    "y_center": np.array([5.0, 5]),
    "y_shrinkage": np.ones(2),
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=() if name == "y_means" else pytest.mark.thorough) for name in FIXED],
)
def test_do_on_any_part_works_with_pruning(name):
    model = mixture_model(GAPPY, K=3, e0="gamma", labels=[None, 0, *[None] * 58], offset=[0, 0])
    found = labels_of(pm.do(model, {name: FIXED[name]}, prune_vars=True))
    assert smx.misclassification_rate(CLASSES, found) == 0


def test_a_pruned_model_keeps_its_posterior():
    model = mixture_model(Y, K=K, prior=PRIOR, **(PLAIN | {"e0": "gamma"}))
    idata = sample(pm.do(model, {"y_e0": 0.4}, prune_vars=True), 3000, sparse_mixture={"thin": 3})
    trace = ignoring_doubts(smx.identify, idata)._trace
    assert z_score(list(trace.partitions(np.arange(3000))), exact(*PLAIN.values())) < Z


def test_do_on_the_scale_frees_the_pooling_from_its_prior():
    """Without rows that tell, the pooling keeps its own prior, which `pm.observe` would tilt."""
    model = mixture_model([np.nan], K=2, prior=PRIOR, **(PLAIN | {"covariance": "adaptive"}))
    scores = []
    for fix in (pm.do, pm.observe):
        fixed = fix(model, {"y_scale": np.array([[4.0]])})
        points = iterate(smx.SparseMixtureGibbs(model=fixed, rng=1), fixed.initial_point(), 4000)
        scores.append(worst_z([point["y_pooling_log__"] for point in points], PRIOR.pooling[0]))
    assert scores[0] < Z < scores[1]


@pytest.mark.parametrize("prune", [False, True])
def test_do_on_the_allocations_is_never_ignored(prune):
    model = pm.do(mixture_model(ROWS), {"y_allocations": CLASSES}, prune_vars=prune)
    with pytest.raises(ValueError, match=r"pm\.observe"):
        sample(model)


def test_do_on_a_summary_is_refused():
    with pytest.raises(ValueError, match=r"'y_n_clusters' follows.*`identify`"):
        sample(pm.do(mixture_model(ROWS), {"y_n_clusters": 2}))


@pytest.mark.thorough
def test_a_potential_on_a_value_variable_is_honoured():
    with mixture_model(Y, K=K, prior=PRIOR, **PLAIN) as model:
        standardised = model.rvs_to_values[model["y_means"]]
        pm.Potential("tighter", -0.5 * ((standardised * PRIOR.span / 10) ** 2).sum())
    span = (1 + PRIOR.span**-2) ** -0.5
    narrower = smx.MixturePrior(PRIOR.center, span, c0=PRIOR.c0, g0=PRIOR.g0, G0=PRIOR.G0)
    labels = run(model, 3000, thin=1)
    assert z_score(labels, reference.enumerate_posterior(Y, narrower, K, **PLAIN)) < Z
    assert z_score(labels, exact(*PLAIN.values())) > Z


def test_a_potential_on_the_weights_value_variable_is_refused():
    with mixture_model(ROWS) as model:
        pm.Potential("first", model.rvs_to_values[model["y_weights"]][0])
        with pytest.raises(ValueError, match=r"pm\.math\.log\(mix\.weights\)"):
            smx.SparseMixtureGibbs()


def test_allocations_in_bytes_are_still_taken():
    with pm.Model() as model:
        mix = smx.sparse_mixture("y", ROWS, K=3)
    other = (np.arange(60) % 4 == 1).astype(np.int8)
    np.testing.assert_array_equal(labels_of(pm.observe(model, {mix.allocations: other})), other)
    np.testing.assert_array_equal(
        labels_of(model, initvals={"y_allocations": CLASSES.astype(np.int8)}), CLASSES
    )
