"""A student's own step, written in the paper's units."""

import numpy as np
import pytest
from scipy import stats

import pymc_sparsemix as smx
from tests.helpers import blobs, ignoring_doubts, mixture_model, sample

pytestmark = pytest.mark.usefixtures("uncompiled")

ROWS, CLASSES = blobs()


def draw_weights(state, rng):
    return rng.dirichlet(state.e0 + state.counts)


def test_the_weights_have_their_conditional():
    model = mixture_model(ROWS, K=2, e0=3.0)
    trace = sample(model, 400, 20, step=smx.OwnStep("weights", draw_weights, model=model))
    clusters = ignoring_doubts(smx.identify, trace)
    assert smx.misclassification_rate(CLASSES, clusters.labels) == 0
    heavier = clusters.idata.posterior["y_weights"].values[0, :, 0]
    assert stats.kstest(heavier, stats.beta(43, 23).cdf).pvalue > 0.001


@pytest.mark.parametrize("part", ["means", "precisions", "scale", "shrinkage", "allocations"])
def test_the_state_and_the_result_are_in_the_units_of_the_trace(part):
    rows, seen = ROWS * [100, 0.01] + 5, []

    def keep(state, rng):
        seen.append(state)
        return getattr(state, part)

    model = mixture_model(rows, K=3, offset=[1.0, 0.0])
    step, point = smx.OwnStep(part, keep, model=model), model.initial_point()
    for name, value in step.step(point)[0].items():
        np.testing.assert_allclose(value, point[name], atol=1e-9)
    (state,) = seen
    (expected,) = model.compile_fn(
        model.replace_rvs_by_values([model[f"y_{part}"]]),
        inputs=model.value_vars,
        on_unused_input="ignore",
    )(point)
    np.testing.assert_allclose(getattr(state, part), expected)
    np.testing.assert_allclose(state.rows, rows - [1, 0])
    np.testing.assert_allclose(state.prior.span, np.ptp(rows, axis=0))


@pytest.mark.parametrize(
    ("part", "result", "e0", "message"),
    [
        ("weights", [0.5, 0.5], 1.0, r"as \(3,\)"),
        ("weights", [1, 2, 3], 1.0, "add up to 1"),
        ("weights", [0, 0.5, 0.5], "gamma", "underflowed"),
        ("scale", -np.eye(2), 1.0, "outside their support"),
        ("wieghts", None, 1.0, "`part` must be one of"),
    ],
)
def test_a_wrong_result_is_refused(part, result, e0, message):
    model = mixture_model(ROWS, K=3, e0=e0)
    with pytest.raises(ValueError, match=message):
        smx.OwnStep(part, lambda *_: result, model=model).step(model.initial_point())


def test_plain_weights_in_the_point_are_refused():
    model = mixture_model(ROWS, K=3)
    point = model.initial_point() | {"y_weights_logs__": np.array([0.2, 0.3, 0.5])}
    with pytest.raises(ValueError, match="OwnStep"):
        smx.AllocationsStep(model=model).step(point)
