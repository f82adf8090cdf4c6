"""The harness itself: its false alarms, its power, and its refusal of weak tests."""

import numpy as np
import pytest
from scipy import signal, stats

from tests.monte_carlo import FEWEST_EFFECTIVE, WeakTest, Z, paired_z, worst_z, z_scores


def chains(rng, length, number, effective):
    """Stationary standard normal autoregressions, whose means have so many effective draws."""
    memory = (length - effective) / (length + effective)
    noise = rng.standard_normal((number, length), np.float32)
    noise[:, 1:] *= np.sqrt(1 - memory**2)
    return signal.lfilter([1], [1, -memory], noise).T


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("effective", "least", "most"), [(600, 1 / 20_000, 1 / 6_000), (FEWEST_EFFECTIVE, 0, 1 / 3_000)]
)
def test_false_alarms_are_as_rare_as_stated(effective, least, most):
    rng = np.random.default_rng(0)
    alarms = [z_scores(chains(rng, 600, 10_000, effective), 0)[0] > Z for _ in range(40)]
    assert least < np.mean(alarms) < most


@pytest.mark.thorough
def test_events_raise_no_more_false_alarms_however_rare():
    rng, chances = np.random.default_rng(0), np.array([0.5, 0.2, 0.05, 0.01, 1e-3, 1e-4])
    alarms = [
        z_scores(chains(rng, 1500, 6, FEWEST_EFFECTIVE) < stats.norm.ppf(chances), chances)[0] > Z
        for _ in range(10_000)
    ]
    assert np.mean(alarms) < 1 / 3_000


def test_a_bias_is_noticed_and_slow_mixing_cannot_hide_it():
    rng = np.random.default_rng(0)
    assert worst_z(chains(rng, 6000, 3, 3000), 0) < Z < worst_z(chains(rng, 6000, 3, 3000), 0.15)
    with pytest.raises(WeakTest, match="effective draws"):
        worst_z(chains(rng, 6000, 3, 30), 0.15)


def test_a_chain_that_stands_still_fails():
    assert worst_z(np.zeros((3000, 1)), 0.3) > Z
    with pytest.raises(WeakTest):
        worst_z(np.full((3000, 1), 0.3), 0.3)
    with pytest.raises(WeakTest, match="changed only"):
        paired_z(np.c_[np.random.default_rng(0).normal(size=500), np.zeros(500)])
