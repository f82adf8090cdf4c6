"""Columns are taken as what they are, and nothing becomes a category by accident."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_sparsemix as smx
from tests.helpers import blobs, ignoring_doubts, quick_fit, read_table

ROWS, CLASSES = blobs()
FRAME = pd.DataFrame(ROWS, columns=["a", "b"])


@pytest.mark.parametrize(
    ("column", "levels"),
    [
        (["b", "a", None, " "], ["a", "b"]),
        ([True, False], ["False", "True"]),
        (pd.array([True, None, False], "boolean"), ["False", "True"]),
        ([10, 2, np.nan], ["2", "10"]),
        (pd.Categorical(["low", "high"], ["low", "mid", "high"]), ["low", "high"]),
        (pd.Categorical([3, 1, 2]), ["1", "2", "3"]),
        (pd.array(["May", "June"], "string[pyarrow]"), ["June", "May"]),
        (["18-24", "25-34", "35+"], ["18-24", "25-34", "35+"]),
    ],
)
def test_categories_are_found(column, levels):
    frame = pd.concat([pd.DataFrame({"c": column})] * 12)
    assert read_table(frame).levels == {"c": levels}


def test_polars_categories_are_found():
    frame = pl.DataFrame({"s": ["x", "y", None] * 4}).with_columns(
        c=pl.col("s").cast(pl.Categorical)
    )
    for name in frame.columns:
        assert read_table(frame[name]).levels == {name: ["x", "y"]}


@given(
    st.lists(st.sampled_from(["é", "b c", "$x$", None]), min_size=12, max_size=30).map(
        ["é", "b c"].__add__
    )
)
def test_codes_lead_back_to_the_cells(cells):
    table = read_table({"c": cells}, "categorical")
    assert [
        None if np.isnan(code) else table.levels["c"][int(code)] for code in table.values[:, 0]
    ] == cells


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1,5", "2,25"], "numbers as text, such as '1,5'.*`decimal=`"),
        (["1,200", "13,400,000", "7"], "numbers as text"),
        (["1 200", "$5", "12%"], "numbers as text"),
        (["1", "2", "unknown"], "numbers as text, such as 'unknown'"),
        ([1.5, 2, "n/a", "n/a", "n/a"], "numbers as text, such as 'n/a'"),
        (["2020-03-01", "2020-03-02"], "dates or times"),
        (["1.3.2020", "3/14/21"], "dates or times"),
        (["3 March 2020", "Apr 2, 2020", "12:30"], "dates or times"),
        ([f"P{i}" for i in range(60)], "identifiers or free text.*drop"),
        (pd.Categorical([f"id {i}" for i in range(40)]), "identifiers or free text"),
    ],
)
def test_false_categories_are_refused(cells, message):
    with pytest.raises(ValueError, match=f"Column 'c'.*{message}"):
        smx.fit(FRAME.assign(c=pd.Series(cells).iloc[np.arange(60) % len(cells)].array))


@pytest.mark.parametrize("named", [True, False])
def test_useless_columns_are_dropped_and_the_result_is_the_clean_tables(named):
    clean = FRAME.assign(c=np.arange(60) % 2)
    messy = clean.assign(one=4.0, none=np.nan, rest=1 - FRAME.a - FRAME.b, code=5 - clean.c).iloc[
        :, [3, 0, 1, 4, 2, 5, 6]
    ]
    messy, names = (
        (messy, ("none", "one", "rest", "code")) if named else (messy.to_numpy(), (3, 0, 5, 6))
    )
    with pytest.warns(
        smx.SparseMixtureWarning, match="'{}' .empty.; '{}' .constant.; '{}', '{}'".format(*names)
    ):
        clusters = quick_fit(messy, draws=30, tune=20, thin=1)
    np.testing.assert_array_equal(
        clusters.membership, quick_fit(clean, draws=30, tune=20, thin=1).membership
    )
    np.testing.assert_array_equal(smx.identify(clusters.trace).predict(messy), CLASSES)


def test_a_prior_of_ones_own_keeps_every_column_continuous():
    rows = np.c_[ROWS, np.arange(60) % 2]
    prior = smx.MixturePrior([6, 6, 0.5], [18, 18, 1], resolution=[0, 0, 1])
    clusters = ignoring_doubts(quick_fit, rows, prior=prior, draws=30, chains=1)
    assert clusters.trace.posterior["y_means"].shape[-1] == 3


def answers(chances, n=400, r=6):
    """Draw items from 0 up, given each of two classes' chances for the levels."""
    rng, classes = np.random.default_rng(0), blobs(n)[1]
    bounds = np.cumsum(chances, axis=1)[classes, None, :-1]
    return pd.DataFrame((rng.random((n, r, 1)) > bounds).sum(axis=2)).add_prefix("q"), classes


FLOOR = [[0.9, 0.07, 0.02, 0.01], [0.05, 0.15, 0.3, 0.5]]
RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        (answers(FLOOR)[0], "categorical"),
        (answers(FLOOR)[0] * 25 + 10, "categorical"),
        (RNG.choice(7, (400, 6), p=np.array([5, 1, 1, 6, 1, 1, 5]) / 20), "categorical"),
        (RNG.binomial(6, 0.55, (400, 6)), "continuous"),
        (RNG.negative_binomial(1, 0.2, (400, 6)), "count"),
        (RNG.negative_binomial(2, 0.04, (400, 6)), "count"),
        (RNG.normal(50, 12, (400, 6)).round(), "continuous"),
        (RNG.gamma(2, 25, (400, 6)).round(1), "continuous"),
    ],
)
def test_whole_numbers_get_the_kind_that_suits_them_unless_told(values, kind):
    table = ignoring_doubts(read_table, values)
    assert len(table.places_of(kind)) == 6
    for options in ({"kinds": "continuous"}, {"covariance": "equal"}):
        assert not ignoring_doubts(read_table, values, **options).kinds


def test_a_sum_of_items_is_dropped_wherever_it_stands():
    items = answers(FLOOR)[0]
    with pytest.warns(smx.SparseMixtureWarning, match="'total' .a copy or combination"):
        read_table(items.assign(total=items.sum(axis=1)).iloc[:, ::-1])


def test_numbers_in_text_keep_their_order():
    assert read_table({"c": ["10", "2", "-1.5"] * 5}, "categorical").levels["c"] == [
        "-1.5",
        "2",
        "10",
    ]


def test_ratings_are_reported_as_the_means_of_their_rows():
    items, classes = answers(FLOOR)
    clusters = quick_fit(items + 1)
    expected = (items + 1).groupby(classes).mean().T
    for each in (clusters, smx.identify(clusters.trace)):
        pd.testing.assert_frame_equal(
            each.profiles(), expected, atol=0.06, check_names=False, check_column_type=False
        )
    with pytest.raises(ValueError, match="'5', which the fitted rows did not"):
        clusters.predict([5] * 6)
    assert clusters.profiles(scores=False).index[:2].tolist() == ["q0=1", "q0=2"]
    line = smx.plot_profiles(clusters).lines[1]
    np.testing.assert_allclose(line.get_xdata(), clusters.profiles()[1])
    plt.close("all")

    declared = ignoring_doubts(quick_fit, items + 1, kinds="categorical", n_clusters=2)
    assert len(declared.profiles()) == 24
    np.testing.assert_allclose(declared.profiles(scores=True), expected, atol=0.06)


@pytest.mark.parametrize("covariance", ["adaptive", "diagonal"])
def test_the_mean_of_a_cluster_on_one_value_is_that_value(covariance):
    rng, classes = np.random.default_rng(0), blobs(600)[1]
    rows = np.where(
        classes[:, None], rng.normal(6, 1.5, (600, 2)).round(), rng.random((600, 2)) < 0.01
    )
    clusters = ignoring_doubts(
        quick_fit, rows, kinds="continuous", covariance=covariance, n_clusters=2
    )
    np.testing.assert_allclose(clusters.profiles()[0], rows[classes == 0].mean(axis=0), atol=0.01)
