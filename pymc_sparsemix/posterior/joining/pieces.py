"""Whether components that form one hill are the pieces of one skewed or heavy-tailed group.

A few normals can mimic such a group so well that each piece looks normal. But one law with skewness
and tails of its own, the normal inverse Gaussian, then explains their rows better. It can also
mimic real normal groups, with fewer parameters, so it must win by its likelihood alone.
"""

from collections.abc import Iterator

import numpy as np
import scipy

from pymc_sparsemix.posterior.reading.trace import Array, Indices
from pymc_sparsemix.support.streams import stream_for

_MOST_ROWS, _ROUNDS = 5000, 200  # of EM
_LEAD = 3.0  # the log Bayes factor that counts as strong evidence


def whitened(rows: Array) -> Array:
    """Give the rows in coordinates in which they have mean 0 and the identity as covariance."""
    return np.asarray(np.linalg.qr(rows - rows.mean(axis=0))[0] * np.sqrt(len(rows)))


def is_one_group(rows: Array, pieces: Indices, priced: bool) -> bool:
    """Tell whether one such law beats a single normal, and the ``pieces`` as normals too.

    In a single feature, enough pieces fit any shape. So there those beyond two are ``priced``.
    """
    some = stream_for("pieces").permutation(len(rows))[:_MOST_ROWS]
    rows, pieces = rows[some], pieces[some]
    n, r = rows.shape
    white, price = whitened(rows), np.log(n) / 2
    as_pieces = _normals(white, pieces) - priced * 3 * price * (len(np.unique(pieces)) - 2)
    needed = max(as_pieces, _normals(white, 0 * pieces) + price * (r + 1)) + _LEAD
    last = -np.inf
    for rounds_left, found in zip(range(_ROUNDS, 0, -1), _skewed(white), strict=False):
        if not found < needed < found + rounds_left * (found - last):  # EM only slows down.
            break
        last = found
    return bool(found >= needed)


def _normals(white: Array, pieces: Indices) -> float:
    """Give the log likelihood of a mixture with a normal fitted to each piece."""
    scores = []
    for piece in np.unique(pieces):
        own = white[pieces == piece]
        gaps = own - own.mean(axis=0)
        covariance = (gaps.T @ gaps + np.eye(white.shape[1]) / len(own)) / len(own)
        law = scipy.stats.multivariate_normal(own.mean(axis=0), covariance)
        scores.append(law.logpdf(white) + np.log(len(own) / len(white)))
    return float(scipy.special.logsumexp(scores, axis=0).sum())


def _skewed(white: Array) -> Iterator[float]:
    """Yield that of y ~ N(center + w skew, w covariance), for an inverse Gaussian w of mean 1.

    The rounds of EM let the mean of w vary too, and then scale it back, which is much quicker.
    """
    n, r = white.shape
    skew = (white**3).mean(axis=0) / 3
    center, covariance, shape, order = -skew, np.eye(r), 3.0, (r + 1) / 2
    while True:
        precision, gaps = np.linalg.inv(covariance), white - center
        chi, psi = shape + (gaps @ precision * gaps).sum(axis=1), shape + skew @ precision @ skew
        root, typical = np.sqrt(chi * psi), np.sqrt(chi / psi)
        bessel = scipy.special.kve(order, root)
        logs = np.log(bessel) - root - order * np.log(typical) + gaps @ precision @ skew
        constant = shape + np.log(4 * shape / np.linalg.det(covariance)) / 2
        yield float(logs.sum() + n * (constant - order * np.log(2 * np.pi)))

        ratio = scipy.special.kve(order - 1, root) / bessel
        mean, inverses = np.mean(typical * ratio), ratio / typical + 2 * order / chi  # of w, 1 / w
        skew = -(inverses @ white) / n / (inverses.mean() * mean - 1)
        center = -mean * skew
        gaps = white - center
        covariance = mean * ((gaps.T * inverses) @ gaps / n - mean * np.outer(skew, skew))
        skew, shape = mean * skew, 1 / (inverses.mean() * mean - 1)
