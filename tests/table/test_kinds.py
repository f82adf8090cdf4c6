"""Columns are taken as what they are, and nothing becomes a category by accident."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_sparsemix as smx
from pymc_sparsemix.table.kinds import read_table
from tests.helpers import blobs, ignoring_doubts, quick_fit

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
    assert read_table(frame, None, "data").levels == {"c": levels}


def test_polars_categories_are_found():
    frame = pl.DataFrame({"s": ["x", "y", None] * 4}).with_columns(
        c=pl.col("s").cast(pl.Categorical)
    )
    assert read_table(frame, None, "data").levels == {"s": ["x", "y"], "c": ["x", "y"]}


@given(st.lists(st.sampled_from(["é", "b c", "$x$", None]), min_size=12, max_size=30).filter(any))
def test_codes_lead_back_to_the_cells(cells):
    table = read_table({"c": cells}, "categorical", "data")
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
        ([f"P{i}" for i in range(60)], "identifiers or free text.*Drop"),
        (pd.Categorical([f"id {i}" for i in range(40)]), "identifiers or free text"),
    ],
)
def test_false_categories_are_refused(cells, message):
    with pytest.raises(ValueError, match=f"Column 'c'.*{message}"):
        smx.fit(FRAME.assign(c=pd.Series(cells).iloc[np.arange(60) % len(cells)].array))


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["yes", "Yes ", "no"], "'Yes ', 'yes', which differ only"),
        (["yes", "?", "no"], "means missing"),
    ],
)
def test_doubtful_categories_get_a_warning(cells, message):
    with pytest.warns(smx.SparseMixtureWarning, match=message):
        read_table({"c": cells * 5}, None, "data")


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


@pytest.mark.thorough
def test_the_advice_on_counts_and_on_zeros_leads_to_the_groups():
    rng, (rows, _) = np.random.default_rng(0), blobs(600, gap=6.0)
    frame = pd.DataFrame(rows, columns=["a", "b"])
    visits, spent = (
        rng.negative_binomial(0.6, 0.4, 600),
        rng.lognormal(3, 1, 600) * (rng.random(600) < 0.4),
    )
    for name, column, advice in (("visits", visits, "kinds="), ("spent", spent, "yes/no")):
        with pytest.warns(smx.SparseMixtureWarning, match=f"'{name}'.*{advice}"):
            smx.MixturePrior.from_data(frame.assign(**{name: column}))
    frame = frame.assign(
        visits=visits, spends=spent > 0, spent=np.log(np.where(spent > 0, spent, np.nan))
    )
    assert quick_fit(frame, kinds={"visits": "count"}, thin=8, tune=40).n_clusters == 2
