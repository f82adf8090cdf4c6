"""The warm-up's search: its scores, its merges, and the modes that it ends in."""

from itertools import count

import numpy as np
import pytest

import pymc_sparsemix as smx
from pymc_sparsemix.families.gaussian.pursuit import halve
from pymc_sparsemix.sampler.warmup.dense_groups import densest_group
from pymc_sparsemix.sampler.warmup.modes import present_mode
from pymc_sparsemix.sampler.warmup.search import Search, best_merge
from tests.helpers import blobs, ignoring_doubts, mixture_model, quick_fit


def chain_at(rows, init, **options):
    """Make one sweep of the paper's from the labels ``init``."""
    model = mixture_model(rows, **options)
    step = smx.SparseMixtureGibbs(model=model, rng=1, init=init, scheme="paper", permute=False)
    step.step(model.initial_point())
    return step.chains[0]


@pytest.mark.parametrize("mean_prior", ["standard", "normal-gamma"])
@pytest.mark.thorough
def test_scores_of_modes_give_the_odds_that_a_long_chain_finds(mean_prior):
    rows, classes = blobs(60, gap=4.5)
    scores = []
    for labels in (0 * classes, classes):
        chain, seen = chain_at(rows, labels, e0=1e-6, mean_prior=mean_prior), []
        for _ in range(600):
            chain.sweep.run(1)
            seen.append(present_mode(chain.space).score)
        scores.append(np.mean(seen[100:]))
    # The odds of a second cluster are proportional to e0, so this e0 should make them even.
    options = {"e0": 1e-6 * np.exp(scores[0] - scores[1]), "mean_prior": mean_prior}
    even = ignoring_doubts(quick_fit, rows, thin=20, **options).n_clusters_posterior
    assert abs(np.log(even[2] / even[1])) < 2.5


def test_the_halves_of_a_cluster_are_merged_first():
    rows, classes = blobs(300)
    chain = chain_at(rows, np.where(classes, 0, 1 + (rows[:, 0] > 0)), K=3)
    assert best_merge(chain.space) == (1, 2)


def test_given_classes_are_not_merged():
    rows, classes = blobs(300)
    assert best_merge(chain_at(rows, classes, labels=classes).space) is None


def test_a_cluster_of_tied_values_is_no_mode():
    rows, classes = blobs(60)
    rows[classes == 1, 0] = 12
    chain = chain_at(rows, classes, prior=smx.MixturePrior([6, 6], 18), as_is=True)
    assert present_mode(chain.space).score == -np.inf


@pytest.mark.parametrize("init", [1, 15])
@pytest.mark.thorough
def test_many_clusters_in_many_features_are_found_from_either_extreme(init):
    rng, classes = np.random.default_rng(0), np.arange(240) % 8
    mixing = np.eye(16) + rng.normal(0, 0.3, (16, 16))
    rows = (rng.normal(size=(240, 16)) + rng.normal(0, 3, (8, 16))[classes]) @ mixing
    model = mixture_model(rows)
    step = smx.SparseMixtureGibbs(model=model, rng=1, init=init)
    step.step(model.initial_point())
    Search(step.chains[0].sweep).finish()
    assert smx.misclassification_rate(classes, step.chains[0].space.allocations) < 0.02


@pytest.mark.thorough
def test_splits_that_pay_only_in_pairs_are_found_from_one_group():
    rows, classes = smx.datasets.simulate(1000, random_seed=0, n_noise=15)
    with pytest.warns(smx.SparseMixtureWarning, match="17 of the 19 separate none"):
        clusters = quick_fit(rows, init=1, chains=1, draws=50, tune=50, thin=4)
    assert smx.misclassification_rate(classes, clusters.labels) < 0.08


@pytest.mark.parametrize("share", [0.5, 0.15])
def test_a_cut_finds_groups_that_no_feature_and_no_variance_shows(share):
    rng = np.random.default_rng(0)
    classes, rows = rng.random(1500) < share, rng.normal(size=(1500, 12))
    rows[:, 0] += 4.5 * classes
    rows = (rows / rows.std(axis=0)) @ rng.normal(size=(12, 12))
    errors = [smx.misclassification_rate(classes, halve(rows, rng)) for _ in range(6)]
    assert min(errors) < 0.04


@pytest.mark.parametrize("rows", [np.ones((1, 3)), np.ones((40, 3)), np.eye(3)[[0, 1] * 20]])
def test_degenerate_clusters_can_be_cut(rows):
    assert halve(rows, np.random.default_rng(0)).shape == (len(rows),)


@pytest.mark.thorough
@pytest.mark.parametrize("init", [1, 15])
def test_faint_groups_of_one_covariance_are_found_from_either_start(init):
    rng = np.random.default_rng(0)
    classes, rows = rng.choice(3, 1500, p=[0.5, 0.3, 0.2]), rng.normal(size=(1500, 12))
    rows[:, :2] += 3.4 * np.array([[0, 0], [1, 0], [0.5, 0.9]])[classes]
    rows = (rows / rows.std(axis=0)) @ (np.eye(12) + rng.normal(0, 0.3, (12, 12)))
    assert quick_fit(rows, init=init, chains=1, draws=300, thin=5).n_clusters == 3


@pytest.mark.parametrize(("n", "init"), [(1500, 1), (1500, 15), (6000, 1)])
def test_a_tight_group_within_a_wide_one_is_found(n, init):
    rng = np.random.default_rng(n + init)
    rows = np.r_[
        rng.normal(0, [3, 1, 9], (n, 3)), rng.normal([1, 1, -4], [0.1, 0.04, 0.2], (50, 3))
    ]
    clusters = ignoring_doubts(quick_fit, rows, init=init, chains=1, draws=40, tune=50)
    assert smx.misclassification_rate(np.arange(n + 50) >= n, clusters.labels) < 0.002


def test_normal_rows_have_no_dense_spot():
    rng = np.random.default_rng(0)
    for r in (1, 3, 12):
        assert densest_group(rng.normal(size=(3000, r)), np.zeros(3000, int), rng) is None


@pytest.mark.parametrize("seed", range(3))
def test_two_modes_of_like_mass_are_both_visited_or_named(seed):
    """Mirrored rows at the corners of a square fall into two clusters in two equal ways."""
    corner = np.abs(np.random.default_rng(0).normal(6, 1, (30, 2)))
    corner = np.r_[corner, corner[:, ::-1]]
    rows = np.concatenate([corner * [a, b] for a in (1, -1) for b in (1, -1)])
    clusters = ignoring_doubts(quick_fit, rows, K=2, chains=1, random_seed=seed)
    together = clusters.coclustering([0, 60, 120]).iloc[0, 1:]
    assert together.min() > 0.05 or "about as probable" in str(clusters.warnings)


def test_the_search_ends_where_merged_components_fill_again(monkeypatch):
    merges, merge = count(), Search._merge

    def counted(search):
        assert next(merges) < 1000
        return merge(search)

    monkeypatch.setattr(Search, "_merge", counted)
    rows = np.random.default_rng(0).normal(size=200)
    assert ignoring_doubts(quick_fit, rows, K=2, e0=50, draws=20, chains=1).n_clusters == 2
