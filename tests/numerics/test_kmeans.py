import warnings

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.cluster.vq import kmeans2, vq

from pymc_sparsemix.numerics.kmeans import kmeans


@given(st.integers(0, 10**6), st.sampled_from([8, 300, 6000]), st.integers(1, 5), st.integers(2, 8))
def test_kmeans_matches_scipy(seed, n, r, n_groups):
    rows = np.random.default_rng(seed).normal(size=(n, r)) * 10.0 ** np.arange(r)
    rng = np.random.default_rng(1)
    sample = rows[rng.permutation(n)[:5000]]
    with warnings.catch_warnings(action="ignore"):  # of empty groups
        centroids = kmeans2(sample / sample.std(0), n_groups, minit="++", rng=rng)[0]
    expected = vq(rows / sample.std(0), centroids)[0]
    np.testing.assert_array_equal(kmeans(rows, n_groups, np.random.default_rng(1)), expected)
