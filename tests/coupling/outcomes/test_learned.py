"""Learned proposals by themselves, on two components with standard normal parameters."""

import numpy as np
import pytest
from scipy import special

from pymc_sparsemix.coupling.outcomes import learned
from pymc_sparsemix.coupling.outcomes.sums import log_mixture
from tests.monte_carlo import Z, paired_z


def law_of(points):
    law = learned.Law(n=2, d=1, size=2)
    for point in points:
        law.learn(point)
    return law


def geweke_z(share, sort=learned.Law.order):
    rng, changes = np.random.default_rng(0), []
    law = law_of(rng.normal([-0.8, 0.5], [0.5, 1.3], (200, 2)))
    law.share[0] = share
    for point in rng.standard_normal((2000, 2)):
        moved = law.walk(lambda x: -(x @ x) / 2, point[sort(law, point[:, None])], 4, rng, False)
        before, after = ([x.sum(), x @ x, np.ptp(x), np.ptp(x) < 0.4] for x in (point, moved))
        changes.append(np.subtract(after, before))
    return paired_z(changes)


@pytest.mark.parametrize("share", [1.0, 0.3])
def test_a_poor_law_leaves_the_target_as_it_is(share):
    assert geweke_z(share) < Z


def test_proposals_that_ignore_the_laws_density_are_noticed(monkeypatch):
    right = learned._propose
    monkeypatch.setattr(learned, "_propose", lambda *given: (right(*given)[0], 0.0))
    assert geweke_z(1.0) > Z


def test_proposals_that_may_change_the_order_are_noticed(monkeypatch):
    monkeypatch.setattr(learned.Law, "order", lambda *_: np.arange(2))
    assert geweke_z(1.0) > Z


def test_a_law_follows_its_visits_and_starts_anew_far_from_them():
    points = np.random.default_rng(0).multivariate_normal([3, -1], [[4, 1], [1, 0.5]], 2000)
    law = law_of(points)
    np.testing.assert_allclose(law.mean, [3, -1], atol=0.2)
    np.testing.assert_allclose(law.root @ law.root.T, [[4, 1], [1, 0.5]], rtol=0.2)
    for point in points[:10] + 1000:
        law.learn(point)
    assert law.age == 0


def test_the_sum_over_components_agrees_with_scipy():
    rng, logs = np.random.default_rng(0), np.log([0.5, 0.3, 0.2])
    scores, offsets = (
        rng.normal(size=(3, 2003)) * np.resize([0.1, 0.1, 99], 2003),
        np.zeros((3, 2000)),
    )
    offsets[1, ::5] = -np.inf
    expected = special.logsumexp(scores[:, :2000] + offsets + logs[:, None], axis=0).sum()
    np.testing.assert_allclose(log_mixture(scores, offsets, logs), expected, rtol=1e-12)
    offsets[:, 7] = -np.inf
    assert log_mixture(scores, offsets, logs) == -np.inf
