"""What comes beside new rows reaches the right rows, or is asked for."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_sparsemix as smx
from tests.helpers import blobs, ignoring_doubts, mixture_model, quick_fit
from tests.posterior.units.traces import WEIGHTS, clusters_at

pytestmark = pytest.mark.usefixtures("uncompiled")

ROWS, CLASSES = blobs(gap=6.0)
FRAME = pd.DataFrame(ROWS, columns=["a", "b"])
OFFSET = pd.DataFrame(np.outer(np.arange(60) % 7, [3.0, 2]), columns=["a", "b"])


@pytest.mark.parametrize("method", ["predict", "predict_proba", "score_samples", "outlyingness"])
def test_new_rows_need_their_offset(method, shifted):
    answer = getattr(shifted, method)
    with pytest.raises(TypeError, match=r"fitted with an offset.*`offset=0`"):
        answer(FRAME + OFFSET)
    expected = answer(FRAME, offset=0)
    for offset in (OFFSET.to_numpy(), OFFSET.iloc[::-1, ::-1]):
        np.testing.assert_allclose(answer(FRAME + OFFSET, offset=offset), expected, atol=1e-9)
    with pytest.raises(ValueError, match="offset has the shape"):
        answer(FRAME, offset=np.zeros((5, 2)))


@pytest.fixture(scope="module")
def shifted():
    return ignoring_doubts(quick_fit, FRAME + OFFSET, offset=OFFSET, family="student-t", draws=50)


def test_the_fitted_rows_get_their_labels_again(shifted):
    np.testing.assert_array_equal(shifted.predict(FRAME + OFFSET, offset=OFFSET), CLASSES)
    model = mixture_model(FRAME + OFFSET, offset=OFFSET, family="student-t")
    np.testing.assert_array_equal(shifted.predict(FRAME + OFFSET, model=model), CLASSES)
    np.testing.assert_array_equal(shifted.predict(FRAME, model=model, offset=0), CLASSES)


PRIOR, LEVELS = smx.MixturePrior(0, 10), np.array([-1.0, 1, 50])
AT = {"y_means": np.array([[0.0], [1.5], [50]]), "y_precisions": np.ones((3, 1, 1))}
FEATURE, OUTCOME = np.array([0.2, 1.9, -0.7, 0.8]), np.array([-0.4, 0.1, 0.9, -1.2])


def with_outcome(rows):
    with pm.Model() as model:
        mix = smx.sparse_mixture("y", rows, K=3, prior=PRIOR)
        level = pm.Normal("level", dims=mix.component_dim)[mix.allocations]
        pm.Normal("seen", level, observed=OUTCOME)
    return model


@pytest.mark.parametrize("index", [range(4), list("dbca")])
def test_rows_beside_a_model_are_matched_by_their_index(index):
    rows = pd.DataFrame({"x": FEATURE}, index)
    model = with_outcome(rows)
    clusters = clusters_at(model, level=LEVELS, **AT)
    scores = stats.norm.logpdf(FEATURE[:, None], [0, 1.5]) + np.log(WEIGHTS[:2])
    expected = special.softmax(scores + stats.norm.logpdf(OUTCOME[:, None], LEVELS[:2]), axis=1)
    order = [2, 0, 3, 1]
    found = clusters.predict_proba(rows.iloc[order], model=model)
    assert list(found.index) == list(rows.index[order])
    np.testing.assert_allclose(found, expected[order])
    np.testing.assert_allclose(clusters.predict_proba(FEATURE, model=model), expected)
    with pytest.raises(ValueError, match="index of `rows` cannot be matched"):
        clusters.predict_proba(
            rows.set_axis(list("wxyz")), model=with_outcome(rows.set_axis(list("abcd")))
        )


def test_a_model_with_frequencies_answers_for_its_lines():
    lines = pd.DataFrame({"x": FEATURE}, list("dbca"))
    model = mixture_model(lines, K=3, prior=PRIOR, frequencies=[3, 0, 1, 2])
    clusters = clusters_at(model, **AT)
    expected = clusters.predict_proba(lines)
    pd.testing.assert_frame_equal(clusters.predict_proba(model=model), expected)
    pd.testing.assert_frame_equal(clusters.predict_proba(lines[::-1], model=model), expected[::-1])


SITES, EFFECTS = np.array(["north", "south", "east", "south"]), np.array([2.0, -1, 0.5])


def by_site(order, labelled=False):
    codes, sites = pd.factorize(SITES[order])
    if labelled:
        sites = pd.unique(SITES)
        codes = pd.Index(sites).get_indexer(SITES[order])
    with pm.Model(coords={"site": sites}) as model:
        mix = smx.sparse_allocations("y", 4, K=3)
        level = pm.Normal("level", dims=mix.component_dim)[mix.allocations]
        effect = 2 * pm.Normal("effect", **({"dims": "site"} if labelled else {"shape": 3}))
        trend = pm.Normal("trend", shape=2)  # No data pick its entries, so it needs no labels.
        mean = (level + effect[codes] + trend[0] + trend[1] * FEATURE[order])[np.arange(4)]
        pm.Normal("seen", mean, observed=OUTCOME[order])
    return model


def test_a_shared_effect_needs_labels_to_serve_other_units():
    same, other = [0, 1, 2, 3], [2, 1, 3, 0]
    clusters = clusters_at(by_site(same), level=LEVELS, effect=EFFECTS)
    expected = clusters.predict_proba(model=by_site(same)).to_numpy()
    with pytest.raises(ValueError, match=r"entries of 'effect'.*`coords`"):
        clusters.predict_proba(model=by_site(other))
    with pytest.raises(ValueError, match=r"entries of 'effect'.*`coords`"):
        clusters.sample_posterior_predictive(model=by_site(other), new_units=True)
    clusters = clusters_at(by_site(same, labelled=True), level=LEVELS, effect=EFFECTS)
    found = clusters.predict_proba(model=by_site(other, labelled=True))
    np.testing.assert_allclose(found, expected[other])


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_items_in_columns_need_no_labels():
    def declare(cells):
        with pm.Model() as model:
            mix = smx.sparse_allocations("y", len(cells), K=3)
            level = pm.Normal("level", dims=mix.component_dim)[mix.allocations]
            pm.Normal("seen", level[:, None] + pm.Normal("item", shape=2), observed=np.array(cells))
        return model

    clusters = clusters_at(declare([[0, np.nan], [1, 2], [3, 1]]), level=LEVELS, item=EFFECTS[:2])
    scores = np.log(WEIGHTS[:2]) + stats.norm.logpdf(0.5, LEVELS[:2] + EFFECTS[1])
    found = clusters.predict_proba(model=declare([[np.nan, 0.5], [1, 1]]))
    np.testing.assert_allclose(found.iloc[0], special.softmax(scores))
