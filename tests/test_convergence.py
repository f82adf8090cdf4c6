"""Our r-hat and effective sample size, against ArviZ."""

import arviz as az
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from pymc_sparsemix.posterior.convergence import ess, rhat


@given(st.integers(0, 2**32), st.floats(0, 0.95), st.sampled_from([0, 0.3, 3]), st.booleans())
def test_both_match_arviz(seed, memory, gap, whole):
    noise = np.random.default_rng(seed).normal(size=(3, 1001))
    draws = signal.lfilter([1], [1, -memory], noise) + gap * np.arange(3)[:, None]
    draws = draws.round() if whole else draws
    assert rhat(draws) == pytest.approx(float(az.rhat(draws)))
    assert ess(draws) == pytest.approx(float(az.ess(draws, method="mean")), rel=0.05)


def test_chains_that_never_move():
    assert (rhat(np.ones((2, 50))), ess(np.ones((2, 50)))) == (1, 100)
    apart = np.repeat([[0], [1]], 50, axis=1)
    assert rhat(apart) > 10
    assert ess(apart) < 5
