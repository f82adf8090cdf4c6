"""The sweeps for each draw, as warm-up chooses them."""

import pickle
import re

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_sparsemix as smx
from pymc_sparsemix.sampler.warmup import pace
from pymc_sparsemix.steps.chain import _can_be_paced
from pymc_sparsemix.steps.step import find_parts
from pymc_sparsemix.support.compat import group
from tests.helpers import blobs, continued, ignoring_doubts, mixture_model, quick_fit, sample

pytestmark = pytest.mark.usefixtures("uncompiled")


def survey(n, r, signal, seed=0):
    """Two classes, whose answer to each item is their own with probability ``signal``."""
    rng = np.random.default_rng(seed)
    own = np.where(rng.random((n, r)) < signal, rng.random((n, 1)) < 0.35, rng.random((n, r)) < 0.5)
    return pd.DataFrame(own).add_prefix("q")


EASY, HARD = survey(150, 16, 0.9), survey(400, 4, 0.55)


@pytest.fixture(autouse=True)
def small_budget(monkeypatch):
    monkeypatch.setattr(pace, "BUDGET", pace.BUDGET / 20)


def paced(frame, **options):
    return ignoring_doubts(quick_fit, frame, **{"thin": None, "draws": 20, "tune": 100} | options)


@pytest.mark.parametrize("stay", [0, 0.8, 0.97])
def test_the_memory_of_a_count_that_switches_at_a_known_rate(stay):
    rng, n = np.random.default_rng(0), 100_000
    renewed = np.maximum.accumulate(np.where(rng.random(n) >= stay, np.arange(n), 0))
    counts = np.array([[1000, 0], [500, 500]])[rng.integers(2, size=n)[renewed]]
    assert pace.memory_of_classes(counts) == pytest.approx((1 + stay) / (1 - stay), rel=0.2)


def test_a_row_that_seldom_changes_its_class_does_not_count():
    counts = np.repeat([[500, 500, 0], [499, 501, 0], [499, 500, 1]], 1000, axis=0)
    assert pace.memory_of_classes(counts) < 2 * 1.5


@pytest.mark.parametrize(("leading", "is_raised"), [(0.5, True), (0.9, True), (1, False)])
def test_a_slow_count_raises_a_larger_models_pace(leading, is_raised):
    with pm.Model():
        mix = smx.sparse_allocations("y", 20, K=2)
        level = pm.Normal("level", dims=mix.component_dim)[mix.allocations]
        pm.Logistic("seen", level, observed=np.arange(20.0))
        space = smx.SparseMixtureGibbs().chains[0].space
    counts = [[20, 0] if i % 200 < 200 * leading else [10, 10] for i in range(600)]
    assert (pace.pace_from(space, counts).sweeps > 2) == is_raised


@pytest.mark.thorough
@pytest.mark.parametrize("thin", [None, 1])
def test_an_outcome_with_a_long_memory_gets_more_sweeps_unless_thin_is_given(thin, monkeypatch):
    monkeypatch.setattr(pace, "memory_of_classes", lambda _: 4.5)
    with pm.Model() as model:
        mix = smx.sparse_allocations("y", 20, K=3)
        level = pm.Normal("level", dims=mix.component_dim)[mix.allocations]
        pm.Normal("seen", level, observed=np.linspace(-2, 2, 20))
    stats = sample(model, 5, 400, sparse_mixture={"thin": thin}).sample_stats
    assert "y_sweeps" not in stats if thin else (stats["y_sweeps"] == 3).all()


def test_easy_tables_get_one_sweep_and_hard_ones_more():
    easy, hard = (paced(frame).trace.sample_stats for frame in (EASY, HARD))
    assert (easy["y_sweeps"] == 1).all()
    assert not easy["y_at_budget"].any()
    assert (hard["y_sweeps"] > 3).all()


def test_a_count_that_stands_still_beside_rivals_gets_the_whole_budget():
    model = mixture_model(HARD, K=2, e0=2)
    step = smx.SparseMixtureGibbs(model=model, rng=1, init=2)
    step.step(model.initial_point())
    alone, beside = (pace.choose_pace(step.chains[0].sweep, rivals) for rivals in (False, True))
    assert (alone.at_budget, beside.at_budget) == (False, True)
    assert alone.sweeps < beside.sweeps


def test_fit_and_pymc_choose_alike_and_a_seed_decides():
    length = {"draws": 10, "tune": 30, "chains": 2}
    ours = paced(HARD, K=5, keep_allocations=True, cores=2, **length).trace
    theirs = sample(mixture_model(HARD, K=5), **length)
    assert ours.sample_stats["y_sweeps"].min() > 1
    for name in ("posterior", "sample_stats"):
        xr.testing.assert_allclose(group(ours, name), group(theirs, name))


@pytest.mark.parametrize("thin", [1, 3])
def test_thin_overrules_it(thin):
    stats = paced(HARD, thin=thin, draws=100, tune=5).trace.sample_stats
    assert "y_sweeps" not in stats
    assert (stats["y_splits_proposed"] + stats["y_merges_proposed"]).max() == thin


def test_gaussian_tables_larger_models_and_the_papers_scheme_keep_their_sweeps():
    with pm.Model() as larger:
        mix = smx.sparse_mixture("y", EASY, K=3)
        pm.Normal("outcome", 1.0 * mix.allocations, observed=np.zeros(len(EASY)))
    for model, scheme, expected in [
        (mixture_model(HARD), "auto", True),
        (mixture_model(HARD), "paper", False),
        (mixture_model(blobs()[0]), "auto", False),
        (larger, "auto", False),
    ]:
        assert _can_be_paced(*find_parts(model, None)[0], scheme) == expected


@pytest.mark.parametrize("saved_at", [0, 6, 22])
def test_the_sampling_state_restores_the_pace_and_every_kind_of_column(saved_at):
    rng = np.random.default_rng(0)
    frame = HARD.assign(n=rng.poisson(1, len(HARD)), x=rng.normal(size=len(HARD)))
    model = mixture_model(frame, K=5, kinds={"n": "count"}, covariance="diagonal")
    step, other = (smx.SparseMixtureGibbs(model=model, rng=seed) for seed in (1, 2))
    point = continued(step, model.initial_point(), 0, saved_at)[-1]
    state = pickle.loads(pickle.dumps(step.sampling_state))
    expected = continued(step, point, saved_at, 26)
    assert step.chains[0].warmup.pace.sweeps > 1
    other.sampling_state = state
    np.testing.assert_equal(continued(other, point, saved_at, 26), expected)


def test_the_report_says_when_the_budget_runs_out_and_its_advice_works(monkeypatch):
    monkeypatch.setattr(pace, "BUDGET", pace.BUDGET / 12)
    short = paced(frame := survey(400, 4, 0.4), draws=400)
    advice = r"The budget of work ran out at \d+ sweeps a draw\..* pass `thin=(\d+)`"
    assert re.search(advice, repr(short).split("Warning")[0])
    assert re.search(f"effective draws.*{advice}", str(short.warnings))
    longer = ignoring_doubts(
        quick_fit, frame, draws=400, thin=int(re.search(advice, repr(short))[1])
    )
    before, after = (az.ess(run.idata)["y_weights"].min() for run in (short, longer))
    assert after > 2 * before
    assert "budget" not in repr(longer)
