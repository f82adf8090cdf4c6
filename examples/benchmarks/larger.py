"""The mixture inside larger models: latent rows, outcomes and components of the user's own."""

import os
import subprocess
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from common import sample, timed

import pymc_sparsemix as smx

RUN = {"draws": 1000, "tune": 1000, "chains": 2}
DESIGN = np.c_[np.ones(4), np.arange(4)]


def _effects(rng, centers, width, n, shares=None):
    centers = np.array(centers, float)
    return rng.normal(centers[rng.choice(len(centers), n, p=shares)], width), centers


def _case(name, n=None, seed=1):
    """Give rough estimates of the rows, their errors or else the visits, and the true means."""
    rng = np.random.default_rng(seed)
    if name == "growth curves":
        lines, centers = _effects(rng, [[10, 0], [10, -1.5], [7, 1.2]], [0.6, 0.15], 400)
        visits = rng.normal(lines @ DESIGN.T, 1.2)
        return np.linalg.lstsq(DESIGN, visits.T)[0].T, visits, centers
    if name == "meta-analysis":
        (rows, centers), low, high = _effects(rng, [[0], [0.8]], 0.08, 200, [0.65, 0.35]), 0.1, 0.45
    else:
        (rows, centers), low, high = (
            _effects(rng, [[0, 0], [3, 0], [0, 3]], 0.3, n or 600),
            0.5,
            1.6,
        )
    errors = rng.uniform(low, high, (len(rows), 1))
    return rng.normal(rows, errors), errors, centers


def _latent(name, rough, more):
    with pm.Model() as model:
        prior = smx.MixturePrior.from_data(rough)
        rows = smx.sparse_mixture("y", shape=rough.shape, K=8, prior=prior).values
        if name == "growth curves":
            pm.Normal("seen", rows @ DESIGN.T, pm.HalfNormal("noise", 3), observed=more)
        else:
            pm.Normal("seen", rows, more, observed=rough)
    return model


def _by_hand(name, rough, more, centers):
    """Sum out the rows and allocations in closed form. It is told the count, and starts right."""
    (K, r), span = centers.shape, np.ptp(rough, axis=0)
    with pm.Model() as model:
        weights = pm.Dirichlet("weights", np.ones(K))
        means = pm.Normal("y_means", np.median(rough, axis=0), span, shape=(K, r), initval=centers)
        widths = pm.HalfNormal("widths", span / 10, shape=(K, r))
        gaps = rough[:, None] - means
        if name == "growth curves":  # Least squares estimates and their residuals are sufficient.
            noise, squares = pm.HalfNormal("noise", 3), np.sum((more - rough @ DESIGN.T) ** 2)
            pm.Potential("residuals", -2 * len(rough) * pt.log(noise) - squares / (2 * noise**2))
            errors = noise**2 * np.linalg.inv(DESIGN.T @ DESIGN)[None]
        else:
            errors = (more**2)[:, :, None] * np.eye(r)
        size = a = widths[:, 0] ** 2 + errors[:, 0, 0, None]
        distance = gaps[..., 0] ** 2
        if r == 2:
            b = pm.Uniform("correlation", -1, 1, shape=K) * widths.prod(1) + errors[:, 0, 1, None]
            c = widths[:, 1] ** 2 + errors[:, 1, 1, None]
            size, distance = (
                a * c - b**2,
                c * distance - 2 * b * gaps[..., 0] * gaps[..., 1] + a * gaps[..., 1] ** 2,
            )
        pm.Potential(
            "seen", pt.logsumexp(pt.log(weights) - (pt.log(size) + distance / size) / 2, 1)
        )
    return model


def _least_ess(idata):
    return float(az.ess(idata, var_names=["y_means"])["y_means"].min())


def _ours(model, seed=1):
    idata, seconds = sample(model, **RUN, random_seed=seed)
    clusters = smx.identify(idata)
    return (
        clusters.n_clusters,
        _least_ess(clusters.idata),
        seconds,
        int(np.sum(idata.sample_stats.get("diverging", 0))),
    )


def _peer(model, sampler):
    """Relabel each draw by a direction that tells the true means apart."""
    options = {"nuts_sampler": sampler} | ({"init": "adapt_diag"} if sampler == "pymc" else {})
    idata, seconds = sample(model, **RUN, **options)
    means = idata.posterior["y_means"].values
    order = (means @ np.array([1, -1])[: means.shape[-1]]).argsort(axis=-1)
    means[...] = np.take_along_axis(means, order[..., None], axis=2)
    return _least_ess(idata) / seconds


def latent():
    """Least effective draws of a mean, a second, beside NUTS on the model marginalised by hand."""
    for name in ("meta-analysis", "noisy points", "growth curves"):
        rough, more, centers = _case(name)
        model, by_hand = _latent(name, rough, more), _by_hand(name, rough, more, centers)
        sample(model, 5, 70)  # Compile.
        found, ess, seconds, divergences = _ours(model)
        nuts, nutpie = _peer(by_hand, "pymc"), _peer(by_hand, "nutpie")
        yield {
            "case": name,
            "clusters": f"{found} of {len(centers)}",
            "divergences": divergences,
            "ESS": ess,
            "ESS/s": ess / seconds,
            "over NUTS": ess / seconds / nuts,
            "over nutpie": ess / seconds / nutpie,
        }


def many_latent_rows():
    """Seconds for 500 draws after 500 of warm-up, on noisy points."""
    for n in (1000, 10_000):
        model = _latent("noisy points", *_case("noisy points", n)[:2])
        sample(model, 5, 70)
        idata, seconds = sample(model, 500, 500)
        yield {"N": n, "seconds": seconds, "clusters": smx.identify(idata).n_clusters}


def _counts(kind):
    rng = np.random.default_rng(1)
    effects = _effects(rng, [[-1.0], [1.0]], 0.2, 300)[0][:, 0]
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
        found, ess, seconds, _ = _counts(kind)
        line = {"likelihood": kind, "clusters": found, "ESS": ess, "ESS/s": ess / seconds}
        if other:
            command = [sys.executable, "-c", f"import larger; print(*larger._counts({kind!r}))"]
            environment = os.environ | {"PYTHONPATH": str(Path(other).resolve())}
            output = subprocess.check_output(command, cwd=Path(__file__).parent, env=environment)
            found, their_ess, their_seconds, _ = map(float, output.split())
            line |= {"their clusters": found, "ratio": ess / seconds / (their_ess / their_seconds)}
        yield line


def _lines(rng, mix, coefficients):
    x, (a, b) = rng.uniform(-3, 3, 400), _effects(rng, coefficients, 0, 400)[0].T
    pm.Normal("seen", _line(mix, x), pm.HalfNormal("sigma"), observed=rng.normal(a + b * x, 0.5))


def _line(mix, x, units=slice(None)):
    a, b = (pm.Normal(name, 0, 3, dims=mix.component_dim) for name in "ab")
    return a[mix.allocations[units]] + b[mix.allocations[units]] * x


def _poisson_lines(rng, mix, coefficients):
    x, (a, b) = rng.uniform(-1, 1, 400), _effects(rng, coefficients, 0, 400)[0].T
    pm.Poisson("seen", pt.exp(_line(mix, x)), observed=rng.poisson(np.exp(a + b * x)))


def _trajectories(rng, mix, coefficients):
    subject = np.repeat(np.arange(400), rng.integers(2, 7, 400))
    time, (a, b) = (
        rng.uniform(0, 3, len(subject)),
        _effects(rng, coefficients, 0, 400)[0][subject].T,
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
