"""Mixtures of regressions, with components of the user's own."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from common import sample, timed
from hierarchical_models import effects_about

import pymc_sparsemix as smx

RUN = {"draws": 1000, "tune": 1000, "chains": 2}


def _lines(rng, mix, coefficients):
    x, (a, b) = rng.uniform(-3, 3, 400), effects_about(rng, coefficients, 0, 400)[0].T
    pm.Normal("seen", _line(mix, x), pm.HalfNormal("sigma"), observed=rng.normal(a + b * x, 0.5))


def _line(mix, x, units=slice(None)):
    a, b = (pm.Normal(name, 0, 3, dims=mix.component_dim) for name in "ab")
    return a[mix.allocations[units]] + b[mix.allocations[units]] * x


def _poisson_lines(rng, mix, coefficients):
    x, (a, b) = rng.uniform(-1, 1, 400), effects_about(rng, coefficients, 0, 400)[0].T
    pm.Poisson("seen", pt.exp(_line(mix, x)), observed=rng.poisson(np.exp(a + b * x)))


def _trajectories(rng, mix, coefficients):
    subject = np.repeat(np.arange(400), rng.integers(2, 7, 400))
    time, (a, b) = (
        rng.uniform(0, 3, len(subject)),
        effects_about(rng, coefficients, 0, 400)[0][subject].T,
    )
    pm.Normal(
        "seen", _line(mix, time, subject), pm.HalfNormal("sigma"), observed=rng.normal(a + b * time)
    )


OWN = {
    "crossing lines": (_lines, [[3, -1], [1, 1.5], [-1, 0.5]]),
    "one line": (_lines, [[1, 1]]),
    "parallel lines": (_lines, [[-2, 1], [0, 1], [2, 1]]),
    "Poisson regressions": (_poisson_lines, [[0.5, 1], [2.5, -1], [3, 0.5]]),
    "trajectories": (_trajectories, [[0, 0], [0, 1.5], [3, -1], [3, 0.5]]),
}


def own_components():
    """`sparse_allocations` at K = 10 under `pm.sample`: each chain's count, and the whole time."""
    for name, (declare, coefficients) in OWN.items():
        with pm.Model() as model:
            declare(np.random.default_rng(1), smx.sparse_allocations("y", 400, K=10), coefficients)
        sample(model, 5, 5)
        (idata, _), seconds = timed(sample, model, **RUN, cores=2)
        counts = [
            int(np.bincount(chain).argmax()) for chain in idata.posterior["y_n_clusters"].values
        ]
        yield {
            "case": name,
            "true": len(coefficients),
            "from K, from 1": counts,
            "seconds": seconds,
        }
