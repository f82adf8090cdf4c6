"""A table of patterns gives the result of its repeated rows, and a paper's tables."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_sparsemix as smx
from tests.helpers import ignoring_doubts, mended, mixture_model, quick_fit, refusal


def patterns():
    """All 48 patterns of four items and a covariate. The second never occurred."""
    rng = np.random.default_rng(0)
    year = rng.integers(3, size=500)
    chances = np.where(rng.random(500) < 0.2 + 0.2 * year, 0.85, 0.15)
    answers = pd.DataFrame(
        np.where(rng.random((4, 500)) < chances, "yes", "no").T, columns=[*"abcd"]
    )
    table = answers.assign(year=year).astype("category").value_counts(sort=False).reset_index()
    table = table.astype(dict.fromkeys("abcd", str) | {"year": int})
    table.loc[1, "count"], table.loc[0, "a"] = 0, None
    return table.set_axis([f"line {i}" for i in range(len(table))])


TABLE = patterns()
REPEATED = TABLE.loc[TABLE.index.repeat(TABLE["count"])].drop(columns="count")
OPTIONS = {"covariates": ["year"], "n_clusters": 2}


@pytest.fixture(scope="module")
def clusters():
    return ignoring_doubts(quick_fit, TABLE, frequencies="count", **OPTIONS)


@pytest.fixture(scope="module")
def by_row():
    return ignoring_doubts(quick_fit, REPEATED, **OPTIONS)


def test_the_draws_are_those_of_the_repeated_rows(clusters, by_row):
    pd.testing.assert_frame_equal(clusters.summary(), by_row.summary())
    pd.testing.assert_frame_equal(clusters.coefficients(), by_row.coefficients())
    pd.testing.assert_frame_equal(clusters.classification(), by_row.classification())
    assert clusters.entropy == by_row.entropy
    assert clusters.compute_log_likelihood().log_likelihood["y"].shape[2] == len(REPEATED)


def test_answers_have_the_given_lines(clusters, by_row, tmp_path):
    clusters.trace.to_netcdf(tmp_path / "trace.nc")
    occurred = TABLE.index.delete(1)
    for each in (clusters, ignoring_doubts(smx.identify, az.from_netcdf(tmp_path / "trace.nc"))):
        pd.testing.assert_frame_equal(each.membership, by_row.predict_proba(TABLE))
        pd.testing.assert_frame_equal(each.shares(), by_row.shares(TABLE))
        assert each.labels.index.equals(TABLE.index)
        assert each.imputed().index.tolist() == [("line 0", "a")]
    assert clusters.coclustering().index.equals(occurred)
    labels = clusters.partition(draws=50).labels
    assert labels.index.equals(occurred)
    assert labels.iloc[0] != labels.iloc[-1]
    assert smx.plot_coclustering(clusters).images
    plt.close("all")


def test_the_tables_for_a_paper(by_row):
    membership = by_row.membership
    assert by_row.entropy == pytest.approx(1 - stats.entropy(membership, base=2, axis=1).mean())
    expected = [membership[(by_row.labels == c).to_numpy()].mean() for c in range(2)]
    np.testing.assert_allclose(by_row.classification(), expected)
    profiles = by_row.profiles()
    assert profiles.index[:3].tolist() == ["a=no", "a=yes", "b=no"]
    np.testing.assert_allclose(profiles[0], [0.85, 0.15] * 4, atol=0.08)


@pytest.mark.parametrize(
    ("frequencies", "message"),
    [
        (TABLE["count"] - 1, "'count' of `frequencies` is negative in the rows 'line 1'"),
        (TABLE["count"] / 7, "must count rows.*For survey weights"),
        (
            TABLE["count"].replace(0, np.nan),
            "is missing in 1 of 48 rows, such as 'line 1'. Write 0",
        ),
        (TABLE["count"] * 0, "0 in every row"),
        (TABLE["count"] * 10**12, "the limit is 100,000,000"),
        (TABLE["count"].astype(str), "holds text"),
        ("freq", "names 'freq'"),
    ],
)
def test_bad_frequencies_are_named(frequencies, message):
    with pytest.raises((ValueError, MemoryError), match=message):
        smx.fit(TABLE[[*"abcd"]], frequencies=frequencies)


@pytest.mark.parametrize("name", ["count", "people"])
def test_counts_that_would_be_clustered_are_named(name):
    table = TABLE.rename(columns={"count": name})
    assert f"`frequencies={name!r}`" in refusal(mixture_model, table)
    assert "count twice" in refusal(mixture_model, table, frequencies=table[name])


def test_a_line_of_totals_is_dropped_by_its_remedy():
    total = pd.DataFrame({"a": "Total", "count": TABLE["count"].sum()}, ["total"])
    message = refusal(mixture_model, table := pd.concat([TABLE, total]), frequencies="count")
    assert mended(message, observed=table).index.equals(TABLE.index)


def test_value_counts_are_told_how_to_come():
    counts = REPEATED.value_counts()
    assert "`observed.reset_index()` with `frequencies='count'`" in refusal(mixture_model, counts)
    model = mixture_model(counts.reset_index(), frequencies="count", kinds="categorical")
    assert model["y_frequencies"].get_value().sum() == len(REPEATED.dropna())


def test_too_many_cells_are_refused_before_any_row_is_repeated(monkeypatch):
    monkeypatch.setattr("pymc_sparsemix.model.repeats.repeated", None)
    with pytest.raises(ValueError, match=r"100,000,002 cells, and the limit.*random sample"):
        smx.fit([["a", "x"], ["b", "y"]], frequencies=[25_000_000, 25_000_001])
