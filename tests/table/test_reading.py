"""Data in any container, unit and index give the same answer; unusable data get a clear error."""

import io

import arviz as az
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import pymc_sparsemix as smx
from pymc_sparsemix.table.coordinates import decode_index, encode_index
from tests.helpers import blobs, quick_fit, read_table

VALUES, CLASSES = np.round(100 * blobs(gap=8.0)[0]), blobs()[1]
FRAME = pd.DataFrame(VALUES, columns=["a", "b"])
READ_ONLY = VALUES.copy()
READ_ONLY.flags.writeable = False

CONTAINERS = {
    "list": VALUES.tolist(),
    "integers": VALUES.astype("int16"),
    "objects": FRAME.astype(object),
    "nullable": FRAME.astype({"a": "Int64", "b": "Float32"}),
    "arrow-backed": FRAME.astype("int64[pyarrow]"),
    "arrow": pa.Table.from_pandas(FRAME),
    "polars": pl.DataFrame({"a": VALUES[:, 0], "b": VALUES[:, 1].astype(int)}),
    "xarray": xr.DataArray(VALUES, dims=("row", "feature")),
    "read-only": READ_ONLY,
    "fortran": np.asfortranarray(VALUES),
    "strided": np.repeat(VALUES, 2, axis=1)[:, ::2],
    "big-endian": VALUES.astype(">f8"),
}
DATES = pd.date_range("2020-03-01", periods=60, name="day")
INDEXES = {
    "text": pd.Index([f"Größe {i}" for i in range(60)]),
    "dates": DATES,
    "zoned": DATES.tz_localize("Europe/Vienna"),
    "periods": DATES.to_period("D"),
    "durations": DATES - DATES[0],
    "duplicates": pd.Index(np.arange(60) // 2),
    "mixed": pd.Index([1, "1", 2.5] * 20),
    "categories": pd.CategoricalIndex(["x", "y"] * 30),
    "nullable": pd.Index([1, None] * 30, dtype="Int64"),
    "multi": pd.MultiIndex.from_product(
        [["a", "b"], DATES[:10], range(3)], names=["g", "day", None]
    ),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_containers_give_one_matrix(name):
    values = read_table(CONTAINERS[name]).values
    np.testing.assert_array_equal(values, VALUES)
    assert not np.shares_memory(values, VALUES)


def test_every_kind_of_gap_is_nan():
    tables = [
        [[1, None], [2, 3]],
        np.ma.array([[1, 9], [2, 3]], mask=[[0, 1], [0, 0]]),
        pd.DataFrame({"a": [1, 2], "b": pd.array([pd.NA, 3], "Int8")}),
        pd.DataFrame({"a": [1, 2], "b": [pd.NA, 3]}),
        pd.DataFrame({"a": [1, 2], "b": pd.array([None, 3], "double[pyarrow]")}),
        pl.DataFrame({"a": [1, 2], "b": [None, 3]}),
    ]
    for table in tables:
        np.testing.assert_array_equal(
            read_table(table, prior=smx.MixturePrior([0, 0], 1)).values, [[1, np.nan], [2, 3]]
        )


@pytest.mark.parametrize("name", INDEXES)
def test_any_index_survives_as_coordinates(name):
    pd.testing.assert_index_equal(
        decode_index(*encode_index(INDEXES[name])), INDEXES[name], check_freq=False
    )


@pytest.mark.parametrize(
    ("index", "columns"),
    [
        ("multi", [("x", 1), ("x", 2)]),
        ("zoned", [3, "$é<b>"]),
        ("dates", [7, 5]),
        ("duplicates", ["名", "weight"]),
    ],
)
def test_results_are_on_the_users_labels_also_from_a_file(index, columns, tmp_path):
    frame = pd.DataFrame(VALUES, INDEXES[index], pd.Index(columns))
    before, fitted = frame.copy(), quick_fit(frame, draws=50)
    fitted.trace.to_netcdf(tmp_path / "trace.nc")
    fitted.idata.to_netcdf(tmp_path / "clusters.nc")
    for clusters in (fitted, smx.identify(az.from_netcdf(tmp_path / "trace.nc"))):
        assert clusters.labels.index.equals(frame.index)
        assert clusters.relevance().index.equals(frame.columns)
        assert clusters.summary().shape == (2, 12)
        np.testing.assert_array_equal(clusters.predict(frame.iloc[:, ::-1]), CLASSES)
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.thorough
def test_units_and_offsets_do_not_matter(iris, iris_fit):
    factors = np.array([1e6, 1e-6, 1, 1])
    scaled = quick_fit(iris[0] * factors, draws=500, thin=10)
    shifted = quick_fit((iris[0] + 1e4).astype("float32"), draws=500, thin=10)
    sure = iris_fit.membership.max(axis=1) > 0.6
    for clusters in (scaled, shifted):
        assert smx.misclassification_rate(iris_fit.labels[sure], clusters.labels[sure]) == 0
    expected = iris_fit.summary()["Sepal.Width", "mean"]
    np.testing.assert_allclose(scaled.summary()["Sepal.Width", "mean"] * 1e6, expected, rtol=0.01)


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (read("a;b\n1;1,5\n2;2,5", sep=";"), "Column 'b'.* text, such as '1,5'"),
        (read("a,b\n1,2\n2,n/a", keep_default_na=False), "Column 'b'.* text, such as 'n/a'"),
        (FRAME.assign(day=DATES), "Column 'day'.* dates.*2020-03-01"),
        (FRAME.assign(z=1j), "Column 'z'.* not real numbers"),
        (FRAME.assign(b=np.inf), "Column 'b'.* infinite in row 0"),
        (FRAME.iloc[:0], "no rows"),
        ([], "no rows"),
        (np.zeros((2, 2, 2)), "3 dimensions"),
        ("data.csv", "a single str"),
        ([[1, 2], [3]], "differ in length"),
        ((FRAME, CLASSES), "tuple that holds a table. Unpack"),
        ({"data": VALUES, "target": CLASSES}, "'data', 'target'.* not columns"),
        (FRAME * 0, "Every column is empty or constant"),
        (FRAME[["a", "a"]], "duplicate columns 'a'"),
        (
            FRAME.assign(b=[1e9, *VALUES[1:, 1] / 100]),
            "Column 'b' of `data` has 1e\\+09 in row 0.*nan",
        ),
        (np.random.default_rng(0).normal(size=(5, 8)), "5 rows for the 8 columns.*fewer features"),
    ],
)
def test_unusable_data_are_refused_with_the_column_and_a_remedy(data, message):
    with pytest.raises(ValueError, match=message):
        smx.fit(data)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (4.0, "Column 'c' is constant. Drop"),
        (np.nan, "missing in column 'c'. Drop"),
        (FRAME.a, "Columns 'a', 'c' are linearly dependent.*Drop"),
        (1 - FRAME.a - FRAME.b, "Columns 'a', 'b', 'c' are linearly dependent"),
    ],
)
def test_useless_columns_are_refused_where_an_offset_counts_on_them(column, message):
    with pytest.raises(ValueError, match=message):
        smx.fit(FRAME.assign(c=column), offset=[1, 2, 3])


def test_labels_are_never_matched_by_a_guess():
    classes = pd.Series(CLASSES).sample(frac=1, random_state=0)
    with pytest.raises(ValueError, match="cannot be matched"):
        smx.fit(FRAME, labels=classes.rename(str))
    with pytest.raises(ValueError, match="cannot be matched"):
        smx.fit(VALUES[classes.index], labels=classes)
    np.testing.assert_array_equal(quick_fit(FRAME, labels=classes).labels, CLASSES)
    by_position = pd.Series(CLASSES).rename(str)
    np.testing.assert_array_equal(quick_fit(VALUES, labels=by_position).labels, CLASSES)
