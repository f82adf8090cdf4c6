import pickle
import subprocess
import sys

import numpy as np
import pymc as pm
import pytest

import pymc_sparsemix as smx
from tests.helpers import blobs, continued, ignoring_doubts, mixture_model, quick_fit, sample
from tests.sampler.moves import use_split_merge_alone

pytestmark = pytest.mark.usefixtures("uncompiled")


@pytest.fixture
def model():
    rows = blobs(gap=4.0)[0]
    rows[3, 0] = np.nan
    return mixture_model(rows, K=6, mean_prior="normal-gamma", e0="gamma")


def means(model, **options):
    options = {"step": smx.SparseMixtureGibbs(model=model)} | options
    return sample(model, 20, tune=20, chains=2, **options).posterior["y_means"].values


@pytest.mark.parametrize("context", ["fork", "spawn", "forkserver"])
@pytest.mark.thorough
def test_a_seed_gives_the_same_draws_in_any_process(model, context):
    np.testing.assert_array_equal(means(model), means(model, cores=2, mp_ctx=context))


def test_chains_and_seeds_differ_and_a_step_can_be_reused(model):
    step = smx.SparseMixtureGibbs(model=model, scheme="paper")
    first = means(model, step=step)
    assert not np.isin(first[0], first[1]).any()
    assert not np.isin(first, means(model, step=step, random_seed=2)).any()
    np.testing.assert_array_equal(first, means(model, step=step, cores=2))


def test_threads_do_not_change_the_draws():
    model = mixture_model(
        smx.datasets.simulate(30_000, random_seed=1)[0], K=6, keep_allocations=True
    )
    one, three = (sample(model, 5, 5, sparse_mixture={"threads": n}).posterior for n in (1, 3))
    np.testing.assert_array_equal(one["y_means"], three["y_means"])
    np.testing.assert_array_equal(one["y_allocations"], three["y_allocations"])


def test_the_trace_has_the_promised_variables_and_no_warm_up(model):
    idata = sample(model, 30, tune=50)
    posterior = idata.posterior
    parts = [
        "weights",
        "means",
        "precisions",
        "allocations",
        "counts",
        "n_clusters",
        "e0",
        "shrinkage",
    ]
    assert {f"y_{part}" for part in parts} <= set(posterior.data_vars)
    assert posterior.sizes["draw"] == 30
    assert posterior["y_allocations"].dtype == np.int64
    counts = [np.bincount(S, minlength=6) for S in posterior["y_allocations"].values[0]]
    np.testing.assert_array_equal(posterior["y_counts"][0], counts)
    np.testing.assert_array_equal(posterior["y_n_clusters"], idata.sample_stats["y_filled"])


def test_the_statistics_count_the_splits_and_merges(monkeypatch):
    use_split_merge_alone(monkeypatch)
    model = mixture_model(blobs(20, gap=2.0)[0], K=5, e0=0.3)
    stats = {name: each.values[0] for name, each in sample(model, 200, 0).sample_stats.items()}
    splits, merges = stats["y_splits_accepted"], stats["y_merges_accepted"]
    np.testing.assert_array_equal(np.diff(stats["y_filled"]), (splits - merges)[1:])
    assert 10 < splits.sum() < stats["y_splits_proposed"].sum()
    assert 10 < merges.sum() < stats["y_merges_proposed"].sum()


@pytest.mark.parametrize("tune", [0, 3, 300])
def test_the_bonus_for_splits_never_outlasts_warm_up(model, tune):
    step, bonuses = smx.SparseMixtureGibbs(model=model), []

    def note(trace, draw):
        if not draw.tuning:
            bonuses.append(bool(step.chains[0].warmup.search) + step.chains[0].space.move.bonus[0])

    sample(model, 3, tune, step=step, callback=note)
    assert bonuses == [0, 0, 0]


def test_thinning_records_every_third_sweep():
    model, options = mixture_model(blobs()[0], K=4), {"scheme": "paper"}
    every = sample(model, 12, 0, sparse_mixture=options).posterior["y_means"]
    thinned = sample(model, 4, 0, sparse_mixture=options | {"thin": 3}).posterior["y_means"]
    np.testing.assert_allclose(thinned, every[:, 2::3])


def test_the_start_and_the_permutation_follow_the_options():
    rows, classes = blobs()
    model = mixture_model(rows, K=5)

    def allocations(initvals=None, **options):
        step = smx.SparseMixtureGibbs(model=model, scheme="paper", **options)
        idata = sample(model, 20, 0, initvals=initvals, step=step)
        return idata.posterior["y_allocations"].values[0]

    assert (allocations(init=classes, permute=False) == classes).all()
    assert (allocations({"y_allocations": 3 * classes}, permute=False) == 3 * classes).all()
    assert len(np.unique(allocations(init=classes)[:, 0])) > 2
    assert len(np.unique(allocations(init=1)[0])) == 1


@pytest.mark.thorough
def test_the_progress_bar_counts_filled_components():
    code = (
        "import pymc as pm, pymc_sparsemix as smx, pytensor\n"
        "with pm.Model(), pytensor.config.change_flags(mode='FAST_COMPILE'):\n"
        "    smx.sparse_mixture('y', smx.datasets.load_iris()[0])\n"
        "    pm.sample(5, tune=5, chains=1, compute_convergence_checks=False)"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    assert b"Filled" in subprocess.run([sys.executable, "-c", code], check=True, **pipes).stdout


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheme": "fast"}, "`scheme`"),
        ({"init": 7}, "`init` has 7 groups"),
        ({"init": [0, 1]}, "`init` must be"),
        ({"thin": 0}, "`thin`"),
    ],
)
def test_bad_options_are_named(model, options, message):
    with pytest.raises(ValueError, match=message):
        smx.SparseMixtureGibbs(model=model, **options)


def test_a_trace_that_cannot_fit_is_refused_at_once():
    with pytest.raises(MemoryError, match="fewer `draws`"):
        quick_fit(blobs()[0], draws=10**11)


def test_an_error_in_a_worker_keeps_its_message():
    with pm.Model() as model:
        rows = pm.Data("rows", blobs()[0])
        smx.sparse_mixture("y", rows, K=4)
        rows.set_value(np.full((60, 2), np.inf))
    with pytest.raises(Exception, match="not all finite"):
        sample(model, chains=2, cores=2)


@pytest.mark.parametrize("cores", [1, 2])
def test_an_interrupted_run_can_be_identified(cores):
    def interrupt(trace, draw):
        if draw.draw_idx == 130 + 20 * draw.chain:
            raise KeyboardInterrupt

    rows, classes = blobs()
    idata = sample(mixture_model(rows), 10_000, chains=2, cores=cores, callback=interrupt)
    assert idata.posterior.sizes["draw"] < 100
    np.testing.assert_array_equal(ignoring_doubts(smx.identify, idata).labels, classes)


@pytest.mark.parametrize("scheme", ["auto", "paper"])
@pytest.mark.parametrize("saved_at", [0, 6, 25])
def test_the_sampling_state_restores_a_chain_exactly(model, scheme, saved_at):
    step, other = (smx.SparseMixtureGibbs(model=model, scheme=scheme, rng=seed) for seed in (1, 2))
    point = continued(step, model.initial_point(), 0, saved_at)[-1]
    state = pickle.loads(pickle.dumps(step.sampling_state))
    expected = continued(step, point, saved_at, 30)
    for restored in (step, other):
        restored.sampling_state = state
        np.testing.assert_equal(continued(restored, point, saved_at, 30), expected)


def test_every_second_chain_starts_from_one_group(monkeypatch):
    monkeypatch.setattr("pymc_sparsemix.sampler.sweep.split_or_merge", lambda _: [])
    filled = sample(mixture_model(blobs(600)[0]), 4, 0, chains=4).sample_stats["y_filled"][:, 0]
    assert (filled[::2] > 5).all()
    assert (filled[1::2] == 1).all()
