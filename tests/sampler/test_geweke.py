"""Geweke (2004): sweeping, and redrawing the data in between, must leave the prior as it is."""

import functools

import numpy as np
import pymc as pm
import pytest

import pymc_sparsemix as smx
from pymc_sparsemix.families.gaussian.splitting import GaussianSplitting
from tests import reference
from tests.monte_carlo import WeakTest, Z, paired_z, worst_z
from tests.reference import OPTIONS, option_id
from tests.sampler.moves import every_move, stages_of, use_stages

K, N, R = 4, 7, 2
PRIOR = reference.make_prior(R)

# Places among `reference.features`, and those that each move exists to change.
C0, COUNT, ALLOCATIONS, SHRINKAGE, SCALE = 1, 2, 4, 7, -4
MOVING = {"split-merge": COUNT, "single rows": ALLOCATIONS, "hyperparameters": SCALE, "pooling": C0}


@functools.cache
def prior_states(*options):
    rng = np.random.default_rng(1)
    states = [reference.draw_state(rng, PRIOR, K, N, *options) for _ in range(3000)]
    return states, np.array([reference.features(state) for state in states])


def make_sweep(options, prior=PRIOR, **step_options):
    with pm.Model() as model:
        rows = pm.Data("rows", np.zeros((N, R)))
        smx.sparse_mixture("y", rows, K=K, prior=prior, **options)
        step = smx.SparseMixtureGibbs(rng=2, **step_options)
    step.stop_tuning()

    def sweep(state):
        rows.set_value(state["rows"])
        return reference.from_point(
            step.step(reference.to_point(state, PRIOR, model))[0], PRIOR, state
        )

    return sweep


def successive_z(sweep, options, n):
    states, expected = prior_states(*options.values())
    rng, state, seen = np.random.default_rng(3), states[0], []
    for _ in range(n):
        state = sweep(state)
        seen.append(reference.features(state))
        state["rows"] = reference.draw_rows(rng, state)
    errors = expected.std(0) / np.sqrt(len(states))
    return worst_z(seen, expected.mean(0), errors, fixed=np.ptp(expected, axis=0) == 0)


def geweke_z(sweep, options, moving=ALLOCATIONS):
    """Start each run at an exact draw, which needs no ergodicity and gives independent errors."""
    states, before = prior_states(*options.values())
    change = np.array([reference.features(sweep(state)) for state in states]) - before
    return paired_z(change, moving)


def later(options):
    """Four of the options hold every pair of values; the others are left to the slow run."""
    return pytest.mark.thorough if OPTIONS.index(options) in (1, 2, 4, 7) else pytest.mark.slow


@pytest.mark.parametrize(
    ("options", "scheme"),
    [
        pytest.param(
            options,
            scheme,
            id=f"{reference.option_id(options)}-{scheme}",
            marks=() if options == quick else later(options),
        )
        for options in OPTIONS
        for scheme, quick in (("paper", OPTIONS[0]), ("auto", OPTIONS[-1]))
    ],
)
def test_whole_sweep(options, scheme):
    assert successive_z(make_sweep(options, scheme=scheme, thin=2), options, 20_000) < Z


@pytest.mark.thorough
@every_move
def test_each_move(options, move, monkeypatch):
    use_stages(monkeypatch, functools.partial(stages_of, move), splits=move == "split-merge")
    assert geweke_z(make_sweep(options, thin=5), options, MOVING[move]) < Z


@pytest.mark.parametrize("wrong", [False, pytest.param(True, marks=pytest.mark.thorough)])
def test_the_means_move_with_the_shrinkage(wrong, monkeypatch):
    use_stages(monkeypatch, functools.partial(stages_of, "stretch"), splits=False)
    prior = reference.make_prior(R, nu1=0.5) if wrong else PRIOR
    assert (geweke_z(make_sweep(OPTIONS[-1], prior, thin=3), OPTIONS[-1], SHRINKAGE) > Z) == wrong


@pytest.mark.thorough
def test_a_move_that_does_nothing_is_noticed(monkeypatch):
    monkeypatch.setattr(GaussianSplitting, "single_rows", lambda _: [])
    use_stages(monkeypatch, functools.partial(stages_of, "single rows"), splits=False)
    with pytest.raises(WeakTest, match="changed only"):
        geweke_z(make_sweep(OPTIONS[0]), OPTIONS[0], MOVING["single rows"])


@pytest.mark.slow
@pytest.mark.parametrize("options", OPTIONS, ids=option_id)
def test_many_sweeps_from_each_exact_draw(options):
    assert geweke_z(make_sweep(options, thin=200), options) < Z


@pytest.mark.thorough
def test_a_wrong_prior_is_noticed():
    sweep = make_sweep(OPTIONS[-1], prior=reference.make_prior(R, nu1=2.0))
    assert successive_z(sweep, OPTIONS[-1], 6000) > Z


@pytest.mark.thorough
def test_a_move_that_skips_its_redraw_is_noticed(monkeypatch):
    use_stages(monkeypatch, lambda space: stages_of("split-merge", space)[:-1], splits=True)
    assert geweke_z(make_sweep(OPTIONS[0], thin=5), OPTIONS[0]) > Z
