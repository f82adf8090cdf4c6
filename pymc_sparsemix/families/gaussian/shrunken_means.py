"""Move the means together with λ, where a feature does not separate the clusters.

Under a tiny λ, the means and λ hold each other in place. Here the standardised means
(μ_k - b0) / √λ stand still, so that λ answers to the rows directly (Yu and Meng 2011).
"""

import math

import numpy as np

from pymc_sparsemix.families.gaussian.state import Components, Hyperparameters, Prior, Statistics
from pymc_sparsemix.numerics.jit import kernel
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.numerics.variates import log_uniform


@kernel
def stretch_shrinkage_and_means(
    random: Random, components: Components, stats: Statistics, hyper: Hyperparameters, prior: Prior
) -> None:
    """Multiply √λ_j and every μ_kj - b0_j by one factor f, which may be negative.

    The rows and exp(-ν2 λ_j) make a normal in f, which is the proposal. What is left of the prior
    is |f|^(2 ν1 - 1), so under the default ν1 = ½ every proposal is accepted.
    """
    means, roots, center, counts = components.means, components.roots, hyper.center, stats.counts
    K, r = means.shape
    errors = np.zeros((K, r))  # each centroid less its mean, times the root of Q_k
    for k in range(K):
        for j in range(r if counts[k] else 0):
            for m in range(j + 1):
                errors[k, m] += roots[k, j, m] * (stats.centroids[k, j] - means[k, j])
    for j in range(r):
        precision, pull = 2 * prior.nu2[j] * hyper.shrinkage[j], 0.0
        for k in range(K):
            for m in range(j + 1 if counts[k] else 0):
                part = roots[k, j, m] * (means[k, j] - center[j])
                precision += stats.masses[k] * part**2
                pull += stats.masses[k] * part * (errors[k, m] + part)
        factor = pull / precision + random.rng.standard_normal() / math.sqrt(precision)
        if log_uniform(random.rng) < (2 * prior.nu1 - 1) * math.log(abs(factor)):
            hyper.shrinkage[j] *= factor**2
            for k in range(K):
                change = (factor - 1) * (means[k, j] - center[j])
                means[k, j] += change
                for m in range(j + 1):
                    errors[k, m] -= roots[k, j, m] * change
