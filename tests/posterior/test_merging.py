"""Merging: the valleys against a grid, and the clusters that come of them."""

from pathlib import Path
from types import SimpleNamespace

import arviz as az
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pymc_sparsemix as smx
from pymc_sparsemix.families.gaussian.density import GaussianDensity
from pymc_sparsemix.posterior.joining.valleys import grow_tree
from tests.helpers import ignoring_doubts, quick_fit

pytestmark = pytest.mark.thorough


def tree_of(means, covariances, counts, classes=()):
    means, counts = np.array(means, float), np.array([counts])
    density = GaussianDensity(slice(0, r := means.shape[1]), {"resolution": np.zeros(r)})
    parts = {"weights": counts[0], "means": means, "precisions": np.linalg.inv(covariances)}
    trace = SimpleNamespace(r=r, counts=counts, densities=[density], about={"classes": classes})
    trace.parameters = lambda _, chosen: {part: values[chosen] for part, values in parts.items()}
    return grow_tree(trace, 0)


@pytest.mark.parametrize(("gap", "width"), [(1.0, 1.0), (3.0, 1.0), (4.0, 1.0), (6.0, 2.0)])
def test_depths_match_a_grid(gap, width):
    grid = np.linspace(0, gap, 2001)
    heights = stats.norm.pdf(grid) + stats.norm.pdf(grid, gap, width)
    tree = tree_of([[0], [gap]], [[[1.0]], [[width**2]]], [100, 900])
    assert tree.heights[0] == pytest.approx(1 - heights.min() / heights[[0, -1]].min(), abs=0.02)


@given(st.integers(0, 10**6), st.integers(2, 7), st.integers(1, 4))
def test_trees_are_nested_and_free_of_units(seed, n, r):
    rng = np.random.default_rng(seed)
    means, factors = rng.normal(0, 2, (n, r)), rng.normal(size=(n, r, r + 3))
    counts, change = rng.integers(1, 90, n), np.eye(r) * 30 + rng.normal(size=(r, r))
    tree = tree_of(means, factors @ factors.mT, counts)
    other = tree_of(means @ change.T + 5, change @ factors @ factors.mT @ change.T, counts)
    np.testing.assert_allclose(tree.heights, other.heights, atol=1e-5)
    assert (np.diff(tree.heights) >= 0).all()
    assert n >= tree.count(0.2) >= tree.count(0.6) >= 1
    for count in range(1, n):
        assert len(set(zip(tree.cut(count), tree.cut(count + 1), strict=True))) == count + 1


def test_known_classes_never_join():
    tree = tree_of([[0], [0.1], [0.3]], np.ones((3, 1, 1)), [50, 50, 50], classes=["a", "b"])
    assert tree.count(0.99) == 2
    assert tree.cut(2)[:2].tolist() == [0, 1]


@pytest.fixture(scope="module")
def skewed():
    rng, classes = np.random.default_rng(0), np.repeat([0, 1, 2], [1200, 800, 400])
    rows = rng.gamma(3, size=(2400, 2)) + np.array([[0, 0], [22, 0], [0, 22]])[classes]
    clusters = ignoring_doubts(quick_fit, rows, coarsen=False)
    return rows, classes, clusters, ignoring_doubts(clusters.merged)


def test_skewed_groups_come_back_whole(skewed):
    rows, classes, clusters, merged = skewed
    assert clusters.n_clusters > 6
    assert repr(merged).startswith(f"3 clusters in 2,400 rows, joined from {clusters.n_clusters} ")
    assert merged.n_clusters_posterior.idxmax() == 3
    for labels in (merged.labels, merged.predict(rows), merged.partition().labels):
        assert np.mean(labels != classes) < 0.005
    assert merged.coclustering(range(0, 1200, 20)).to_numpy().mean() > 0.8
    assert merged.relevance()["relevant"].all()
    assert sorted(np.concatenate(merged.components.tolist())) == list(range(clusters.n_clusters))
    assert (
        np.mean([p in merged.components[c] for p, c in zip(clusters.labels, classes, strict=True)])
        > 0.9
    )


def test_merged_parameters_are_those_of_the_whole_groups(skewed):
    rows, classes, _, merged = skewed
    mean = {name: draws.mean(("chain", "draw")) for name, draws in merged.idata.posterior.items()}
    np.testing.assert_allclose(mean["y_counts"], [1200, 800, 400], atol=3)
    np.testing.assert_allclose(merged.summary()["weight", "mean"], [1 / 2, 1 / 3, 1 / 6], atol=0.01)
    for c in range(3):
        np.testing.assert_allclose(mean["y_means"][c], rows[classes == c].mean(axis=0), atol=0.1)
        np.testing.assert_allclose(mean["y_covariances"][c], np.cov(rows[classes == c].T), atol=0.3)


def test_a_number_can_be_asked_for(skewed):
    *_, clusters, merged = skewed
    assert ignoring_doubts(merged.merged, 2).labels.nunique() == 2
    assert (ignoring_doubts(clusters.merged, 1).membership.round(9) == 1).all(axis=None)
    with pytest.raises(ValueError, match="never splits"):
        clusters.merged(16)


def test_gaussian_groups_are_left_as_they_are(iris_fit):
    merged = iris_fit.merged()
    assert merged.labels.equals(iris_fit.labels)
    assert merged.components.tolist() == [[0], [1], [2]]


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parents[1].glob("traces/format[12]-*.nc")), ids=lambda p: p.stem
)
def test_stored_traces_merge(path):
    clusters = ignoring_doubts(smx.identify, az.from_netcdf(path), "y")
    least = max(1, len(clusters._trace.about["classes"]))
    assert ignoring_doubts(clusters.merged, least).membership.shape[1] == least


def test_the_threshold_decides_and_the_most_probable_number_is_taken():
    rng, classes = np.random.default_rng(0), np.arange(2000) % 2
    clusters = quick_fit(rng.normal(3.5 * classes), thin=5)
    for threshold, count in ((0.35, 2), (0.8, 1)):  # The true valley has a depth of 0.57.
        merged = clusters.merged(threshold=threshold)
        assert merged.n_clusters == merged.n_clusters_posterior.idxmax() == count
    with pytest.raises(ValueError, match="between 0 and 1"):
        clusters.merged(threshold=35)


def test_one_uniform_square_gets_its_most_probable_number():
    pieces = ignoring_doubts(quick_fit, np.random.default_rng(0).random((1500, 2)), coarsen=False)
    merged = ignoring_doubts(pieces.merged)
    assert merged.n_clusters == merged.n_clusters_posterior.idxmax() < pieces.n_clusters
