"""Learned proposals by themselves, on two components with standard normal parameters."""

import numba
import numpy as np
import pytest
from scipy import special

from pymc_sparsemix.coupling.outcomes import learned
from pymc_sparsemix.coupling.outcomes.sums import log_mixture
from pymc_sparsemix.numerics.lanes import padded
from tests.monte_carlo import Z, paired_z


@numba.njit
def visit(laws, points):
    if not laws.ages[1]:
        learned.begin(laws, 1, points[0], np.eye(2))
        laws.progress[1] = 1.0
    for point in points:
        learned.learn(laws, 1, point)


@numba.njit
def walk(rng, law, point, share, heeds_density, heeds_order):
    point = point[learned.match(law, point, 2, 1)]
    for _ in range(4):
        moved, log_odds = learned.propose(rng, law, point, share)
        ratio = (np.square(point).sum() - np.square(moved).sum()) / 2 - heeds_density * log_odds
        is_in_order = learned.is_in_order(law, moved, 2, 1) or not heeds_order
        point = moved if is_in_order and -rng.standard_exponential() < ratio else point
    return point


def geweke_z(share, heeds_density=True, heeds_order=True):
    rng, changes, root = np.random.default_rng(0), [], np.diag([0.5, 1.3])
    law = learned.Moments(np.array([-0.8, 0.5]), root**2, root)
    for point in rng.standard_normal((4000, 2)):
        moved = walk(rng, law, point, share, heeds_density, heeds_order)
        before, after = ([x.sum(), x @ x, np.ptp(x), np.ptp(x) < 0.4] for x in (point, moved))
        changes.append(np.subtract(after, before))
    return paired_z(changes)


@pytest.mark.parametrize("share", [1.0, 0.3])
def test_a_poor_law_leaves_the_target_as_it_is(share):
    assert geweke_z(share) < Z


def test_proposals_that_ignore_the_laws_density_are_noticed():
    assert geweke_z(1.0, heeds_density=False) > Z


def test_proposals_that_may_change_the_order_are_noticed():
    assert geweke_z(1.0, heeds_order=False) > Z


@pytest.mark.thorough
def test_a_law_follows_its_visits_and_starts_anew_far_from_them():
    points = np.random.default_rng(0).multivariate_normal([3, -1], [[4, 1], [1, 0.5]], 2000)
    visit(laws := learned.new_laws((1, 2), 0, np.arange(2)), points)
    root = laws.roots[1, :4].reshape(2, 2)
    np.testing.assert_allclose(laws.means[1, :2], [3, -1], atol=0.2)
    np.testing.assert_allclose(root @ root.T, [[4, 1], [1, 0.5]], rtol=0.2)
    visit(laws, points[:10] + 1000)
    assert laws.ages[1] == 0


def test_the_sum_over_components_agrees_with_scipy():
    rng, logs, n = np.random.default_rng(0), np.array([-0.7, -1.2, -np.inf, -1.6]), 2003
    offsets = np.zeros((4, padded(n)))
    scores = rng.normal(size=offsets.shape) * np.resize([0.1, 0.1, 99], padded(n))
    offsets[1, ::5] = scores[:, n:] = -np.inf
    expected = special.logsumexp((scores + offsets)[:, :n] + logs[:, None], axis=0).sum()
    np.testing.assert_allclose(log_mixture(scores, offsets, logs, n), expected, rtol=1e-12)
    offsets[:, 7] = -np.inf
    assert log_mixture(scores, offsets, logs, n) == -np.inf
