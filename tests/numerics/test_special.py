import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from pymc_sparsemix.numerics.categories import normalise
from pymc_sparsemix.numerics.jit import kernel
from pymc_sparsemix.numerics.lanes import padded
from pymc_sparsemix.numerics.special import take_log_gammas, workbench


@kernel
def take(bench, n):
    take_log_gammas(bench, n)


@given(st.lists(st.floats(-30, 30) | st.floats(-1, 1), min_size=1, max_size=70))
def test_log_gammas_are_scipys(exponents):
    x, bench = 10.0 ** np.array(exponents), workbench(n := len(exponents))
    bench[0, :n] = x
    take(bench, n)
    np.testing.assert_allclose(bench[1, :n], special.gammaln(x), rtol=1e-14, atol=3e-14)


def test_the_sum_over_components_agrees_with_scipy():
    rng, n = np.random.default_rng(0), 2003
    scores = rng.normal(size=(4, padded(n))) * np.resize([0.1, 0.1, 99], padded(n))
    scores[1, ::5] = -np.inf
    chances, expected = scores.copy(), special.logsumexp(scores[:, :n], axis=0)
    np.testing.assert_allclose(normalise(chances)[:n], expected, rtol=0, atol=1e-12)
    np.testing.assert_allclose(chances[:, :n], special.softmax(scores[:, :n], axis=0), atol=1e-12)
    scores[:, 7] = -np.inf
    assert normalise(scores)[7] == -np.inf
