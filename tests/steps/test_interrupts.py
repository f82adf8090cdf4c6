"""A signal is answered at the next safe place, with its own exception, and breaks nothing."""

import signal
import subprocess
import sys
import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor

import numba
import numpy as np
import pymc as pm
import pytest
from numba.extending import overload

import pymc_sparsemix as smx
from pymc_sparsemix.coupling.flat import FlatFunction
from pymc_sparsemix.support.interrupts import answer, signals_held, stop_at
from tests.helpers import blobs, mixture_model, quick_fit


@pytest.fixture(autouse=True)
def as_in_a_terminal():
    """A process that a shell started in the background ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def press_ctrl_c():
    signal.raise_signal(signal.SIGINT)


def test_a_signal_waits_for_the_end_of_the_block_or_an_answer():
    handler, reached = signal.getsignal(signal.SIGINT), []

    def work(answers):
        with signals_held():
            press_ctrl_c()
            reached.append("pressed")
            if answers:
                answer()
            reached.append("end")

    for answers in (False, True):
        with pytest.raises(KeyboardInterrupt):
            work(answers)
    assert reached == ["pressed", "end", "pressed"]
    assert signal.getsignal(signal.SIGINT) is handler


@pytest.mark.skipif(numba.config.DISABLE_JIT, reason="Nothing is compiled.")
def test_an_interrupted_compilation_stops_between_passes_and_can_be_repeated():
    typed = []

    def double(x):
        raise NotImplementedError

    @overload(double)
    def _(x):
        if not typed:
            press_ctrl_c()
        typed.append(x)
        return lambda x: 2 * x

    function = numba.njit(lambda x: double(x))
    with pytest.raises(KeyboardInterrupt):
        function(1)
    assert typed
    assert not function.signatures
    assert function(1) == 2


def test_a_step_of_endless_sweeps_ends_with_its_thread():
    model, stop = mixture_model(blobs()[0]), threading.Event()
    step = smx.SparseMixtureGibbs(model=model, thin=10**12)
    step.stop_tuning()
    with ThreadPoolExecutor(1, initializer=stop_at, initargs=[stop]) as pool:
        job = pool.submit(step.step, model.initial_point(0))
        threading.Timer(0.5, stop.set).start()
        assert isinstance(job.exception(), CancelledError)


def test_a_fit_of_endless_sweeps_answers_and_the_next_one_works():
    rows, classes = blobs()
    quick_fit(rows)
    threading.Timer(1, press_ctrl_c).start()
    with pytest.raises(KeyboardInterrupt):
        quick_fit(rows, thin=10**12)
    np.testing.assert_array_equal(quick_fit(rows).labels, classes)


def test_a_signal_inside_a_larger_models_sweep_raises_its_own_exception(uncompiled, monkeypatch):
    calls, build = [], FlatFunction.__init__

    def signalling(self, *arguments):
        build(self, *arguments)
        function = self.function

        def call(*inputs):
            if len(calls) == 20:
                signal.raise_signal(signal.SIGTERM)
            calls.append(None)
            return function(*inputs)

        self.function = call

    def time_out(*_):
        raise TimeoutError

    monkeypatch.setattr(FlatFunction, "__init__", signalling)
    monkeypatch.setattr(FlatFunction, "_native", None)
    with pm.Model() as model:
        mix = smx.sparse_allocations("y", 6, K=3)
        rate = pm.Gamma("rate", 2, 1, dims=mix.component_dim)[mix.allocations]
        pm.Poisson("seen", rate, observed=[0, 1, 0, 9, 8, 12])
        step = smx.SparseMixtureGibbs()
    before = signal.signal(signal.SIGTERM, time_out)
    try:
        with pytest.raises(TimeoutError):
            [step.step(model.initial_point(0)) for _ in range(20)]
    finally:
        signal.signal(signal.SIGTERM, before)
    assert np.isfinite(step.step(model.initial_point(0))[0]["y_weights_logs__"]).all()


AGAIN_AND_AGAIN = """
import signal, threading
import pymc_sparsemix as smx

signal.signal(signal.SIGINT, signal.default_int_handler)
rows, delay = smx.datasets.load_iris()[0], 0.2
while True:
    timer = threading.Timer(delay := 1.3 * delay, signal.raise_signal, [signal.SIGINT])
    try:
        timer.start()
        clusters = smx.fit(rows, random_seed=1, progressbar=False)
        timer.cancel()
        if clusters.trace.posterior.sizes["draw"] == 500:
            break
    except KeyboardInterrupt:
        print("interrupted")
print(clusters.n_clusters)
"""


@pytest.mark.slow
def test_a_first_fit_can_be_interrupted_again_and_again(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    lines = subprocess.check_output([sys.executable, "-c", AGAIN_AND_AGAIN], text=True).split()
    assert lines[-1] == "3"
    assert len(lines) > 8
