"""The weights by covariates and groups, against enumeration and in Geweke's test."""

import functools

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_sparsemix as smx
from pymc_sparsemix.mixing.regression import exposures, groups, likelihood, slopes
from pymc_sparsemix.numerics.program import fuse
from pymc_sparsemix.numerics.variates import log_gamma_variates
from pymc_sparsemix.sampler.split_merge import proposals
from tests import reference
from tests.helpers import mixture_model
from tests.monte_carlo import Z, paired_z, worst_z
from tests.sampler.moves import use_split_merge_alone
from tests.sampler.test_enumeration import PLAIN, PRIOR, K, Y, run

pytestmark = pytest.mark.usefixtures("uncompiled")

X = np.array([[0.3, -1.0], [-2.0, 0.2], [1.1, 0.4], [-1.4, 2.0], [0.9, -0.3], [0.1, 0.9]])
SITES = np.array([0, 1, 0, 2, 1, 1])
CASES = {
    "covariates": {"covariates": X},
    "groups": {"groups": SITES},
    "both": {"covariates": X[:, :1], "groups": SITES},
}


def draw_prior(rng, size, K, e0, p, n_groups, slope_scale=1.5):
    logs = special.log_softmax(log_gamma_variates(rng, np.full((size, K), e0)), axis=1)
    spread = rng.exponential(size=size)
    return {
        "weights": logs,
        "slopes": rng.normal(0, slope_scale, (size, K, p)),
        "group_effects": rng.normal(size=(size, K, n_groups)) * spread[:, None, None],
        "group_spread": np.log(spread),
    }


def log_weights(state, covariates=None, groups=None):
    """Give (..., K, unit)."""
    logits = state["weights"][..., None]
    if covariates is not None:
        logits = logits + state["slopes"] @ stats.zscore(covariates).T
    if groups is not None:
        logits = logits + state["group_effects"][..., groups]
    return special.log_softmax(logits, axis=-2)


@functools.cache
def prior_of_partitions(case, slope_scale=1.5):
    """Give the log prior of a partition, over that under shared weights."""
    given, e0 = CASES[case], PLAIN["e0"]
    p = given.get("covariates", X).shape[1]
    state = draw_prior(np.random.default_rng(0), 100_000, K, e0, p, 3, slope_scale)
    weights = np.exp(log_weights(state, **given)).transpose(1, 2, 0).copy()

    def instead_of_shared_weights(labels):
        turns = [weights[(labels + turn) % K, np.arange(6)].prod(axis=0) for turn in range(K)]
        return np.log(np.mean(turns) / special.poch(e0, np.bincount(labels)).prod())

    return instead_of_shared_weights


@functools.cache
def exact(*case):
    return reference.enumerate_posterior(Y, PRIOR, K, **PLAIN, factor=prior_of_partitions(*case))


def z_score(labels, expected):
    return worst_z(reference.partition_features(labels), expected, 2e-3)


@pytest.mark.parametrize("scheme", ["auto", pytest.param("paper", marks=pytest.mark.thorough)])
@pytest.mark.parametrize(
    "case", ["both", *(pytest.param(each, marks=pytest.mark.thorough) for each in [*CASES][:2])]
)
def test_partitions_match_the_enumeration(case, scheme):
    labels = run(mixture_model(Y, K=K, prior=PRIOR, **PLAIN, **CASES[case]), scheme=scheme)
    assert z_score(labels, exact(case)) < Z


@pytest.mark.thorough
def test_split_merge_alone_matches_it_and_another_prior_does_not(monkeypatch):
    use_split_merge_alone(monkeypatch)
    labels = run(mixture_model(Y, K=K, prior=PRIOR, **PLAIN, **CASES["both"]), 12_000)
    assert z_score(labels, exact("both")) < Z < z_score(labels, exact("both", 0.75))


# Geweke's test: each move starts from an exact draw of the parameters and the allocations.

N, G = 45, 5
GIVEN = {
    "covariates": np.random.default_rng(1).normal(size=(N, 2)).round(),  # Some rows are alike.
    "groups": np.arange(N) % G,
}


def calls_of(move, space):
    block = space.weights
    if move == "split-merge":
        return proposals(space, space.splittings, 4)
    kernel = {
        "slopes": slopes.draw_slopes,
        "effects": groups.draw_effects,
        "spread": groups.draw_spread,
        "renewal": exposures.renew_weights,
    }[move]
    return [block.bind(likelihood.count_units), block.bind(kernel, 0)] * 3


def quantities(state, allocations):
    counts, own = np.bincount(allocations, minlength=K), allocations[0]
    logs, spread = log_weights(state, **GIVEN), np.exp(state["group_spread"])
    return [
        logs[allocations, np.arange(N)].sum(),
        np.exp(state["weights"][own]),
        np.square(state["slopes"][own]).sum(),
        np.square(state["slopes"][counts == 0]).sum(),
        np.tanh(np.square(state["group_effects"][own]).mean()),
        np.square(state["group_effects"] / spread).sum(),
        np.tanh(state["weights"].min() / 30),
        state["group_spread"].item(),
        np.count_nonzero(counts),
    ]


MOVING = {"slopes": 2, "effects": 4, "spread": 7, "renewal": 3, "split-merge": 8}


def geweke(move, e0, slope_scale=1.5, n=4000, spoil=lambda states: None):
    with pm.Model():
        smx.sparse_allocations("y", N, K=K, e0=e0, **GIVEN)
        space = smx.SparseMixtureGibbs().chains[0].space
    rng, call, changes = np.random.default_rng(2), fuse(calls_of(move, space)), []
    states = draw_prior(rng, n, K, e0, 2, G, slope_scale)
    spoil(states)
    for m in range(n):
        state = {part: values[m] for part, values in states.items()}
        allocations = (log_weights(state, **GIVEN) + rng.gumbel(size=(K, N))).argmax(axis=0)
        space.restore(state | {"allocations": allocations, "e0": np.log(e0)})
        call()
        after = quantities(space.views, space.allocations)
        changes.append(np.subtract(after, quantities(state, allocations)))
    return paired_z(changes, MOVING[move])


@pytest.mark.parametrize("e0", [0.05, 1.0])
@pytest.mark.parametrize("move", MOVING)
@pytest.mark.thorough
def test_each_move_keeps_the_joint_distribution(move, e0):
    assert geweke(move, e0) < Z


@pytest.mark.parametrize("move", ["slopes", "renewal", "split-merge"])
@pytest.mark.thorough
def test_a_move_for_another_prior_is_noticed(move):
    assert geweke(move, 0.05, slope_scale=0.7, n=1500) > Z


@pytest.mark.thorough
@pytest.mark.parametrize("move", ["effects", "spread"])
def test_a_move_for_another_prior_of_the_groups_is_noticed(move):
    def widen(states):
        states["group_effects"] *= 2
        states["group_spread"] += np.log(2) * (move == "spread")

    assert geweke(move, 0.05, n=3000, spoil=widen) > Z
