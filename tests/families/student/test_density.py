"""The compiled form of the Student-t density, its PyTensor form and SciPy's agree."""

import functools

import numpy as np
import pytensor.tensor as pt
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from pymc_sparsemix.families.student.family import StudentDensity
from pymc_sparsemix.numerics.lanes import padded
from pymc_sparsemix.support.compat import UNCOMPILED
from tests import reference


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(1, 40), st.integers(1, 6), st.booleans())
def test_the_forms_are_equal(seed, n, r, gappy):
    rng = np.random.default_rng(seed)
    nu, factors = 10 ** rng.uniform(-0.5, 3), rng.normal(size=(3, r, r + 2))
    means, precisions = rng.normal(size=(3, r)), factors @ factors.mT
    parameters = {"means": means, "precisions": precisions, "nu": np.full(3, nu)}
    missing = rng.random((n, r)) < 0.3 * gappy
    rows = np.where(missing, np.nan, rng.standard_cauchy((n, r)))
    density, table = (
        StudentDensity(slice(0, r), {"resolution": np.zeros(r)}),
        np.ones((3, padded(n))),
    )

    law = functools.partial(stats.multivariate_t, df=nu)
    expected = reference.component_densities(rows, means, precisions, law)
    density.scorer(rows, as_recorded=True)(parameters, table)
    np.testing.assert_allclose(table[:, :n].T - 1, expected, atol=1e-7)
    tensors = {part: pt.as_tensor(values) for part, values in parameters.items()}
    graph = density.graph(pt.as_tensor(rows), tensors, missing if missing.any() else None)
    np.testing.assert_allclose(graph.eval(mode=UNCOMPILED), expected, atol=1e-7)


def test_distances_are_those_of_the_cells_seen():
    rng, scale = np.random.default_rng(0), np.array([[2.0, 1.0], [1.0, 1.5]])
    parameters = {"means": np.ones((1, 2)), "precisions": np.linalg.inv(scale)[None], "nu": [3.0]}
    gaps = rng.standard_cauchy((9, 2))
    expected = np.sqrt((gaps @ np.linalg.inv(scale) * gaps).sum(axis=1) / 2)
    gaps[0, 1] = gaps[1] = np.nan
    expected[:2] = abs(gaps[0, 0]) / np.sqrt(2), 0
    measure = StudentDensity(slice(0, 2), {"resolution": np.zeros(2)}).distances(gaps + 1)
    np.testing.assert_allclose(measure(parameters)[0], expected, atol=1e-6)


def test_draws_and_imputed_cells_follow_the_distribution():
    rng, n, scale = np.random.default_rng(0), 5000, np.array([[2.0, 1.0], [1.0, 1.5]])
    parameters = {"means": np.ones((1, 2)), "precisions": np.linalg.inv(scale)[None], "nu": [3.0]}
    density, labels = StudentDensity(slice(0, 2), {"resolution": np.zeros(2)}), np.zeros(n, int)
    rows = density.draw(labels, parameters, rng)
    filled = density.impute(rows * [1, np.nan], labels, parameters, rng)
    for table in (rows - 1, filled - 1):
        distances = (table @ np.linalg.inv(scale) * table).sum(axis=1)
        assert stats.kstest(distances / 2, stats.f(2, 3).cdf).pvalue > 1e-3
