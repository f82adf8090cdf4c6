"""Equal covariances: as an option, and as the limit that the default reaches."""

import functools
import re
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_sparsemix as smx
from pymc_sparsemix.families.gaussian import precisions, reshaping
from pymc_sparsemix.families.gaussian.covariances import EqualCovariances
from pymc_sparsemix.families.gaussian.splitting import GaussianSplitting
from pymc_sparsemix.sampler.block import Stage
from pymc_sparsemix.support.compat import UNCOMPILED
from tests import reference
from tests.helpers import blobs, ignoring_doubts, log_density, mixture_model, quick_fit, sample
from tests.monte_carlo import Z, paired_z
from tests.reference import EQUAL
from tests.sampler import test_geweke as geweke
from tests.sampler.moves import stages_of, use_stages

pytestmark = pytest.mark.thorough


def test_the_density_is_scipys():
    state = reference.draw_state(np.random.default_rng(0), geweke.PRIOR, 4, 7, **EQUAL)
    models = [
        mixture_model(state["rows"], K=4, prior=geweke.PRIOR, **EQUAL | {"covariance": name})
        for name in ("equal", "full")
    ]
    equal, full = (
        log_density(model, mode=UNCOMPILED)(reference.to_point(state, geweke.PRIOR, model))
        for model in models
    )
    of_one = reference.wishart(state["c0"], state["scale"]).logpdf(state["precisions"][0])
    assert full - equal == pytest.approx(3 * of_one)


@pytest.mark.parametrize("scheme", ["paper", "auto"])
def test_whole_sweep(scheme):
    assert geweke.geweke_z(geweke.make_sweep(EQUAL, scheme=scheme, thin=10), EQUAL) < Z


def test_a_precision_drawn_from_one_cluster_alone_is_noticed(monkeypatch):
    monkeypatch.setattr(
        EqualCovariances, "draw_precisions", staticmethod(precisions.draw_precisions)
    )
    assert geweke.geweke_z(geweke.make_sweep(EQUAL, scheme="paper", thin=10), EQUAL) > Z


@pytest.mark.parametrize("wrong", [False, True])
def test_split_merge(wrong, monkeypatch):
    if wrong:  # The rows' factor counts twice.
        right = GaussianSplitting.weigh
        monkeypatch.setattr(GaussianSplitting, "weigh", lambda self: right(self) * 2)
    use_stages(monkeypatch, functools.partial(stages_of, "split-merge"), splits=True)
    z = geweke.geweke_z(geweke.make_sweep(EQUAL, thin=10), EQUAL, geweke.COUNT)
    assert (z > Z) == wrong


@pytest.mark.parametrize("wrong", [False, True])
def test_reshaping_the_scale(wrong, monkeypatch):
    prior, options = reference.make_prior(3, pooling=(3.0, 0.5)), reference.OPTIONS[1]

    def stages(space):
        core = space.blocks[0].core
        move = core.bind(reshaping.reshape_scale)

        def with_a_wrong_prior():
            core.prior.G0_times_c0[...] *= 1.5
            move()
            core.prior.G0_times_c0[...] /= 1.5

        return [
            Stage(with_a_wrong_prior if wrong else move),
            core.stage(precisions.draw_precisions),
        ]

    def features(state):
        root = np.linalg.cholesky(state["scale"] / state["c0"])[np.tril_indices(3)]
        return np.r_[root, root**2, reference.features(state)]

    use_stages(monkeypatch, stages, splits=False)
    with pm.Model() as model:
        rows = pm.Data("rows", np.zeros((7, 3)))
        smx.sparse_mixture("y", rows, K=4, prior=prior, **options)
        step = smx.SparseMixtureGibbs(rng=2, thin=10)
    step.stop_tuning()
    rng, changes = np.random.default_rng(0), []
    for _ in range(1500):
        state = reference.draw_state(rng, prior, 4, 7, **options)
        rows.set_value(state["rows"])
        point = step.step(reference.to_point(state, prior, model))[0]
        changes.append(features(reference.from_point(point, prior, state)) - features(state))
    assert (paired_z(changes[1:], slice(6)) > Z) == wrong


@functools.cache
def ratings():
    rng = np.random.default_rng(3)
    profiles = np.array([[5.5] * 12, [3.3] * 6 + [5.5] * 6, [2.7] * 12])
    classes = rng.choice(3, 300, p=[0.45, 0.35, 0.2])
    return rng.normal(profiles[classes] + rng.normal(0, 0.4, (300, 1)), 1.1), classes


@pytest.mark.parametrize("covariance", ["adaptive", "equal"])
def test_three_profiles_in_twelve_ratings(covariance):
    rows, classes = ratings()
    clusters = quick_fit(rows, covariance=covariance, draws=500)
    assert clusters.n_clusters == 3
    assert smx.misclassification_rate(classes, clusters.labels) < 0.1
    spread = np.ptp(clusters.idata.posterior["y_covariances"].values, axis=2).max()
    assert (spread == 0) == (covariance == "equal")


@pytest.mark.parametrize(
    "options",
    [
        {"family": "student-t"},
        {"mean_prior": "standard", "scheme": "paper", "e0": 1e-3, "init": 2},
        {"labels": [1, 0, *[None] * 88]},
        {"offset": [1.0, 2.0]},
        {"covariates": np.arange(90.0) % 7},
        {"n_clusters": 2},
        pytest.param({"marginalize": True, "K": 2, "e0": 1.0}, marks=pytest.mark.slow),
    ],
    ids=lambda options: next(iter(options)),
)
def test_the_other_options_go_with_it(options):
    rows, classes = blobs(90)
    rows[5, 0] = np.nan
    sampling = {"draws": 200, "tune": 200, "cores": 1, "random_seed": 1, "progressbar": False}
    clusters = ignoring_doubts(smx.fit, rows, covariance="equal", **sampling, **options)
    assert smx.misclassification_rate(classes, clusters.labels) == 0
    covariances = clusters.idata.posterior["y_covariances"].mean(("chain", "draw"))
    np.testing.assert_allclose(covariances, [np.eye(2)] * 2, atol=0.6)
    assert np.isfinite(clusters.compute_log_likelihood().log_likelihood["y"]).all()
    assert ignoring_doubts(clusters.merged, 2).labels.equals(clusters.labels)


@pytest.mark.usefixtures("uncompiled")
def test_it_goes_with_categories_and_rounding_in_a_model():
    rows, classes = blobs(90)
    frame = pd.DataFrame(np.round(rows / 2)).assign(kind=classes.astype(bool))
    with pm.Model() as model, pytest.warns(smx.SparseMixtureWarning, match="rounded"):
        mix = smx.sparse_mixture("y", frame, K=5, covariance="equal")
    assert pm.draw(mix.precisions).shape == (5, 2, 2)
    clusters = ignoring_doubts(smx.identify, sample(model, 60, 60))
    assert smx.misclassification_rate(classes, clusters.labels) == 0


def test_a_cluster_on_one_value_is_named_and_the_remedies_work():
    def report(joy, **options):
        return repr(ignoring_doubts(quick_fit, frame.assign(joy=joy), **options))

    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(400, 2)), columns=["joy", "fear"])
    with_a_ceiling = np.round(10 * frame["joy"].clip(upper=0.5)) / 10
    with_a_spike = np.round(frame["joy"]).where(frame.index >= 100, 7)
    assert re.search(
        "one value of 'joy'.*covariance=.equal", report(with_a_spike, kinds="continuous")
    )
    assert "one value" not in report(with_a_ceiling, covariance="equal")
    few_points = np.array([0, 1, 1, 5])[np.arange(400) % 4]
    assert re.search("one value of 'joy'.*kinds", report(few_points, covariance="equal"))
    assert "one value" not in report(few_points, covariance="equal", kinds={"joy": "categorical"})


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parents[2].glob("traces/format5-*.nc")), ids=lambda p: p.stem
)
def test_stored_traces_open(path):
    clusters = ignoring_doubts(smx.identify, az.from_netcdf(path))
    np.testing.assert_array_equal(clusters.labels, blobs(30)[1])
    assert np.ptp(clusters.idata.posterior["y_covariances"].values, axis=2).max() == 0
