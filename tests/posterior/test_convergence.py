"""The report knows when not to be believed, and its remedies remove the cause."""

import re

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pymc_sparsemix as smx
from pymc_sparsemix.posterior.judging.convergence import error_of_probability, mixing_of
from pymc_sparsemix.support.compat import container, groups
from tests.helpers import blobs, ignoring_doubts, mixture_model, quick_fit, sample

ROWS, CLASSES = blobs(300)


@pytest.fixture(scope="module")
def sound():
    return quick_fit(ROWS, draws=500, K=4, e0=1e-9, thin=1).trace


def with_counts(trace, counts):
    """Identify a trace whose sizes are replaced, largest first, by ``counts`` (chain, draw, K)."""
    parts = groups(trace)
    old = parts["posterior"]["y_counts"]
    new = np.take_along_axis(counts, np.argsort(np.argsort(-old.values)), axis=-1)
    parts["posterior"] = parts["posterior"].assign(y_counts=old.copy(data=new))
    return ignoring_doubts(smx.identify, container(**parts), n_clusters=2)


def test_the_report_gives_the_error_and_the_length_of_the_run(sound):
    clusters = smx.identify(sound)
    assert 0 < clusters.diagnostics["n_clusters_mcse"] < 0.005
    for report in (repr(clusters), clusters._repr_html_()):
        assert re.search(r"probability 100% ± 0\.\d%", report)
        assert "From 2 chains of 500 draws." in report
        assert "expected rows" in report


def test_passing_clusters_of_one_row_cannot_flatter_the_error(sound):
    passing = np.random.default_rng(0).random((2, 500, 1)) < 0.1
    counts = np.array([200, 100, 0, 0]) + passing * [-1, 0, 1, 0]
    quick = with_counts(sound, counts)
    assert quick.diagnostics["n_clusters_mcse"] == pytest.approx(np.sqrt(0.09 / 1000), rel=0.2)
    # Now the real clusters trade rows, once in each chain.
    slow = with_counts(sound, counts + (np.arange(500)[:, None] > 250) * [-20, 20, 0, 0])
    assert slow.diagnostics["n_clusters_ess"] == quick.diagnostics["n_clusters_ess"]
    assert slow.diagnostics["n_clusters_mcse"] > 0.1
    assert "The probability of this many clusters rests on only" in slow.warnings[0]


@given(st.floats(0, 1), st.floats(1, 1e5))
def test_an_error_is_positive_and_falls_with_more_draws(share, effective):
    assert 0 < error_of_probability(share, 4 * effective) < error_of_probability(share, effective)


@given(st.integers(0, 500), st.integers(1, 500))
def test_two_errors_reach_the_far_end_of_wilsons_interval(misses, hits):
    test = stats.binomtest(hits, hits + misses)
    ends = test.proportion_ci(1 - 2 * stats.norm.sf(2), "wilson")
    far = max(abs(end - test.statistic) for end in ends)
    assert 2 * error_of_probability(test.statistic, test.n) == pytest.approx(far)


@pytest.mark.parametrize("fault", ["sticky", "apart"])
def test_one_poor_entry_is_found_among_thousands(fault):
    draws = np.random.default_rng(0).normal(size=(2, 500, 3000))
    assert (healthy := mixing_of(draws)).ess > 400
    assert not healthy.chains_differ
    if fault == "sticky":
        draws[..., 1234] = draws[:, ::25, 1234].repeat(25, axis=1)
        assert mixing_of(draws).ess < 100
    else:
        draws[0, :, 1234] += 1
        assert mixing_of(draws).chains_differ


@pytest.mark.thorough
def test_slow_parameters_are_named_and_more_sweeps_cure_them():
    rows = blobs(400, r=1, gap=3.0)[0]
    slow = ignoring_doubts(quick_fit, rows, K=2, e0=2, draws=500, thin=1)
    assert re.search(r"clusters' weights.* effective draws.*`thin`", repr(slow))
    for options in ({"draws": 500, "thin": 20}, {"draws": 10_000, "thin": 1}):
        cured = ignoring_doubts(quick_fit, rows, K=2, e0=2, **options)
        assert "effective" not in repr(cured)
        assert cured.diagnostics["parameters_ess"] > 100 > slow.diagnostics["parameters_ess"]


def test_a_chain_that_is_left_out_is_in_the_report(sound):
    counts = np.tile([200, 100, 0, 0], (2, 500, 1))
    counts[1, 10:] = 150, 100, 50, 0
    clusters = with_counts(sound, counts)
    assert clusters.idata.posterior["chain"].values.tolist() == [0]
    assert "`idata` leaves out chain 1" in repr(clusters)


@pytest.mark.usefixtures("uncompiled")
class TestHinderedCounts:
    SEEN = 8.0 * CLASSES[:60] + ROWS[60:120, 0] % 1

    def levels(self, on_dimension):
        with pm.Model() as model:
            mix = smx.sparse_allocations("y", 60, K=4, e0=1e-3)
            size = {"dims": mix.component_dim} if on_dimension else {"shape": 4}
            pm.Normal("seen", pm.Normal("a", 4, 5, **size)[mix.allocations], observed=self.SEEN)
        return model

    @pytest.mark.thorough
    def test_parameters_that_splits_leave_behind(self):
        options = {"nuts": {"max_treedepth": 3}}
        stuck = ignoring_doubts(smx.identify, sample(self.levels(False), 30, 30, **options))
        assert re.search(r"could hardly move.*dims=mix.component_dim.*init", repr(stuck))
        started = sample(
            self.levels(False), 30, 30, sparse_mixture={"init": CLASSES[:60]}, **options
        )
        assert ignoring_doubts(smx.identify, started).n_clusters == 2
        assert smx.identify(sample(self.levels(True), 30, 30)).n_clusters == 2

    def test_a_term_on_the_means(self):
        with mixture_model(ROWS[:60], K=4) as model:
            pm.Potential("pull", -(model["y_means"] ** 2) / 1e4)
        assert "could hardly move" in repr(ignoring_doubts(smx.identify, sample(model, 30, 30)))

    def test_the_papers_scheme(self):
        with pytest.warns(smx.SparseMixtureWarning, match='hardly move.*Use scheme="auto"'):
            assert quick_fit(ROWS, scheme="paper", init=1, e0=1e-6).n_clusters == 1
        assert quick_fit(ROWS, scheme="auto", init=1, e0=1e-6).n_clusters == 2

    def test_a_count_that_moves_all_the_same_gets_no_such_warning(self):
        clusters = ignoring_doubts(quick_fit, ROWS[:30], scheme="paper", e0=0.3, thin=10)
        assert "hardly move" not in repr(clusters)


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize("gap", [0, 8])
@pytest.mark.thorough
def test_a_deterministic_that_switches_with_the_labels_is_named(gap):
    with pm.Model(coords={"site": range(4)}) as model:
        mix = smx.sparse_allocations("y", 60, K=4, e0=1e-4)
        effect = 5 * pm.Normal("raw", dims=mix.component_dim)
        pm.Normal("seen", effect[mix.allocations], observed=blobs(r=1, gap=gap)[0][:, 0] - gap / 2)
        pm.Deterministic("loose", effect)
        pm.Deterministic("misplaced", pm.math.stack([effect, effect**2]), dims=(None, "site"))
        pm.Deterministic("declared", effect, dims=mix.component_dim)
        pm.Deterministic("by_site", (effect**2).sum() + np.arange(4), dims="site")
    with pytest.warns(smx.SparseMixtureWarning, match="of 'loose', 'misplaced' switch.*dims=mix"):
        clusters = smx.identify(sample(model, 300, 30))
    found = clusters.idata.posterior["declared"].mean(("chain", "draw"))
    np.testing.assert_allclose(found, [-4, 4] if gap else [0], atol=0.4)


def graded_classes(seed):
    """Three grades of one condition, which overlap in every column."""
    rng = np.random.default_rng(seed)
    scores = rng.normal(rng.integers(3, size=(320, 1)), size=(320, 8))
    items = pd.DataFrame(np.digitize(scores[:, :5], [0.4, 1.6])).astype("category")
    return items.add_prefix("item").join(pd.DataFrame(scores[:, 5:]).add_prefix("score"))


@pytest.mark.slow
@pytest.mark.parametrize("table", [graded_classes(1), smx.datasets.load_penguins()[0]])
def test_a_run_is_within_three_errors_of_a_long_one_or_warns(table):
    def fit(seed, **options):
        return ignoring_doubts(smx.fit, table, random_seed=seed, progressbar=False, **options)

    truth, misses = fit(100, draws=1500, thin=20, chains=4).n_clusters_posterior, 0
    for clusters in map(fit, range(20)):
        error = (clusters.n_clusters_posterior - truth)[clusters.n_clusters]
        misses += not clusters.warnings and abs(error) > 3 * clusters.diagnostics["n_clusters_mcse"]
    assert misses <= 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["load_iris", "load_crabs", "load_penguins", "simulate"])
def test_the_classic_tables_get_no_warning(name):
    for seed in range(10):
        arguments = {"random_seed": seed} if name == "simulate" else {}
        rows = getattr(smx.datasets, name)(**arguments)[0]
        assert not smx.fit(rows, random_seed=seed, progressbar=False).warnings
