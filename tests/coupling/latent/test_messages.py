"""The kernels that integrate latent rows out, against SciPy."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

from pymc_sparsemix.coupling.latent import integrals, messages
from pymc_sparsemix.families.gaussian.state import SPAN
from pymc_sparsemix.numerics.lanes import padded


@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 3))
def test_rows_seen_through_a_linear_map_of_any_rank(seed, r, rank):
    rng, n, labels = np.random.default_rng(seed), 5, np.array([0, 1, 0, 0, 1], np.int16)
    maps, seen, factors = (
        rng.normal(size=(n, rank, r)),
        rng.normal(size=(n, rank)),
        rng.normal(size=(3, r, r + 2)),
    )
    means, precisions = rng.normal(size=(3, r)), factors @ factors.mT
    anchors, H, h = rng.normal(size=(r, n)), np.empty((r, r, n)), np.empty((r, n))
    points = anchors.T + 0.1 * np.eye(r + 1, r, -1)[:, None]
    gradients = np.einsum("nsj,pns->pjn", maps, seen - np.einsum("nsj,pnj->pns", maps, points))
    messages.make_messages(anchors, np.ascontiguousarray(gradients), 0.1, H, h)
    u, covariances = rng.gamma(3, 0.4, n), np.linalg.inv(precisions)
    known, at_zero = messages.Messages(H, h, u), stats.norm.logpdf(seen).sum(1) + r / 2 * np.log(u)

    def normal(mean, covariance, through):
        spread = through @ covariance @ through.T + np.eye(len(through))
        return stats.multivariate_normal(through @ mean, spread)

    expected = [
        [normal(means[k], covariances[k] / u[i], maps[i]).logpdf(seen[i]) for i in range(n)]
        for k in (2, 0)
    ]
    found, in_order = np.zeros((2, padded(n))), integrals.group(known, 0 * labels, 1)
    integrals.add_scores(in_order, means, precisions, np.array([2, 0]), found)
    np.testing.assert_allclose(found[:, :n] + at_zero, expected, atol=1e-7)

    center, spread = rng.normal(size=r), rng.uniform(0.5, 2, r)
    groups = integrals.group(known, labels, 3)
    evidence = integrals.absorb(groups, precisions, center, (spread / SPAN) ** 2)[0]
    for k in range(2):
        m = np.sum(labels == k)
        joint = np.kron(np.diag(1 / u[labels == k]), covariances[k])
        joint += np.kron(np.ones((m, m)), np.diag(spread**2))
        whole = normal(np.tile(center, m), joint, linalg.block_diag(*maps[labels == k]))
        np.testing.assert_allclose(
            evidence[k] + at_zero[labels == k].sum(),
            whole.logpdf(seen[labels == k].ravel()),
            atol=1e-7,
        )
    np.testing.assert_allclose(evidence[2], 0, atol=1e-9)

    own = u[:, None, None] * precisions[labels]
    P, pulls = own + maps.mT @ maps, own @ means[labels, :, None] + maps.mT @ seen[..., None]
    centers, roots = messages.conditionals(known, labels, means, precisions)
    np.testing.assert_allclose(centers.T, np.linalg.solve(P, pulls)[..., 0], atol=1e-7)
    roots[range(r), range(r)] **= -1
    np.testing.assert_allclose(np.tril(roots.transpose(2, 0, 1)), np.linalg.cholesky(P), atol=1e-7)
