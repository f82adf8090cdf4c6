"""Hierarchical models under a plain `pm.sample`, beside NUTS on each one marginalised by hand.

A case gives our model, the count that NUTS is told, and a function that builds the model for NUTS.
That one orders its components by the last entry of its first variable.
"""

import ast
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from common import sample, timed

import pymc_sparsemix as smx

DATA = Path(__file__).parents[1] / "data"
RUN = {"draws": 1000, "tune": 1000, "chains": 2}


def _summed(scores):
    """Add the weights, and sum each unit's scores (N, K) over the components."""
    weights = pm.Dirichlet("y_weights", np.ones(scores.type.shape[-1]))
    pm.Potential("seen", pt.logsumexp(pt.log(weights) + scores, axis=1))


def _linear_normal(squares, slopes, grams, visits, roots, noise):
    """Integrate normal coefficients with these covariance roots out of each subject's regression.

    The residuals about each class's mean curve have the sums of ``squares`` (N, K), and products
    with the design ``slopes`` (N, K, r). The small factorisations are written out, for speed.
    """
    r = grams.shape[-1]
    pulls = [sum(roots[:, a, b] * slopes[..., a] for a in range(b, r)) for b in range(r)]
    pairs = (roots[:, :, None, :, None] * roots[:, None, :, None, :]).transpose(3, 4, 1, 2, 0)
    lower, log_size, gain = {}, 0, 0
    for a in range(r):
        for b in range(a + 1):
            entry = grams.reshape(-1, r * r) @ pairs[a, b].reshape((r * r, -1))
            entry += float(a == b) * noise**2 - sum(lower[a, c] * lower[b, c] for c in range(b))
            lower[a, b] = pt.sqrt(entry) if a == b else entry / lower[b, b]
        pulls[a] = (pulls[a] - sum(lower[a, c] * pulls[c] for c in range(a))) / lower[a, a]
        log_size, gain = log_size + pt.log(lower[a, a]), gain + pulls[a] ** 2
    return -log_size - (visits[:, None] - r) * pt.log(noise) - (squares - gain) / (2 * noise**2)


def _curves_by_hand(who, design, residuals, spans):
    """Sum out random coefficients with a covariance for each class, given residuals (visit, K)."""
    K, r, n = residuals.type.shape[1], design.shape[1], who.max() + 1
    grams = np.zeros((n, r, r))
    np.add.at(grams, who, design[:, :, None] * design[:, None, :])
    diagonal = pm.HalfNormal("widths", np.divide(spans, 5), shape=(K, r))
    roots = diagonal[:, :, None] * np.eye(r)
    below = np.tril_indices(r, -1)
    shears = pm.Normal("shears", 0, np.divide(spans, 5)[below[0]], shape=(K, len(below[0])))
    roots = roots[:, *below].set(shears)
    squares = pt.zeros((n, K))[who].inc(residuals**2)
    slopes = pt.zeros((n, K, r))[who].inc(residuals[:, :, None] * design[:, None, :])
    noise = pm.HalfNormal("noise", spans[0] / 4)
    scores = _linear_normal(squares, slopes, grams, np.bincount(who), roots, noise)
    _summed(pt.specify_shape(scores, (n, K)))


def _growth(centred):
    rng, weeks = np.random.default_rng(1), np.arange(5.0)
    starts = rng.normal(np.where(rng.random(200) < 0.35, 6, 0))
    seen = rng.normal(starts[:, None] + 0.3 * weeks)
    who, week = np.indices(seen.shape).reshape(2, -1)
    with pm.Model() as model:
        mix = smx.sparse_allocations("y", 200, K=6)
        level = pm.Normal("a", 3, 5, dims=mix.component_dim)[mix.allocations]
        slope = pm.Normal("b", dims=mix.component_dim)[mix.allocations]
        tau = pm.HalfNormal("tau", 3)
        start = pm.Normal("u", level, tau) if centred else level + tau * pm.Normal("u", shape=200)
        noise = pm.HalfNormal("noise", 2)
        pm.Normal("seen", start[who] + slope[who] * week, noise, observed=seen.ravel())

    def by_hand():
        a, b = pm.Normal("a", 3, 5, shape=2, initval=[0, 6]), pm.Normal("b", shape=2)
        tau, noise = pm.HalfNormal("tau", 3), pm.HalfNormal("noise", 2)
        gaps, total = seen[:, None] - a[:, None] - b[:, None] * weeks, noise**2 + 5 * tau**2
        squares = (gaps**2).sum(-1) - tau**2 * gaps.sum(-1) ** 2 / total
        _summed(-4 * pt.log(noise) - pt.log(total) / 2 - squares / (2 * noise**2))

    return model, 2, by_hand


def _treatment():
    rng = np.random.default_rng(1)
    kind, arm = rng.integers(2, size=200), rng.choice([-0.5, 0.5], 200)
    who, visit = np.indices((200, 3)).reshape(2, -1)
    lines = rng.normal(np.c_[10 + 2 * kind, kind - 1 + (2 - 4 * kind) * arm], [1, 0.3])
    design = np.c_[np.ones(600), visit]
    seen = rng.normal((lines[who] * design).sum(axis=1), 0.5)
    with pm.Model() as model:
        mix = smx.sparse_mixture("y", shape=(200, 2), K=6, prior=smx.MixturePrior([11, 0], [8, 6]))
        effect = pm.Normal("effect", 0, 2, dims=mix.component_dim)[mix.allocations[who]]
        mean = (mix.values[who] * design).sum(axis=1) + effect * arm[who] * visit
        pm.Normal("seen", mean, pm.HalfNormal("noise"), observed=seen)

    def by_hand():
        effect = pm.Normal("effect", 0, 2, shape=2, initval=[2, -2])
        means = pm.Normal("y_means", [11, 0], [8, 6], shape=(2, 2), initval=[[10, -1], [12, 0]])
        residuals = seen[:, None] - design @ means.T - effect * (arm[who] * visit)[:, None]
        _curves_by_hand(who, design, residuals, [8, 6])

    return model, 2, by_hand


def _cognition(path):
    """The Paquid cohort, as the R package lcmm has it, with a ``score`` from 0 to 100."""
    visits = pd.read_csv(path)
    who, school = pd.factorize(visits["ID"])[0], visits["CEP"].to_numpy()
    design = np.vander((visits["age"].to_numpy() - 65) / 10, 3, increasing=True)
    center, spans, seen = [65, 0, -4], [80, 100, 40], visits["score"].to_numpy()
    with pm.Model() as model:
        prior = smx.MixturePrior(center, spans)
        curves = smx.sparse_mixture("y", shape=(who.max() + 1, 3), K=8, prior=prior).values
        mean = (curves[who] * design).sum(axis=1) + pm.Normal("school", 0, 20) * school
        pm.Normal("seen", mean, pm.HalfNormal("noise", 20), observed=seen)

    def by_hand():
        start = [[64, 3, -4], [62, 19, -16]]
        means = pm.Normal("y_means", center, spans, shape=(2, 3), initval=start)
        residuals = (seen - pm.Normal("school", 0, 20) * school)[:, None] - design @ means.T
        _curves_by_hand(who, design, residuals, spans)

    return model, 2, by_hand


def _wheeze():
    visits = pd.read_csv(DATA / "ohio.csv")
    who, age, seen = visits[["id", "age", "resp"]].to_numpy().T
    with pm.Model() as model:
        mix = smx.sparse_allocations("y", 537, K=6)
        a, b = (
            pm.Normal("a", 0, 2.5, dims=mix.component_dim),
            pm.Normal("b", dims=mix.component_dim),
        )
        z = mix.allocations[who]
        pm.Bernoulli("seen", logit_p=a[z] + b[z] * age, observed=seen)

    def by_hand():
        a, b = pm.Normal("a", 0, 2.5, shape=2, initval=[-3, 0.5]), pm.Normal("b", shape=2)
        each = pm.logp(pm.Bernoulli.dist(logit_p=a + b * age[:, None]), seen[:, None])
        _summed(each.reshape((537, 4, 2)).sum(axis=1))

    return model, 2, by_hand


def _read_counts(n=3000):
    rng, rare = np.random.default_rng(1), 0.002
    clones = np.array([[0.4, 0.35, 0.45], [0.2, rare, rare], [rare, 0.25, 0.1], [rare, rare, 0.25]])
    shares, depth = clones[rng.choice(4, n, p=[0.5, 0.25, 0.15, 0.1])], rng.poisson(70, (n, 3))
    seen = rng.binomial(depth, rng.beta(200 * shares, 200 - 200 * shares))
    with pm.Model(coords={"sample": range(3)}) as model:
        mix = smx.sparse_allocations("y", n, K=10)
        p = pm.Beta("p", 1, 1, dims=(mix.component_dim, "sample"))[mix.allocations]
        pm.BetaBinomial("seen", n=depth, alpha=200 * p, beta=200 - 200 * p, observed=seen)

    def by_hand():
        p = pm.Beta("p", 1, 1, shape=(4, 3), initval=clones)
        law = pm.BetaBinomial.dist(n=depth[:, None], alpha=200 * p, beta=200 - 200 * p)
        _summed(pt.specify_shape(pm.logp(law, seen[:, None]).sum(axis=-1), (n, 4)))

    return model, 4, by_hand


def _survival():
    """Laboratory values and a censored lifetime. Its count is not known, so NUTS sits this out."""
    patients = pd.read_csv(DATA / "pbc.csv").dropna(subset=["bili", "albumin", "protime"])
    values = np.log(patients[["bili", "albumin", "protime"]])
    years, died = patients["time"].to_numpy() / 365.25, (patients["status"] == 2).to_numpy()
    with pm.Model() as model:
        mix = smx.sparse_mixture("y", values, K=8)
        scale = pm.LogNormal("scale", 2, 1, dims=mix.component_dim)[mix.allocations]
        lifetime = pm.Weibull.dist(pm.LogNormal("shape", 0, 0.5), scale)
        pm.Censored("years", lifetime, None, np.where(died, np.inf, years), observed=years)
    return model, None, None


CASES = {
    "growth, centred": lambda: _growth(centred=True),
    "growth, not centred": lambda: _growth(centred=False),
    "treatment by class": _treatment,
    "wheeze": _wheeze,
    "read counts": _read_counts,
    "survival": _survival,
}


def _least_ess(posterior, names):
    return min(float(az.ess(posterior[[name]])[name].min()) for name in names)


def _peer(by_hand, sampler):
    with pm.Model() as model:
        by_hand()
    options = {"nuts_sampler": sampler} | ({"init": "adapt_diag"} if sampler == "pymc" else {})
    sample(model, 5, 5, **options)  # Compile.
    idata, seconds = sample(model, **RUN, **options)
    posterior, names = idata.posterior.to_dataset(), [rv.name for rv in model.free_RVs]
    first = posterior[names[0]].values
    order = first.reshape(*first.shape[:3], -1)[..., -1].argsort(axis=-1)
    for values in (posterior[name].values for name in names if posterior[name].ndim > 2):
        places = order.reshape(order.shape + (1,) * (values.ndim - 3))
        values[...] = np.take_along_axis(values, places, axis=2)
    return _least_ess(posterior, names) / seconds


def _ours(model):
    compiling = timed(sample, model, 5, 0)[1]
    idata, seconds = sample(model, **RUN)
    clusters = smx.identify(idata, progressbar=False)
    posterior = clusters.idata.posterior.to_dataset()
    hyperparameters = "y_shrinkage", "y_center", "y_pooling", "y_scale"
    names = [rv.name for rv in model.free_RVs if rv.name not in ("y", "u", *hyperparameters)]
    ess = _least_ess(posterior, [name for name in names if name in posterior])
    return clusters, {
        "ESS": ess,
        "ESS/s": ess / seconds,
        "sampling s": seconds,
        "compiling s": compiling,
    }


def compare(name, model, count, by_hand, samplers=("pymc", "nutpie")):
    clusters, line = _ours(model)
    divergences = clusters.diagnostics["divergences"]
    line = {"case": name, "clusters": clusters.n_clusters, "of": count, "div.": divergences} | line
    for sampler in samplers if by_hand else ():
        line[f"over {sampler}"] = line["ESS/s"] / _peer(by_hand, sampler)
    return line


def hierarchical(paths):
    """The least ESS of any relabelled or shared parameter. --data may name paquid.csv."""
    for name, case in CASES.items():
        yield compare(name, *case())
    for path in paths:
        if Path(path).stem == "paquid":
            yield compare("cognition", *_cognition(path))


def _wait_for(name, path):
    """Time a case from its declaration to its report, and the longest pause between two steps."""
    start, last, pauses = time.perf_counter(), {}, []

    def note_time(trace, draw):
        now = time.perf_counter()
        pauses.append(now - last.get(draw.chain, now))
        last[draw.chain] = now

    model = (_cognition(path) if path else CASES[name]())[0]
    idata = sample(model, **RUN, cores=2, callback=note_time)[0]
    n_clusters = smx.identify(idata, progressbar=False).n_clusters
    seconds = time.perf_counter() - start
    return {"case": name, "clusters": n_clusters, "seconds": seconds, "longest step": max(pauses)}


def waiting(paths):
    """The whole job on two cores, in a new process whose PyTensor has never seen the model."""
    cases = [(name, None) for name in CASES]
    cases += [("cognition", path) for path in paths if Path(path).stem == "paquid"]
    for name, path in cases:
        code = f"import hierarchical; print(hierarchical._wait_for({name!r}, {path!r}))"
        with tempfile.TemporaryDirectory() as folder:
            environment = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={folder}"}
            options = {"env": environment, "cwd": Path(__file__).parent, "text": True}
            yield ast.literal_eval(subprocess.check_output([sys.executable, "-c", code], **options))


def many_units():
    """Seconds for 200 draws after 200 of warm-up, on read counts."""
    for n in (1000, 10_000):
        idata, seconds = sample(_read_counts(n)[0], 200, 200)
        yield {"N": n, "seconds": seconds, "clusters": smx.identify(idata).n_clusters}
