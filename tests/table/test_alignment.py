"""What comes beside a table, or after it, is matched with it by label."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import pymc_sparsemix as smx
from pymc_sparsemix.table.alignment import align_offset
from tests.helpers import blobs, mixture_model, quick_fit

CLASSES = blobs()[1]
ROWS = blobs(gap=0)[0] + 12 * np.eye(2)[CLASSES]
FRAME = pd.DataFrame(ROWS, np.arange(60) * 3, ["a", "b"])
OFFSET = pd.DataFrame({"a": 30.0 * (np.arange(60) % 2), "b": 1.0}, FRAME.index)


def short_fit(data, **options):
    return quick_fit(data, draws=30, tune=30, **options)


@pytest.mark.parametrize("fitted", [pd.DataFrame(ROWS), pd.DataFrame(ROWS)[[1, 0]], ROWS])
def test_numbered_columns_are_matched_by_their_numbers(fitted):
    clusters, frame = short_fit(fitted), pd.DataFrame(ROWS)
    for each in (clusters, smx.identify(clusters.trace)):
        for rows in (frame, frame[[1, 0]], frame.rename(columns=str)[["1", "0"]], np.array(fitted)):
            np.testing.assert_array_equal(each.predict(rows), CLASSES)
        assert each.predict(frame.loc[0, [1, 0]]).item() == CLASSES[0]


def test_records_are_rows():
    records = FRAME[["b", "a"]].to_dict("records")
    clusters = short_fit(FRAME.to_dict("records"))
    np.testing.assert_array_equal(clusters.predict(records), CLASSES)
    assert clusters.predict(records[0]).tolist() == [CLASSES[0]]
    assert clusters.predict([records[1], {"b": 12.0}]).tolist() == [0, 1]


def test_a_single_line_is_named_as_the_cause():
    line = ",".join(map(str, ROWS[:, 0]))
    with pytest.raises(ValueError, match="`header=None`"):
        smx.fit(pd.read_csv(io.StringIO(line)))
    with pytest.raises(ValueError, match=r"single row, of 60 values.*np.ravel\(data\)"):
        smx.fit(data := pd.read_csv(io.StringIO(line), header=None))
    np.testing.assert_array_equal(short_fit(np.ravel(data)).labels, CLASSES)


@given(st.permutations(range(60)), st.permutations(range(2)))
def test_the_order_of_an_offset_does_not_matter(rows, columns):
    shuffled = OFFSET.iloc[rows, columns]
    for offset in (
        shuffled,
        xr.DataArray(shuffled),
        pd.concat([shuffled, shuffled[:1].rename(str)]),
    ):
        assert np.array_equal(align_offset(offset, FRAME.index, FRAME.columns, True), OFFSET)
    by_feature = align_offset(shuffled.max(), FRAME.index, FRAME.columns, True)
    assert by_feature.tolist() == [[30, 1]]


def test_a_shuffled_offset_gives_the_same_fit_and_the_same_predictions():
    shuffled, rows = OFFSET.iloc[::-1, ::-1], FRAME + OFFSET
    clusters = short_fit(rows, offset=shuffled)
    np.testing.assert_array_equal(clusters.labels, CLASSES)
    one, other = (
        clusters.sample_posterior_predictive(rows, offset=offset, random_seed=1)
        for offset in (shuffled, OFFSET.to_numpy())
    )
    np.testing.assert_array_equal(
        *(each.posterior_predictive["y_allocations"] for each in (one, other))
    )


@pytest.mark.parametrize(
    ("data", "offset"),
    [
        (FRAME, OFFSET.rename(str)),
        (FRAME, OFFSET.set_axis(["b", "c"], axis=1)),
        (ROWS, OFFSET.reset_index(drop=True)[::-1]),
    ],
)
def test_an_offset_is_never_matched_by_a_guess(data, offset):
    with pytest.raises(ValueError, match=r"cannot be matched.*`offset.to_numpy\(\)`"):
        mixture_model(data, offset=offset)
    model = mixture_model(data, offset=offset.to_numpy())
    np.testing.assert_array_equal(model["y_offset"].get_value(), offset)


def test_an_offset_without_labels_of_its_own_goes_by_position():
    model = mixture_model(FRAME, offset=pd.DataFrame(OFFSET.to_numpy()))
    np.testing.assert_array_equal(model["y_offset"].get_value(), OFFSET)


def test_a_series_of_the_rows_is_told_how_to_reach_every_feature():
    with pytest.raises(ValueError, match=r"`offset.to_frame\(\)`"):
        mixture_model(FRAME, offset=OFFSET["a"])
    model = mixture_model(FRAME, offset=OFFSET["a"][::-1].to_frame())
    np.testing.assert_array_equal(model["y_offset"].get_value(), OFFSET[["a", "a"]])
