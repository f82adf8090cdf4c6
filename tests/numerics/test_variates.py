import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from pymc_sparsemix.numerics import exponential, lanes, linalg, variates
from pymc_sparsemix.numerics.variates import fill_gamma
from tests.reference import wishart

LEAST_P = 1e-4


@numba.njit
def gigs(rng, p, a, b, n):
    return np.array([variates.gig(rng, p, a, b) for _ in range(n)])


def gig_p_value(draws, p, a, b):
    """Compare with the distribution function of log x, by quadrature."""
    t = np.linspace(np.log(draws.min()) - 8, np.log(draws.max()) + 8, 2_000_001)
    log_density = p * t - (a * np.exp(t) + b * np.exp(-t)) / 2
    cdf = np.cumsum(np.exp(log_density - log_density.max()))
    return stats.kstest(np.log(draws), lambda x: np.interp(x, t, cdf / cdf[-1])).pvalue


@pytest.mark.parametrize("p", [-499.5, -14.5, -0.5, 0.0, 1e-3, 0.5, 40.0])
@pytest.mark.parametrize(("a", "b"), [(1, 1), (1, 1e-12), (1, 1e-32), (1e-8, 3), (2e3, 1e3)])
def test_gig_matches_quadrature(p, a, b):
    draws = gigs(np.random.default_rng(1), p, float(a), float(b), 20_000)
    assert gig_p_value(draws, p, a, b) > LEAST_P


def test_gig_check_notices_a_wrong_order():
    assert (
        gig_p_value(gigs(np.random.default_rng(1), -7.0, 1.0, 0.1, 20_000), -7.5, 1, 0.1) < LEAST_P
    )


@pytest.mark.parametrize("shape", [1e-8, 1e-3, 0.7, 1.0, 250.0])
def test_log_gamma_matches_scipy(shape):
    rng = np.random.default_rng(2)
    draws = [log_gamma(rng, shape) for _ in range(5000)]
    assert stats.kstest(draws, stats.loggamma(shape).cdf).pvalue > LEAST_P


@numba.njit
def log_gamma(rng, shape):
    return variates.log_gamma_variate(rng, shape)


@numba.njit
def wishart_draw(rng, shape, rate):
    root = np.empty(rate.shape)
    variates.wishart_root(rng, shape, rate.copy(), root)
    return root


@pytest.mark.parametrize("shape", [1.5, 2.3, 80.0])
def test_wishart_matches_scipy(shape):
    rng, rate = np.random.default_rng(3), np.array([[2, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 4]])
    roots = np.array([wishart_draw(rng, shape, rate) for _ in range(5000)])
    theirs = wishart(shape, rate).rvs(5000, rng)
    assert stats.ks_2samp(roots @ roots.mT, theirs).pvalue.min() > LEAST_P


@numba.njit
def uniforms(key, n):
    out = np.empty((1, n))
    for start in range(0, n, lanes.WIDTH):
        lanes.store(out, 0, start, lanes.uniforms(np.uint64(key), start))
    return out[0]


def test_keyed_uniforms_are_uniform_and_unrelated():
    first, second = uniforms(1, 100_000), uniforms(2, 100_000)
    assert stats.kstest(first, "uniform").pvalue > LEAST_P
    assert stats.pearsonr(first, second).pvalue > LEAST_P
    assert stats.pearsonr(first[1:], first[:-1]).pvalue > LEAST_P


@numba.njit
def vector_exp(x):
    out = np.empty(x.shape)
    for line in range(len(x)):
        lanes.store(out, line, 0, exponential.exp(lanes.load(x, line, 0)))
    return out


def test_vector_exp_is_exact_to_rounding():
    x = -np.geomspace(1e-12, 700, 1000 * lanes.WIDTH).reshape(-1, lanes.WIDTH)
    assert (np.abs(vector_exp(x) / np.exp(x) - 1) < 1e-15 * (1 - x / 4)).all()
    assert (vector_exp(np.full((1, lanes.WIDTH), -np.inf)) < 1e-300).all()


@numba.njit
def inverse_root(matrix):
    return linalg.inverse_root(matrix, matrix)


@given(st.integers(1, 30), st.integers(0, 2**32))
def test_inverse_root_matches_numpy_in_any_units(r, seed):
    rng = np.random.default_rng(seed)
    factor, unit = rng.normal(size=(r, r + 3)), 10 ** rng.uniform(-6, 6, r)
    root = factor @ factor.T * np.outer(unit, unit)
    log_determinant = inverse_root(root)
    expected = np.linalg.cholesky(np.linalg.inv(factor @ factor.T))
    np.testing.assert_allclose(root * unit[:, None], expected, atol=1e-9)
    assert log_determinant == pytest.approx(-2 * np.log(np.diag(expected) / unit).sum())


@numba.njit
def log_multigamma(a, r):
    return variates.log_multigamma(a, r)


@given(st.integers(1, 40), st.floats(1e-3, 1e6))
def test_log_multigamma_matches_scipy(r, excess):
    a = (r - 1) / 2 + excess
    expected = special.multigammaln(a, r) - r * (r - 1) / 4 * np.log(np.pi)
    assert log_multigamma(a, r) == pytest.approx(expected, rel=1e-12, abs=1e-9)


@numba.njit
def gammas(rng, shape, n):
    out = np.full(n, np.nan)
    fill_gamma(rng, shape, out)
    return out


@pytest.mark.parametrize("shape", [0.5, 0.9, 1.0, 1.1, 3.5, 1e4])
def test_gammas_by_the_tile_match_scipy(shape):
    draws = gammas(np.random.default_rng(1), shape, 200_003)
    assert stats.kstest(draws, stats.gamma(shape).cdf).pvalue > LEAST_P
    assert stats.kstest(draws, stats.gamma(shape + 0.03 * shape**0.5).cdf).pvalue < LEAST_P
    assert abs(stats.spearmanr(draws[1:], draws[:-1]).statistic) < 4.5 / len(draws) ** 0.5
