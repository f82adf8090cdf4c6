"""Cells that stand for something else give the clean table, or an error whose remedy does."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_sparsemix as smx
from tests.helpers import blobs, ignoring_doubts, mended, quick_fit, read_table, refusal

RNG = np.random.default_rng(0)
ROWS, CLASSES = blobs(120)
FRAME = pd.DataFrame(ROWS, columns=["a", "b"])
SITES = pd.Series(RNG.choice(["hill", "lake", "town", "wood"], 120), name="site")


def look_at(frame, kinds=None, **options):
    return ignoring_doubts(read_table, frame, kinds, **options)


def after_the_remedy(frame, kinds=None, saying=""):
    message = refusal(look_at, frame, kinds)
    assert saying in message
    look_at(frame, kinds, as_is=eval(message.split("as_is=")[1][:-2]))
    return look_at(mended(message, observed=pd.DataFrame(frame)), kinds)


@pytest.mark.parametrize(
    ("dummies", "n_levels"),
    [
        (pd.get_dummies(SITES.to_frame()), 4),
        (pd.get_dummies(SITES.to_frame(), drop_first=True, dtype=float), 4),
        (pd.get_dummies(SITES, drop_first=True, dtype=int), 4),
        (pd.get_dummies(SITES, prefix="s").assign(x=ROWS[::-1, 0]).iloc[:, [0, 4, 2]], 3),
    ],
)
def test_dummies_are_joined_by_their_remedy(dummies, n_levels):
    frame = FRAME.assign(owns=RNG.random(120) < 0.5).join(dummies)
    table = after_the_remedy(frame, saying="like the dummies")
    assert len(table.levels[table.columns[-1]]) == n_levels
    assert (pd.Series(table.values[:, -1]).groupby(SITES).nunique() == 1).all()


def test_both_dummies_of_two_levels_are_one_column():
    with pytest.warns(smx.SparseMixtureWarning, match="'sex_m' .a copy"):
        read_table(FRAME.join(pd.get_dummies(pd.DataFrame({"sex": ["f", "m"] * 60}))))


def test_a_category_as_one_column_makes_no_clusters():
    assert quick_fit(pd.DataFrame(blobs(120, gap=0)[0]).assign(site=SITES), thin=4).n_clusters == 1


def test_answers_that_can_go_together_are_no_dummies():
    answers = pd.DataFrame(RNG.random((200, 30)) < np.geomspace(0.03, 0.6, 30)).add_prefix("item_")
    assert len(look_at(answers).levels) == 30


@pytest.mark.parametrize(
    ("values", "codes", "kind"),
    [
        (RNG.normal(170, 9, 120), [-99] * 9, None),
        (RNG.normal(170, 9, 120), [0] * 9, None),
        (RNG.normal(70, 15, 120).round(), [0] * 5, None),
        (RNG.normal(0, 1, 120), [-999.9, 9999] * 4, None),
        (RNG.normal(50, 10, 120), [1975], None),
        (RNG.lognormal(3, 1, 120), [1e5], None),
        (RNG.integers(0, 90, 120), [-9], None),
        (RNG.poisson(6, 120), [99] * 3, "count"),
        (RNG.integers(2, size=120), [999], None),
        (RNG.integers(0, 4, 120), [7, 9], None),
        (RNG.integers(1, 6, 120), [9], "categorical"),
        (RNG.integers(0, 11, 120), [97, 98, 99] * 3, "categorical"),
    ],
)
def test_codes_and_slips_become_gaps_by_their_remedy(values, codes, kind):
    frame = FRAME.assign(c=np.r_[codes, values[len(codes) :]])
    table = after_the_remedy(frame, kind and {"c": kind}, "Column 'c'")
    assert np.flatnonzero(np.isnan(table.values[:, 2])).tolist() == [*range(len(codes))]


@pytest.mark.parametrize(
    "values",
    [
        RNG.integers(18, 100, 120),
        RNG.integers(-1, 2, 120),
        RNG.integers(0, 10, 120),
        RNG.choice([1, 3, 5, 7, 9], 120),
        RNG.choice([0, 1, 2, 8, 9], 120),
        np.r_[RNG.poisson(2, 119), 9],
        RNG.choice([-1, 1, 3], 120),
        np.minimum(RNG.normal(85, 12, 120).round(), 99),
        np.maximum(RNG.normal(10, 12, 120).round(), 0),
        RNG.lognormal(3, 2, 120),
        RNG.normal(200 * CLASSES),
    ],
)
def test_real_values_are_no_codes(values):
    assert np.array_equal(look_at({"c": values}, "continuous").values[:, 0], values)


def test_amounts_with_many_zeros_are_split_by_the_second_remedy():
    amounts = RNG.gamma(6, size=120) * (CLASSES == 0)
    message = refusal(look_at, frame := FRAME.assign(c=amounts))
    table = look_at(mended(message.split("means none")[1], observed=frame))
    np.testing.assert_allclose(np.exp(table.values[CLASSES == 0, 2]), amounts[CLASSES == 0])
    assert table.values[:, 3].tolist() == (1 - CLASSES).tolist()
    look_at(FRAME, covariates=amounts)


@pytest.mark.parametrize(
    "twins",
    [
        ("Zürich", "Zu\u0308rich"),
        ("New York", "New\u00a0York"),
        ("New York", " New  York "),
        ("Oslo", "\ufeffOslo\0"),
        ("A1", "\uff21\uff11"),
    ],
)
@pytest.mark.parametrize("dtype", [object, "category"])
def test_forms_that_look_alike_are_one_level(twins, dtype):
    table = read_table({"c": pd.Series([*twins[::-1], "Rome"] * 5, dtype=dtype)})
    assert sorted(table.levels["c"]) == sorted([twins[0], "Rome"])
    assert table.values[0, 0] == table.values[1, 0] != table.values[2, 0]


@pytest.mark.parametrize("dtype", [object, "category"])
def test_another_case_is_doubted_and_the_commoner_one_kept(dtype):
    column = pd.Series(["Male ", "female.", *["male", "female", "?"] * 9], dtype=dtype)
    table = after_the_remedy({"c": column}, saying="'Male ' beside 'male'")
    assert table.levels["c"] == ["female", "male"]
    assert np.isnan(table.values).sum() == 9


def test_genotypes_are_kept_if_they_are_meant():
    assert len(read_table({"g": ["AA", "Aa", "aa"] * 9}, as_is="g").levels["g"]) == 3


@pytest.mark.parametrize("mark", [".", "?", "--", " Missing", "N/A ", "<NA>", "unknown", "999"])
def test_marks_for_a_gap_become_gaps_by_their_remedy(mark):
    table = after_the_remedy({"c": ["yes", "no", mark] * 5}, saying="may mark a gap")
    assert table.levels["c"] == ["no", "yes"]


def test_a_minus_beside_a_plus_is_a_level():
    assert read_table({"c": ["+", "-"] * 9}).levels["c"] == ["+", "-"]


@pytest.mark.parametrize("form", ["{} cm", "{}kg", "{} °C", "{} kg/m2", "USD {}", "{} years old"])
def test_numbers_with_a_unit_become_numbers_by_their_remedy(form):
    numbers = RNG.integers(150, 180, 120)
    table = after_the_remedy({"c": pd.Series(numbers).map(form.format)}, saying="with a unit")
    assert np.array_equal(table.values[:, 0], numbers)


def test_numbers_beside_marks_become_numbers_by_their_remedy():
    cells = [" ", "n/a", *map(str, ROWS[2:60, 0])]
    table = after_the_remedy({"c": cells}, saying="numbers as text")
    np.testing.assert_allclose(table.values[:, 0], [np.nan, np.nan, *ROWS[2:60, 0]])


@pytest.mark.parametrize("form", ["Decile {}", "Market {}", "Junior {}", "{} Mayor 2", "{}0 mg"])
def test_words_that_start_like_months_and_a_few_doses_are_categories(form):
    levels = [form.format(number) for number in (1, 2, 3)]
    assert look_at({"c": levels * 5}).levels["c"] == levels


@given(st.sets(st.integers(10**15, 10**15 + 9) | st.integers(2**62, 2**62 + 9), min_size=2))
def test_long_codes_stay_apart(codes):
    cells = sorted(codes)
    for column in (cells, list(map(str, cells)), pd.Categorical(cells)):
        table = read_table({"c": column}, "categorical")
        assert table.levels["c"] == list(map(str, cells))
        assert table.values[:, 0].tolist() == list(range(len(cells)))


def test_long_codes_that_a_file_has_rounded_ask_for_text():
    text = f"c,d\n{2**60},a\n{2**60 + 1},b\n,b"
    assert "`dtype=str`" in refusal(look_at, pd.read_csv(io.StringIO(text)), "categorical")
    assert len(look_at(pd.read_csv(io.StringIO(text), dtype=str), "categorical").levels["c"]) == 2


@pytest.mark.parametrize(
    ("name", "numbers"),
    [
        ("c", np.arange(120) + 1),
        ("c", np.arange(120)[::-1]),
        ("c", np.delete(np.arange(123), [5, 9, 40])),
        ("Unnamed: 0", RNG.permutation(500)[:120]),
    ],
)
def test_row_numbers_are_dropped_by_their_remedy(name, numbers):
    table = after_the_remedy(FRAME.assign(**{name: numbers}), saying="like a row number")
    assert table.columns.tolist() == ["a", "b"]


def test_a_line_of_totals_is_dropped_by_its_remedy():
    frame = pd.concat([FRAME.round(2), FRAME.sum().round(2).to_frame("Total").T])
    np.testing.assert_array_equal(after_the_remedy(frame, saying="totals").values, ROWS.round(2))


@pytest.mark.thorough
def test_all_faults_of_all_roles_come_at_once_and_their_remedies_give_the_clean_model():
    known = pd.Series(np.where(CLASSES, "sick", "well")).where(FRAME.index % 2 == 0)
    clean = FRAME.assign(age=RNG.normal(50, 10, 120).round(), site=SITES)
    clean.loc[3, "a"], clean.loc[7, "site"] = np.nan, "hill"
    messy = clean.assign(id=range(120), a=clean["a"].fillna(-99))
    messy.loc[7, "site"], ages = "Hill", clean["age"].copy()
    options = {"groups": "site", "draws": 20, "tune": 20}
    slip = ages.mask(ages.index == 5, 1975)
    message = refusal(quick_fit, messy, labels=known.fillna("n/a"), covariates=slip, **options)
    assert "as_is=['a', 'id', 'labels', 'age', 'site']" in message
    assert "Column 'age' of `covariates` has 1975 in row 5" in message

    message = refusal(quick_fit, messy, labels=known.fillna("n/a"), covariates="age", **options)
    data, labels = mended(message, data=messy, labels=known.fillna("n/a"))
    one, other = (
        ignoring_doubts(quick_fit, table, labels=classes, covariates="age", **options)
        for table, classes in ((data, labels + " "), (clean, known))
    )
    pd.testing.assert_frame_equal(one.membership, other.membership)


@pytest.mark.parametrize("unknown", [-1, -99, 999, "?"])
def test_a_class_that_may_mean_unknown_is_doubted(unknown):
    labels = pd.Series(CLASSES, dtype=object).where(FRAME.index < 20, unknown)
    message = refusal(look_at, FRAME, labels=labels)
    assert mended(message, labels=labels).isna().sum() == 100
    look_at(FRAME, labels=labels, as_is=["labels"])


def test_shares_with_zeros_name_their_sum_and_the_remedy_finds_the_groups():
    rng = np.random.default_rng(1)
    reads = [
        rng.multinomial(999, rng.dirichlet([9 + 40 * k, 50 - 30 * k, 30, 20, 0.2])) for k in CLASSES
    ]
    message = refusal(quick_fit, shares := pd.DataFrame(reads) / 999)
    assert "constant sum, and '4' are often 0" in message
    assert smx.misclassification_rate(CLASSES, quick_fit(mended(message, data=shares)).labels) < 0.1


def test_zeros_among_whole_numbers_are_counts_unless_another_column_shows_them_to_be_gaps():
    rng = np.random.default_rng(0)
    frame = FRAME.assign(c=(10 + rng.geometric(0.02, 120)) * (CLASSES == 0))
    assert look_at(frame).kinds == {"c": "count"}
    frame["pressure"] = np.r_[np.zeros(4), rng.normal(70, 10, 116).round()]
    assert np.isnan(after_the_remedy(frame).values).sum(axis=0).tolist() == [0, 0, 40, 4]
    assert look_at(frame, {"pressure": "count"}).kinds.keys() == {"c", "pressure"}
