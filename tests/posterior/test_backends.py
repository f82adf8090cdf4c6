"""`identify` gives one answer from every trace backend."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from pymc.backends.zarr import ZarrTrace

import pymc_sparsemix as smx
from pymc_sparsemix.support.compat import container, groups
from tests.helpers import blobs, ignoring_doubts, sample

pytestmark = [
    pytest.mark.usefixtures("uncompiled"),
    pytest.mark.filterwarnings("ignore:::zarr", "ignore:.*Zarr (format|V3)"),
    pytest.mark.filterwarnings("ignore:`return_inferencedata=False` is deprecated"),
    pytest.mark.filterwarnings("ignore:.*arviz.InferenceData"),
]

ROWS, CLASSES = blobs(gap=1.0)  # Only the outcome tells these clusters apart.


@pytest.fixture(autouse=True)
def own_pickles(monkeypatch):
    """PyMC 5 pickles the sampler's state into the store, which these tests make in memory."""
    if pm.__version__.startswith("5"):
        monkeypatch.setattr("numcodecs.pickles.ALLOW_UNSAFE_PICKLE_DECODE", True, raising=False)


def outcome_model(resizable=False):
    with pm.Model() as model:
        mix = smx.sparse_mixture("y", pm.Data("x", ROWS) if resizable else ROWS, K=3)
        level = pm.Normal("level", 5, 10, dims=mix.component_dim)
        pm.Normal("o", level[mix.allocations], observed=10.0 * CLASSES)
    return model


def run(model, **options):
    steps = [
        smx.SparseMixtureGibbs(model=model, init=CLASSES, scheme="paper", permute=False),
        pm.Slice([model["level"]], model=model),
    ]
    return sample(model, 20, 10, chains=2, step=steps, **options)


def assert_same(trace, expected):
    found = ignoring_doubts(smx.identify, trace)
    np.testing.assert_array_equal(found.labels, CLASSES)
    pd.testing.assert_frame_equal(found.membership, expected.membership)
    np.testing.assert_array_equal(found.idata.posterior["level"], expected.idata.posterior["level"])
    assert found.warnings == expected.warnings


@pytest.fixture(scope="module")
def expected():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        return ignoring_doubts(smx.identify, run(outcome_model()))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("resizable", "converted"),
    [
        (False, True),
        *(pytest.param(each, each, marks=pytest.mark.thorough) for each in (True, False)),
    ],
)
def test_zarr(expected, resizable, converted):
    trace = run(
        outcome_model(resizable),
        trace=ZarrTrace(draws_per_chunk=10),
        return_inferencedata=converted,
    )
    assert_same(trace, expected)
    found = ignoring_doubts(smx.identify, trace).compute_log_likelihood()
    np.testing.assert_allclose(
        found.log_likelihood["y"], expected.compute_log_likelihood().log_likelihood["y"]
    )


@pytest.mark.thorough
def test_an_interrupted_zarr_trace_is_cut_to_its_draws():
    def interrupt(trace, draw):
        if draw.chain == 1 and draw.draw_idx == 24:
            raise KeyboardInterrupt

    trace = run(outcome_model(), trace=ZarrTrace(draws_per_chunk=5), callback=interrupt)
    clusters = ignoring_doubts(smx.identify, trace)
    assert clusters.trace.posterior.sizes["draw"] == 15
    assert "interrupted" in repr(clusters)
    np.testing.assert_array_equal(clusters.labels, CLASSES)


@pytest.mark.thorough
def test_mcbackend(expected):
    import mcbackend

    assert_same(run(outcome_model(), trace=mcbackend.NumPyBackend()), expected)


@pytest.mark.thorough
def test_a_multitrace(expected):
    model = outcome_model()
    trace = run(model, return_inferencedata=False)
    with model:
        assert_same(trace, expected)
    with pytest.raises(ValueError, match=r"pm\.to_inference_data\(trace, model=model\)"):
        smx.identify(trace)
    assert_same(pm.to_inference_data(trace, model=model), expected)


def test_an_outcome_counts_without_the_samplers_statistics(expected):
    bare = {name: found for name, found in groups(expected.trace).items() if name != "sample_stats"}
    found = ignoring_doubts(smx.identify, container(**bare))
    pd.testing.assert_frame_equal(found.membership, expected.membership)
