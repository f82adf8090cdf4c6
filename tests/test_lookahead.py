"""Draws made ahead must be the ones that single steps make, and yield to any change."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_sparsemix as smx
from tests.helpers import blobs, mixture_model

ROWS, CLASSES = blobs()


def paper_step(model, **options):
    step = smx.SparseMixtureGibbs(model=model, scheme="paper", rng=1, **options)
    step.stop_tuning()
    return step


@pytest.mark.parametrize("options", [{}, {"e0": "gamma", "covariance": "full"}])
def test_batches_do_not_change_the_draws(monkeypatch, options):
    model = mixture_model(blobs(gap=3.0)[0], K=5, **options)

    def draws():
        step, point, found = paper_step(model, thin=2), model.initial_point(), []
        for _ in range(150):
            point, stats = step.step(point)
            found.append(point | stats[0])
        return step.chains[0].lookahead, found

    lookahead, batched = draws()
    assert len(lookahead.filled) > 10
    monkeypatch.setattr("pymc_sparsemix.steps.chain.lookahead_for", lambda *_: None)
    np.testing.assert_equal(batched, draws()[1])


@pytest.fixture(scope="module")
def settled():
    """Two clusters so far apart that a sweep keeps whatever labels it is given."""
    with pm.Model() as model:
        data = pm.Data("rows", ROWS)
        smx.sparse_mixture("y", data, K=2, e0=1.0, mean_prior="standard")
    step = paper_step(model, init=CLASSES, permute=False)
    return step, step.step(model.initial_point())[0], data


@given(st.lists(st.tuples(st.integers(1, 40), st.sampled_from(["new", "in place", "data"]))))
def test_any_change_between_steps_is_followed(settled, changes):
    step, point, data = settled
    step.set_rng(np.random.default_rng(1))
    step.stop_tuning()
    data.set_value(ROWS)
    expected = CLASSES
    for calm, change in changes:
        for _ in range(calm):
            point = step.step(point)[0]
        if change == "data":
            data.set_value(data.get_value()[::-1].copy())
            point, expected = point | {"y_allocations": expected[::-1].astype("i1")}, expected[::-1]
        else:
            expected, point = 1 - expected, dict(point)
            for key in ("y_means_standardised__", "y_precisions_cholesky__", "y_allocations"):
                swapped = 1 - point[key] if key == "y_allocations" else point[key][::-1]
                if change == "new":
                    point[key] = swapped
                else:
                    point[key][...] = swapped.copy()
        point = step.step(point)[0]
        np.testing.assert_array_equal(point["y_allocations"], expected)


def test_new_data_take_effect_at_once(settled):
    step, point, data = settled
    step.set_rng(np.random.default_rng(1))
    step.stop_tuning()
    data.set_value(ROWS)
    for _ in range(40):
        point = step.step(point)[0]
    before = point["y_means_standardised__"]
    data.set_value(ROWS + 3)
    for _ in range(3):  # The point alone does not show that the batch is out of date.
        assert (step.step(point)[0]["y_means_standardised__"] > before + 0.3).all()
