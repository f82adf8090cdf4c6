"""The kernels that integrate latent rows out, against SciPy."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

from pymc_sparsemix.coupling.latent import messages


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
    gradients = np.einsum("nsj,pns->pnj", maps, seen - np.einsum("nsj,pnj->pns", maps, points))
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
    found = messages.score(known, means, precisions, np.array([2, 0]))
    np.testing.assert_allclose(found + at_zero, expected, atol=1e-7)

    center, spread = rng.normal(size=r), rng.uniform(0.5, 2, r)
    evidence = messages.absorb(known, labels, precisions, center, spread)[0]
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
    noise, P = rng.normal(size=(r, n)), own + maps.mT @ maps
    rows = messages.transport(known, labels, means, precisions, noise, True)
    pulls = own @ means[labels, :, None] + maps.mT @ seen[..., None]
    expected = np.linalg.solve(P, pulls) + np.linalg.solve(
        np.linalg.cholesky(P).mT, noise.T[..., None]
    )
    np.testing.assert_allclose(rows.T, expected[..., 0], atol=1e-7)
    np.testing.assert_allclose(
        messages.transport(known, labels, means, precisions, rows, False), noise, atol=1e-7
    )
