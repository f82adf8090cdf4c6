"""`fit` runs its own chains, and must give what `pm.sample` would."""

import signal
import sys
import threading

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_sparsemix as smx
from pymc_sparsemix.steps.recording import Recording
from pymc_sparsemix.support.compat import group
from tests.helpers import blobs, ignoring_doubts, mixture_model, quick_fit, sample

pytestmark = pytest.mark.usefixtures("uncompiled")

ROWS, CLASSES = blobs(gap=4.0)
GAPPY = pd.DataFrame(ROWS, [f"row {i}" for i in range(60)], ["a", "b"])
GAPPY.iloc[3, 0] = np.nan
LABELS = ["far", "near", *[None] * 58]


@pytest.mark.parametrize(
    ("rows", "options", "step"),
    [
        (GAPPY, {"e0": "gamma", "labels": LABELS}, {"init": 4, "thin": 2}),
        (ROWS, {}, {"thin": 1}),
        (ROWS, {"covariance": "full", "offset": [1, 2]}, {"scheme": "paper", "thin": 1}),
    ],
)
def test_fit_records_what_pymc_would(rows, options, step):
    length = {"draws": 20, "tune": 20, "chains": 2}
    ours = ignoring_doubts(quick_fit, rows, K=6, keep_allocations=True, **length, **options, **step)
    theirs = sample(mixture_model(rows, K=6, **options), sparse_mixture=step, **length)
    assert type(ours.trace) is type(theirs)
    for name in ("posterior", "sample_stats", "observed_data", "constant_data"):
        found, expected = group(ours.trace, name), group(theirs, name)
        xr.testing.assert_allclose(found, expected)
        assert found.dtypes == expected.dtypes


def test_the_draws_do_not_depend_on_the_cores():
    one, two, five = (
        ignoring_doubts(quick_fit, GAPPY, draws=30, tune=30, chains=3, cores=cores).trace.posterior
        for cores in (1, 2, 5)
    )
    assert len(np.unique(one["y_means"][:, -1].sum(["y_component", "y_feature"]))) == 3
    np.testing.assert_array_equal(one["y_means"], two["y_means"])
    np.testing.assert_array_equal(one["y_means"], five["y_means"])


def test_the_trace_can_be_saved(tmp_path):
    import arviz

    clusters = ignoring_doubts(quick_fit, GAPPY, draws=30, tune=30)
    clusters.trace.to_netcdf(tmp_path / "trace.nc")
    again = ignoring_doubts(smx.identify, arviz.from_netcdf(tmp_path / "trace.nc"))
    pd.testing.assert_frame_equal(again.membership, clusters.membership)


def test_the_progress_bar_counts_filled_components(capsys):
    smx.fit(blobs()[0], draws=50, e0=1e-9, random_seed=1)
    assert "50 draws  Filled: 2" in capsys.readouterr().out
    smx.fit(blobs()[0], draws=50, e0=1e-9, random_seed=1, progressbar=False)
    assert capsys.readouterr().out == ""


def at_draw(monkeypatch, when, action):
    record = Recording.record

    def watched(self, chain, draw, *values):
        record(self, chain, draw, *values)
        if (chain, draw) == when:
            action()

    monkeypatch.setattr(Recording, "record", watched)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("cores", [1, 2])
def test_an_interrupt_keeps_the_draws_so_far(monkeypatch, cores):
    threads, (rows, classes) = threading.active_count(), blobs()
    at_draw(monkeypatch, (0, 50), lambda: signal.raise_signal(signal.SIGINT))
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.warns(smx.SparseMixtureWarning, match="interrupted"):
            clusters = quick_fit(rows, draws=100_000, K=4, e0=1e-9, cores=cores)
    finally:
        signal.signal(signal.SIGINT, usual)
    assert 25 < clusters.trace.posterior.sizes["draw"] < 100_000
    assert (clusters.trace.posterior["y_counts"].sum("y_component") == len(rows)).all()
    np.testing.assert_array_equal(clusters.labels, classes)
    assert threading.active_count() == threads
    assert "Warning: Sampling was interrupted" in repr(
        ignoring_doubts(smx.identify, clusters.trace)
    )


def test_an_error_in_one_chain_stops_all_and_keeps_its_message(monkeypatch):
    threads = threading.active_count()
    at_draw(monkeypatch, (1, 5), lambda: int("unsound"))
    with pytest.raises(ValueError, match="unsound"):
        quick_fit(ROWS, draws=10**6, K=2, cores=2)
    assert threading.active_count() == threads


def test_a_trace_that_cannot_fit_in_memory_is_refused_at_once():
    with pytest.raises(MemoryError, match="fewer `draws`"):
        smx.fit(smx.datasets.load_iris()[0], draws=10**10)
