"""Draws from the prior of a tiny model, in NumPy alone, and their weights given its data."""

import numpy as np
from scipy import special, stats

from tests import reference

N, K, E0 = 4, 3, 0.6
PRIOR = reference.make_prior(1)
SIZE = 400_000


class Draws:
    """Every variable has a first axis of `SIZE` draws, and is kept under its name in the model."""

    def __init__(self):
        self.rng, self.variables = np.random.default_rng(0), {}
        self.log_weights = np.zeros(SIZE)

    def draw(self, name, law, length=1):
        """Draw a variable. A scalar has a length of 1, so that it broadcasts."""
        self.variables[name] = law.rvs((SIZE, length), random_state=self.rng)
        return self.variables[name]

    def observe(self, log_densities):
        """Weigh the draws. Invalid parameters, which give NaN, have no weight."""
        self.log_weights += np.fmax(np.reshape(log_densities, (SIZE, -1)).sum(axis=1), -np.inf)

    def require(self, condition):
        self.observe(np.where(condition, 0, -np.inf))

    def allocations(self, name="y"):
        weights = self.variables[f"{name}_weights"] = self.rng.dirichlet([E0] * K, SIZE)
        uniforms = self.rng.random((SIZE, N, 1))
        z = (uniforms > weights.cumsum(axis=1)[:, None, :-1]).sum(axis=-1)
        self.variables[f"{name}_allocations"] = z
        return z

    def gaussian_rows(self, z, equal=False):
        """Draw components of one feature under the default priors, and give the rows' law."""
        rng, scalar = self.rng, (SIZE, 1)
        shrinkage = rng.gamma(PRIOR.nu1, 1 / PRIOR.nu2, scalar)
        center = rng.normal(PRIOR.center, np.sqrt(PRIOR.M0[0]), scalar)
        means = self.draw("y_means", stats.norm(center, PRIOR.span * np.sqrt(shrinkage)), K)
        c0 = PRIOR.c0 if equal else 1 + rng.lognormal(*PRIOR.pooling, scalar)
        scale = rng.gamma(PRIOR.g0, c0 / (PRIOR.G0[0] * PRIOR.c0), scalar)
        precisions = self.draw("y_precisions", stats.gamma(c0, scale=1 / scale), 1 if equal else K)
        return stats.norm(pick(means, z), (precisions if equal else pick(precisions, z)) ** -0.5)

    @property
    def weights(self):
        return special.softmax(self.log_weights)


def pick(values, z):
    """Give each row its component's value, draw by draw."""
    return np.take_along_axis(values, z, axis=1)
