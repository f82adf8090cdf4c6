"""Learn in warm-up how the root of the clusters' pooled covariance varies, and how slowly."""

import numpy as np

from pymc_sparsemix.numerics.linalg import Floats, Integers

_LEAST_RATE = 0.01  # at which old states are forgotten
# The correlation wanted between successive states. A walk that holds the allocations can do less.
_WANTED_CORRELATIONS = {True: 0.35, False: 0.45}
_GROWTH, _MOST_EFFORT = 1.02, 16.0


class Directions:
    """The principal ``axes`` (m, r, r) of that variation, each as long as its deviation.

    The ``effort`` is a factor on the length of a walk. It grows while any entry moves slowly.
    """

    def __init__(self, r: int) -> None:
        self.lower = np.tril_indices(r)
        m = len(self.lower[0])
        self.axes = np.zeros((m, r, r))
        self.axes[:, *self.lower] = 0.1 * np.eye(m)
        self.mean, self.covariance = np.zeros(m), 0.01 * np.eye(m)
        self.last, self.jumps, self.effort = np.zeros(m), np.zeros(m), np.ones(1)

    @property
    def tuned(self) -> dict[str, Floats]:
        """What warm-up adapts."""
        names = "axes", "mean", "covariance", "last", "jumps", "effort"
        return {name: getattr(self, name) for name in names}

    def learn(self, roots: Floats, counts: Integers, age: int, allocates: bool) -> None:
        """Take note of components with these roots of their precisions.

        ``allocates`` tells whether the walks draw the allocations too.
        """
        factors = np.linalg.inv(roots) * np.sqrt(counts / counts.sum())[:, None, None]
        upper = np.linalg.qr(factors.reshape(-1, roots.shape[-1]), mode="r")
        entries = (upper.T * np.sign(upper.diagonal()))[self.lower]
        gap, rate = entries - self.mean, max(_LEAST_RATE, 3 / (age + 3))
        self.mean += rate * gap
        self.covariance += rate * (np.outer(gap, gap) - self.covariance)
        variances, vectors = np.linalg.eigh(self.covariance)
        self.axes[:, *self.lower] = (vectors * np.sqrt(np.abs(variances))).T

        self.jumps += rate * (np.square(entries - self.last) - self.jumps)
        self.last[...] = entries
        wanted = 2 * (1 - _WANTED_CORRELATIONS[allocates])
        is_slow = (self.jumps < wanted * self.covariance.diagonal()).any()
        self.effort[0] = np.clip(self.effort[0] * _GROWTH ** (2 * is_slow - 1), 1, _MOST_EFFORT)
