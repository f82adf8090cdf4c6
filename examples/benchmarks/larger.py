"""The mixture inside larger models: latent rows behind counts, and components of the user's own."""

import os
import subprocess
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from common import sample, timed
from hierarchical_models import effects_about

import pymc_sparsemix as smx

RUN = {"draws": 1000, "tune": 1000, "chains": 2}


def _least_ess(idata):
    return float(az.ess(idata, var_names=["y_means"])["y_means"].min())


def _ours(model, seed=1):
    idata, seconds = sample(model, **RUN, random_seed=seed)
    clusters = smx.identify(idata)
    return clusters.n_clusters, _least_ess(clusters.idata), seconds


def _counts(kind):
    rng = np.random.default_rng(1)
    effects = effects_about(rng, [[-1.0], [1.0]], 0.2, 300)[0][:, 0]
    with pm.Model() as model:
        rows = smx.sparse_mixture("y", shape=300, K=8, prior=smx.MixturePrior(0, 6)).values
        if kind == "Poisson":
            pm.Poisson("seen", 3 * pt.exp(rows), observed=rng.poisson(3 * np.exp(effects)))
        else:
            pm.Binomial(
                "seen", 12, logit_p=rows, observed=rng.binomial(12, 1 / (1 + np.exp(-effects)))
            )
    sample(model, 5, 70)
    return np.median([_ours(model, seed) for seed in range(3)], axis=0)


def random_effects(other):
    """Latent rows behind counts, beside the checkout given as --against; medians of 3 seeds."""
    for kind in ("Poisson", "binomial"):
        found, ess, seconds = _counts(kind)
        line = {"likelihood": kind, "clusters": found, "ESS": ess, "ESS/s": ess / seconds}
        if other:
            command = [sys.executable, "-c", f"import larger; print(*larger._counts({kind!r}))"]
            environment = os.environ | {"PYTHONPATH": str(Path(other).resolve())}
            output = subprocess.check_output(command, cwd=Path(__file__).parent, env=environment)
            found, their_ess, their_seconds = map(float, output.split())
            line |= {"their clusters": found, "ratio": ess / seconds / (their_ess / their_seconds)}
        yield line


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
