"""Tables whose cells stand for something else, and the remedies that their messages name."""

import ast
import io
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_sparsemix as smx
from pymc_sparsemix.table.coding import warn_of_dummies, warn_of_missing_codes
from pymc_sparsemix.table.kinds import read_table
from tests.helpers import blobs, mixture_model, quick_fit

RNG = np.random.default_rng(0)
ROWS, CLASSES = blobs(120)
FRAME = pd.DataFrame(ROWS, columns=["a", "b"])
SITES = pd.Series(RNG.choice(["hill", "lake", "town", "wood"], 120), name="site")


def look_at(frame, kinds=None):
    warn_of_missing_codes(table := read_table(frame, kinds, "data"))
    warn_of_dummies(table)
    return table


@pytest.mark.parametrize(
    ("dummies", "names"),
    [
        (pd.get_dummies(SITES.to_frame()), "'site_hill', 'site_lake', 'site_town', 'site_wood'"),
        (
            pd.get_dummies(SITES.to_frame(), drop_first=True, dtype=float),
            "'site_lake', 'site_town'",
        ),
        (pd.get_dummies(SITES, drop_first=True, dtype=int), "'lake', 'town', 'wood'"),
        (pd.get_dummies(SITES, prefix="s").assign(x=ROWS[::-1, 0]).iloc[:, [0, 4, 2]], "'s_town'"),
    ],
)
def test_dummies_are_named(dummies, names):
    with pytest.warns(smx.SparseMixtureWarning, match=f"{names}.*as one column"):
        mixture_model(FRAME.assign(owns=RNG.random(120) < 0.5).join(dummies))


def test_a_category_as_one_column_makes_no_clusters():
    assert quick_fit(pd.DataFrame(blobs(120, gap=0)[0]).assign(site=SITES), thin=4).n_clusters == 1


def test_answers_that_can_go_together_are_no_dummies():
    look_at(pd.DataFrame(RNG.random((200, 30)) < np.geomspace(0.01, 0.6, 30)).add_prefix("item_"))


@pytest.mark.parametrize(
    ("values", "codes", "kind"),
    [
        (RNG.normal(170, 9, 120), [-99], None),
        (RNG.normal(170, 9, 120), [0], None),
        (RNG.normal(0, 1, 120), [-999.9, 9999], None),
        (RNG.integers(0, 90, 120), [-9], None),
        (RNG.poisson(6, 120), [99], "count"),
        (RNG.integers(2, size=120), [999], None),
        (RNG.integers(1, 6, 120), [9], "categorical"),
        (RNG.integers(0, 11, 120), [97, 98, 99], "categorical"),
    ],
)
def test_codes_for_missing_values_are_named_and_replacing_them_leaves_gaps(values, codes, kind):
    column, kinds = pd.Series(np.r_[np.resize(codes, 9), values[9:]]), kind and {"c": kind}
    with pytest.warns(smx.SparseMixtureWarning, match="'c' has .* code for a missing") as caught:
        look_at(FRAME.assign(c=column), kinds)
    named = ast.literal_eval(re.search(r"replace\((\[.*\]), np", str(caught[0].message))[1])
    assert named == codes
    table = look_at(FRAME.assign(c=column.replace(named, np.nan)), kinds)
    assert np.isnan(table.values[:, 2]).sum() == 9


@pytest.mark.parametrize(
    "values",
    [
        RNG.integers(18, 100, 120),
        RNG.integers(-1, 2, 120),
        RNG.integers(0, 10, 120),
        np.r_[RNG.poisson(2, 119), 9],
        np.where(CLASSES, -1, 1),
        np.minimum(RNG.normal(85, 12, 120).round(), 99),
        RNG.lognormal(3, 1, 120) * CLASSES,
    ],
)
def test_real_values_are_no_codes(values):
    assert np.array_equal(look_at({"c": values}, "continuous").values[:, 0], values)


@pytest.mark.parametrize(
    "twins",
    [
        ("Zürich", "Zu\u0308rich"),
        ("New York", "New\u00a0York"),
        ("New York", "New  York"),
        ("Oslo", "\ufeffOslo"),
        ("Paris", "PARIS "),
    ],
)
@pytest.mark.parametrize("dtype", [object, "category"])
def test_spellings_of_one_level_are_named_and_the_advice_unifies_them(twins, dtype):
    column = pd.Series([*twins, "Rome"] * 5, dtype=dtype)
    with pytest.warns(smx.SparseMixtureWarning, match="differ only in case") as caught:
        look_at({"c": column})
    changes = ast.literal_eval(re.search(r"replace\((.*)\)`", str(caught[0].message))[1])
    assert len(look_at({"c": column.replace(changes)}).levels["c"]) == 2


@pytest.mark.parametrize("mark", [".", "--", "missing", " Missing", "N/A ", "<NA>", "—", "999"])
def test_marks_for_a_gap_are_named_and_the_advice_makes_them_gaps(mark):
    text = "\n".join(["c", *["yes", "no", mark] * 5])
    with pytest.warns(smx.SparseMixtureWarning, match="means missing.*`na_values=`"):
        look_at(pd.read_csv(io.StringIO(text), keep_default_na=False))
    assert look_at(pd.read_csv(io.StringIO(text), na_values=[mark])).levels["c"] == ["no", "yes"]


@pytest.mark.parametrize("form", ["{} cm", "{}kg", "{} °C", "{} kg/m2", "USD {}", "{} years old"])
def test_numbers_with_a_unit_are_refused_and_the_advice_gives_the_numbers(form):
    numbers = RNG.integers(150, 180, 120)
    column = pd.Series(numbers).map(form.format)
    with pytest.raises(ValueError, match="Column 'c' holds numbers with a unit") as caught:
        look_at({"c": column})
    unit = re.search(r"replace\('(.*?)', ''\)", str(caught.value))[1]
    assert np.array_equal(pd.to_numeric(column.str.replace(unit, "").str.strip()), numbers)


@pytest.mark.parametrize("form", ["Decile {}", "Market {}", "Junior {}", "{} Mayor 2", "{}0 mg"])
def test_words_that_start_like_months_and_a_few_doses_are_categories(form):
    levels = [form.format(number) for number in (1, 2, 3)]
    assert look_at({"c": levels * 5}).levels["c"] == levels


@given(st.sets(st.integers(10**15, 10**15 + 9) | st.integers(2**62, 2**62 + 9), min_size=2))
def test_long_codes_stay_apart(codes):
    cells = sorted(codes)
    for column in (cells, list(map(str, cells)), pd.Categorical(cells)):
        table = read_table({"c": column}, "categorical", "data")
        assert table.levels["c"] == list(map(str, cells))
        assert table.values[:, 0].tolist() == list(range(len(cells)))


def test_long_codes_that_a_file_has_rounded_ask_for_text():
    text = f"c,d\n{2**60},a\n{2**60 + 1},a\n,b"
    with pytest.warns(smx.SparseMixtureWarning, match="'c' holds codes too long.*`dtype=str`"):
        look_at(pd.read_csv(io.StringIO(text)), "categorical")
    assert len(look_at(pd.read_csv(io.StringIO(text), dtype=str), "categorical").levels["c"]) == 2


def test_items_coded_as_numbers_are_pointed_to_categories():
    items = 1 + RNG.binomial(2, 0.1 + 0.8 * CLASSES[:, None], (120, 5))
    with pytest.warns(smx.SparseMixtureWarning, match='`kinds="categorical"`'):
        mixture_model(items)
    assert smx.misclassification_rate(CLASSES, quick_fit(items, kinds="categorical").labels) < 0.02


def test_the_commoner_spelling_is_kept():
    with pytest.warns(smx.SparseMixtureWarning, match=re.escape("{'Male': 'male'}")):
        look_at(FRAME.assign(c=np.resize(["male", "female"] * 9 + ["Male"], len(FRAME))))


def test_each_tied_column_gets_the_advice_that_fits_it():
    rng = np.random.default_rng(0)
    amount = np.where(rng.random(400) < 0.4, 0, rng.gamma(4, size=400).round(1))
    frame = pd.DataFrame({"item": rng.integers(-2, 3, 400), "amount": amount})
    with pytest.warns(smx.SparseMixtureWarning) as caught:
        smx.MixturePrior.from_data(frame)
    (message,) = (str(each.message) for each in caught)
    assert re.search("codes or items.*apply to 'item'. If 0 means none.*to 'amount'.$", message)
    assert "For counts" not in message
