"""``n_clusters=``: uniform weights, given that no component is empty."""

import numpy as np
import pytest

import pymc_sparsemix as smx
from pymc_sparsemix.mixing.sparse import ALL_FILLED
from tests import reference
from tests.helpers import blobs, ignoring_doubts, mixture_model, quick_fit
from tests.monte_carlo import Z, worst_z
from tests.sampler.test_enumeration import PLAIN, PRIOR, Y, run

PAIRS = slice(15)  # of the `partition_features`


def all_filled(labels):
    return 0.0 if labels.max() == 2 else -np.inf


@pytest.mark.parametrize("scheme", ["auto", "paper"])
def test_partitions_match_the_enumeration(scheme):
    labels = run(mixture_model(Y, K=3, prior=PRIOR, **PLAIN | {"e0": ALL_FILLED}), scheme=scheme)
    found, options = reference.partition_features(labels)[:, PAIRS], PLAIN | {"e0": 1.0}
    expected = reference.enumerate_posterior(Y, PRIOR, 3, **options, factor=all_filled)
    unconditioned = reference.enumerate_posterior(Y, PRIOR, 3, **options)
    assert worst_z(found, expected[PAIRS], 5e-4) < Z < worst_z(found, unconditioned[PAIRS], 5e-4)


def test_shares_are_not_pulled_together():
    rows, classes = blobs(60)
    clusters = quick_fit(rows, n_clusters=2)
    assert repr(clusters).startswith("2 clusters in 60 rows, as imposed")
    assert smx.misclassification_rate(classes, clusters.labels) == 0
    assert clusters.summary()["weight", "mean"][0] == pytest.approx(41 / 62, abs=0.015)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"covariance": "diagonal"},
        {"covariates": np.arange(80) % 7},
        pytest.param({"family": "student-t"}, marks=pytest.mark.thorough),
    ],
)
def test_a_count_is_imposed_where_the_data_have_no_clusters(options):
    rows = np.random.default_rng(0).normal(size=(80, 10))
    rows[0, 0] = np.nan
    clusters = ignoring_doubts(quick_fit, rows, n_clusters=4, draws=50, tune=50, **options)
    assert clusters.n_clusters_posterior[4] == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_clusters": 2, "K": 5}, "Leave out 'K'"),
        ({"n_clusters": 61}, "at most 60 clusters"),
        ({"n_clusters": 1, "labels": blobs()[1]}, "Raise `n_clusters`"),
    ],
)
def test_what_cannot_be_imposed_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        smx.fit(blobs()[0], **options)


def test_latent_classes_stay_filled_and_need_no_pace_for_their_count():
    answers = np.random.default_rng(0).random((120, 5)) < np.where(blobs(120)[1], 0.9, 0.1)[:, None]
    clusters = ignoring_doubts(quick_fit, answers, n_clusters=3, thin=None, draws=50)
    assert clusters.n_clusters_posterior[3] == 1
    assert not clusters.trace.sample_stats["y_at_budget"].any()
