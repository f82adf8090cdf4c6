"""New rows, with their covariates and groups, come in by the same door as the fitted ones."""

import numpy as np
import pandas as pd
import pytest

from tests.helpers import blobs, ignoring_doubts, mended, mixture_model, quick_fit, refusal

ROWS, CLASSES = blobs(90)
RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "a": ROWS[:, 0],
        "age": RNG.normal(50 + 10 * CLASSES, 10),
        "site": np.where(CLASSES, "Leeds", RNG.choice(["11_2", "1.1"], 90)),
    }
)


@pytest.fixture(scope="module")
def clusters():
    return ignoring_doubts(quick_fit, FRAME, covariates="age", groups="site", draws=50, tune=50)


def test_a_code_in_a_feature_stops_a_prediction(clusters):
    rows = FRAME[:2].assign(a=[-99, 0.5])
    for method in (clusters.predict, clusters.score_samples, clusters.sample_posterior_predictive):
        message = refusal(method, rows)
        assert "has -99" in message
        method(rows, as_is=["a"])
    assert np.isnan(mended(message, rows=rows)["a"][0])


def test_a_slip_stops_a_prediction_and_gets_a_low_score(clusters):
    rows = FRAME[:2].assign(a=[1975, 0.5])
    assert "has 1975 in row 0" in refusal(clusters.predict, rows)
    assert clusters.score_samples(rows).diff()[1] > 100


def test_a_slip_in_a_covariate_stops_all_answers(clusters):
    rows = FRAME[:2].assign(age=[40, 1975])
    for method in (clusters.predict, clusters.score_samples, clusters.shares):
        assert "has 1975 in row 1" in refusal(method, rows)
        assert len(method(rows, as_is=["age"])) == 2


def test_a_new_models_covariates_are_compared_with_the_fitted_ones(clusters):
    rows, options = (
        FRAME.assign(age=FRAME["age"] + 0.5)[:4],
        {"covariates": "age", "groups": "site"},
    )
    rows.loc[1, "age"] = 1975
    assert "has 1975" in refusal(clusters.predict, model=mixture_model(rows, **options))
    model = mixture_model(rows, as_is=["age"], **options)
    assert len(clusters.predict(model=model)) == 4


def test_groups_are_matched_by_what_they_say(clusters):
    shares = clusters.shares(groups=["Leeds", "Leeds ", "1_12", "1.10", "York", 1.1, "1.1"])
    leeds, spaced, underscored, longer, new, number, text = shares[0]
    assert (leeds, underscored, longer, number) == pytest.approx((spaced, new, new, text))
    assert abs(new - text) > 0.1
    message = refusal(clusters.shares, groups=(groups := pd.Series(["leeds"])))
    assert mended(message, groups=groups).item() == "Leeds"


def test_the_name_of_the_groups_column_is_no_group(clusters):
    assert "names the column 'site'" in refusal(
        clusters.predict, FRAME[["a", "age"]], groups="site"
    )


def test_a_series_is_one_row(clusters):
    np.testing.assert_allclose(
        clusters.predict_proba(FRAME.loc[3]), clusters.predict_proba(FRAME[3:4])
    )
    np.testing.assert_allclose(clusters.shares(FRAME.loc[3]), clusters.shares(FRAME[3:4]))


def test_covariates_are_matched_by_their_index_or_refused():
    def ages(rows, covariates):
        return mixture_model(rows[["a"]], covariates=covariates)["y_covariates"].get_value()[:, 0]

    ordered, kept = FRAME.sort_values("a"), FRAME[1:]
    np.testing.assert_array_equal(ages(ordered, {"age": FRAME["age"]}), ordered["age"])
    np.testing.assert_array_equal(ages(kept, FRAME["age"]), kept["age"])
    assert "`reset_index`" in refusal(ages, kept.reset_index(drop=True), FRAME["age"])
