"""`relabel` on traces whose switching is known."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_sparsemix as smx
from pymc_sparsemix.support.compat import container

DIMS = "chain", "draw", "k"


def switched(seed, K=3, gap=10.0, **others):
    """Give a trace and its means before switching. No order of one feature would undo that."""
    rng = np.random.default_rng(seed)
    means = rng.normal(gap * np.c_[np.arange(K) // 2, np.arange(K) % 2], size=(2, 100, K, 2))
    order = rng.random((2, 100, K)).argsort(axis=-1)
    mixed = np.take_along_axis(means, order[..., None], axis=2)
    variables = {"mu": ((*DIMS, "feature"), mixed), "origin": (DIMS, order * 1.0), **others}
    coords = {"chain": [0, 1], "draw": range(100), "k": range(K)}
    return container(posterior=xr.Dataset(variables, coords)), means


@given(st.integers(0, 10**6), st.integers(2, 7))
@settings(max_examples=15)
def test_every_draw_is_put_back(seed, K):
    trace, means = switched(seed, K)
    before = trace.posterior["mu"].values.copy()
    found = smx.relabel(trace, "k", ["mu"]).posterior
    origins = found["origin"].values.astype(int)
    assert (origins == origins[0, 0]).all()
    np.testing.assert_array_equal(found["mu"], means[:, :, origins[0, 0]])
    assert found.attrs["non_permutation_rate"] == 0
    np.testing.assert_array_equal(trace.posterior["mu"], before)


def test_components_that_overlap_are_warned_of():
    with pytest.warns(smx.SparseMixtureWarning, match="non-permutation rate"):
        smx.relabel(switched(0, gap=0.0)[0], "k", "mu")


def test_what_cannot_be_relabelled_is_left_out():
    others = {
        "z": (("chain", "draw", "row"), np.zeros((2, 100, 5), int)),
        "w": (("chain", "draw", "w_dim_0"), np.zeros((2, 100, 3))),
        "noise": (("chain", "draw"), np.ones((2, 100))),
    }
    with pytest.warns(smx.SparseMixtureWarning, match="'z', 'w' may depend"):
        found = smx.relabel(switched(0, **others)[0], "k")
    assert set(found.posterior.data_vars) == {"mu", "origin", "noise"}


@pytest.mark.parametrize(("arguments", "message"), [(["K"], "Choose `dim`"), (["k", "m"], "'mu'")])
def test_wrong_names_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        smx.relabel(switched(0)[0], *arguments)
