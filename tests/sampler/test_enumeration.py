"""The posterior over the 203 partitions of six points, against enumeration."""

import functools

import numpy as np
import pytest
from scipy import stats

import pymc_sparsemix as smx
from pymc_sparsemix.sampler.sweep import paper_sweep
from tests import reference
from tests.helpers import iterate, mixture_model, sample
from tests.monte_carlo import Z, worst_z
from tests.reference import OPTIONS
from tests.sampler.moves import every_move, stages_of, use_stages

K, Y = 4, np.array([-1.2, -0.7, 0.6, 1.1, 2.6, 3.4])
PRIOR, PLAIN = reference.make_prior(1), OPTIONS[0]
QUADRATURE_ERROR = 5e-4


@functools.cache
def exact(*options):
    return reference.enumerate_posterior(Y, PRIOR, K, *options)


def z_score(labels, expected):
    return worst_z(reference.partition_features(labels), expected, QUADRATURE_ERROR)


def run(model, n=6000, **options):
    step = smx.SparseMixtureGibbs(model=model, rng=1, **({"thin": 5} | options))
    return [point["y_allocations"] for point in iterate(step, model.initial_point(), n)]


@pytest.mark.parametrize("scheme", ["paper", "auto"])
@pytest.mark.parametrize("options", list(map(reference.quick_or_slow, OPTIONS)))
def test_whole_sweep(options, scheme):
    labels = run(mixture_model(Y, K=K, prior=PRIOR, **options), scheme=scheme)
    assert z_score(labels, exact(*options.values())) < Z


@pytest.mark.thorough
@every_move
def test_each_move(options, move, monkeypatch):
    # The paper's steps supply only what the move itself cannot change.
    covered = {"split-merge": {"allocations"}, "single rows": set(), "pooling": {"pooling"}}
    covered["hyperparameters"] = {"e0", "scale", "shrinkage", "center"}

    def stages(space):
        rest = [stage for stage in paper_sweep(space) if covered[move].isdisjoint(stage.parts)]
        return stages_of(move, space) + rest

    use_stages(monkeypatch, stages, splits=move == "split-merge")
    labels = run(mixture_model(Y, K=K, prior=PRIOR, **options))
    assert z_score(labels, exact(*options.values())) < Z


@pytest.mark.thorough
def test_a_wrong_e0_is_noticed():
    labels = run(mixture_model(Y, K=K, prior=PRIOR, **(PLAIN | {"e0": 0.5})), n=20_000)
    assert z_score(labels, exact(*PLAIN.values())) > Z


@pytest.mark.parametrize("scheme", ["paper", "auto"])
def test_known_labels(scheme):
    model = mixture_model(Y, K=K, prior=PRIOR, labels=["a", None, "a", None, None, "b"], **PLAIN)
    labels = np.array(run(model, scheme=scheme))
    expected = reference.enumerate_posterior(
        Y, PRIOR, K, **PLAIN, factor=lambda p: 0 if p[0] == p[2] != p[5] else -np.inf
    )
    assert (labels[:, [0, 2, 5]] == [0, 0, 1]).all()
    assert z_score(labels, expected) < Z


@pytest.mark.parametrize("scheme", ["paper", "auto"])
@pytest.mark.thorough
def test_an_empty_row_tells_nothing(scheme):
    model = mixture_model(np.append(Y, np.nan), K=K, prior=PRIOR, **PLAIN)
    assert z_score(np.array(run(model, scheme=scheme))[:, :6], exact(*PLAIN.values())) < Z


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.thorough
def test_blocks_assembled_by_hand():
    with mixture_model(Y, K=K, prior=PRIOR, **OPTIONS[-1]) as model:
        blocks = [smx.WeightsStep(), smx.PrecisionsStep(), smx.MeansStep(), smx.AllocationsStep()]
        blocks += [smx.ScaleStep(), smx.E0Step(), smx.ShrinkageStep(), smx.CenterStep()]
        idata = sample(model, 8000, step=[*blocks, smx.PermutationStep()])
    assert z_score(idata.posterior["y_allocations"][0], exact(*OPTIONS[-1].values())) < Z


@pytest.mark.thorough
def test_the_reference_agrees_with_brute_force():
    rng, labels, weights = np.random.default_rng(0), [], []
    for _ in range(6000):
        state = reference.draw_state(rng, PRIOR, K, 3, **OPTIONS[-1])
        S = state["allocations"]
        deviations = state["precisions"][S, 0, 0] ** -0.5
        weights.append(stats.norm.pdf(Y[1:4], state["means"][S, 0], deviations).prod())
        labels.append(S)
    expected = reference.enumerate_posterior(Y[1:4], PRIOR, K, **OPTIONS[-1])
    balance = np.array(weights)[:, None] * (reference.partition_features(labels) - expected)
    assert worst_z(balance / np.mean(weights), 0) < Z
