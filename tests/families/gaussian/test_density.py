"""The compiled form of the Gaussian density, its PyTensor form and SciPy's agree."""

import numpy as np
import pytensor.tensor as pt
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_sparsemix.families.gaussian.density import GaussianDensity
from pymc_sparsemix.numerics.lanes import padded
from pymc_sparsemix.support.compat import UNCOMPILED
from tests import reference


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.integers(1, 70), st.integers(1, 7), st.booleans())
def test_the_two_forms_are_equal(seed, n, r, gappy):
    rng = np.random.default_rng(seed)
    units, factors = 10.0 ** rng.uniform(-2, 2, r), rng.normal(size=(3, r, r + 2))
    parameters = {
        "means": rng.normal(size=(3, r)) * units,
        "precisions": factors @ factors.mT / np.outer(units, units),
    }
    missing = rng.random((n, r)) < 0.3 * gappy
    rows = np.where(missing, np.nan, rng.normal(size=(n, r)) * units)
    density = GaussianDensity(slice(0, r), {"resolution": np.zeros(r)})

    table = np.ones((3, padded(n)))
    density.scorer(rows, as_recorded=True)(parameters, table)
    tensors = {part: pt.as_tensor(values) for part, values in parameters.items()}
    graph = density.graph(pt.as_tensor(rows), tensors, missing if missing.any() else None)
    np.testing.assert_allclose(table[:, :n].T - 1, graph.eval(mode=UNCOMPILED), atol=1e-8)
    expected = reference.component_densities(
        rows / units, parameters["means"] / units, factors @ factors.mT
    )
    expected -= (np.log(units) * ~missing).sum(1, keepdims=True)
    np.testing.assert_allclose(table[:, :n].T - 1, expected, atol=1e-8)
