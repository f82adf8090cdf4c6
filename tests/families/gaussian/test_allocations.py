"""The shortcuts of the allocation draw never change its answer."""

import numba
import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import pymc_sparsemix as smx
from pymc_sparsemix.numerics import exponential, lanes
from tests.numerics.test_variates import uniforms

N = 6400


@numba.njit
def rough_exp(x):
    out = np.empty(x.shape, np.float32)
    for line in range(len(x)):
        lanes.store(out, line, 0, exponential.rough_exp(lanes.narrow(lanes.load(x, line, 0))))
    return out


def test_the_rough_exponential_keeps_its_error_bound():
    limit = exponential.ROUGH_LIMIT
    x = np.linspace(-limit, limit, 100_000 * lanes.WIDTH).reshape(-1, lanes.WIDTH)
    assert np.abs(rough_exp(x) / np.exp(x) - 1).max() < exponential.ROUGH_ERROR
    assert rough_exp(np.full((1, lanes.WIDTH), -np.inf)).max() < 2 * np.exp(-limit)


@pytest.fixture(scope="module", params=[(1, 1), (2, 40), (3, 6), (4, 15), (7, 5), (200, 3)])
def space(request):
    r, K = request.param
    rows = np.random.default_rng(0).normal(size=(N, r))
    with pm.Model():
        smx.sparse_mixture("y", rows, K=K, prior=smx.MixturePrior(np.zeros(r), 10))
        return smx.AllocationsStep().chains[0].space


@settings(max_examples=15)
@given(
    seed=st.integers(0, 2**32),
    sparsity=st.sampled_from([0, 3, 30]),
    reach=st.floats(0.1, 15),
    nu=st.sampled_from([np.inf, np.inf, 0.5, 4]),
)
def test_every_row_inverts_its_exact_distribution(space, seed, sparsity, reach, nu):
    s, rng = space.blocks[0].core.components, np.random.default_rng(seed)
    space.rows[...] = reach * rng.normal(size=space.rows.shape)
    space.views["weights"][...] = -sparsity * rng.exponential(size=len(s.means))
    s.means[...] = rng.normal(size=s.means.shape)
    s.roots[...] = np.eye(s.means.shape[1]) + np.tril(rng.uniform(-0.1, 0.1, s.roots.shape))
    assert_exact_labels(space, nu)


@pytest.mark.parametrize("width", [1e-1, 1e-2, 1e-3, 1e-4, 1e-6])
def test_tight_clusters_far_out_survive_single_precision(space, width):
    s, rng = space.blocks[0].core.components, np.random.default_rng(1)
    space.rows[...] = 5 + width * rng.normal(size=space.rows.shape)
    space.views["weights"][...] = 0
    s.means[...] = 5 + width * rng.normal(size=s.means.shape) / np.sqrt(s.means.shape[1])
    s.roots[...] = np.eye(s.means.shape[1]) / width
    assert_exact_labels(space)


def assert_exact_labels(space, nu=np.inf):
    s, logs, generator = (
        space.blocks[0].core.components,
        space.views["weights"],
        np.random.default_rng(),
    )
    generator.bit_generator.state = space.random.rng.bit_generator.state
    high, low = (int(u * 2**32) for u in generator.random(2))
    s.log_nu[0] = np.log(nu)
    space.allocate()

    peaks = logs + np.log(np.diagonal(s.roots, axis1=1, axis2=2)).sum(1)
    order = np.argsort(-peaks, kind="stable")
    squares = np.array([np.square((space.rows - s.means[k]) @ s.roots[k]).sum(1) for k in order])
    falls = squares if nu == np.inf else (nu + s.means.shape[1]) * np.log1p(squares / nu)
    scores = peaks[order, None] - falls / 2
    sums = special.softmax(scores, axis=0).cumsum(axis=0)
    expected = order[(sums[:-1] < uniforms(np.uint64(high << 32 | low), N)).sum(axis=0)]
    np.testing.assert_array_equal(space.allocations, expected)
