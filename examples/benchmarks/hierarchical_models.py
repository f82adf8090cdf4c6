"""Hierarchical models, each as we take it, and with its allocations summed out by hand for NUTS.

A case is a function that gives a `Case`. Those with a ``path`` need a file that is not shipped.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_sparsemix as smx

DATA = Path(__file__).parents[1] / "data"


class Case(NamedTuple):
    """One model, in both forms."""

    declare: Callable  # our model, in the present context, given options for its mixture
    K: int  # where the count is learned
    count: int | None = None  # what NUTS is told
    by_hand: Callable | None = None  # its model, whose first variable tells the classes apart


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


def _dim(name, length):
    pm.modelcontext(None).add_coord(name, range(length))
    return name


def _rows_by_hand(n, center, spans, start):
    """Declare rows that NUTS samples, and score them (N, K) under normal classes."""
    (K, r), below = np.shape(start), np.tril_indices(len(center), -1)
    means = pm.Normal("y_means", center, spans, shape=(K, r), initval=np.array(start, float))
    widths = pm.HalfNormal("widths", np.divide(spans, 5), shape=(K, r))
    slopes = pm.Normal("slopes", 0, np.divide.outer(spans, spans)[below], shape=(K, len(below[0])))
    whiteners = pt.as_tensor(np.tile(np.eye(r), (K, 1, 1)))[:, *below].set(slopes)
    rows = pm.Flat("u", shape=(n, r), initval=np.tile(center, (n, 1)))
    white = (rows - means[:, None]) @ whiteners.mT / widths[:, None]
    scores = -(white**2).sum(axis=-1).T / 2 - pt.log(widths).sum(axis=-1)
    return rows, pt.specify_shape(scores, (n, K))


def _noisy_rows(rough, errors, centers, visits=None, design=None):
    """Latent rows behind estimates with known errors, or behind visits with unknown noise."""
    (count, r), span = centers.shape, np.ptp(rough, axis=0)

    def declare(**options):
        prior = smx.MixturePrior.from_data(rough)
        rows = smx.sparse_mixture("y", shape=rough.shape, prior=prior, **options).values
        if visits is None:
            pm.Normal("seen", rows, errors, observed=rough)
        else:
            pm.Normal("seen", rows @ design.T, pm.HalfNormal("noise", 3), observed=visits)

    def by_hand():
        middle = np.median(rough, axis=0)
        means = pm.Normal("y_means", middle, span, shape=(count, r), initval=centers)
        widths = pm.HalfNormal("widths", span / 10, shape=(count, r))
        gaps = rough[:, None] - means
        if visits is None:
            spread = (errors**2)[:, :, None] * np.eye(r)
        else:  # Least squares estimates and their residuals are sufficient.
            noise, squares = pm.HalfNormal("noise", 3), np.sum((visits - rough @ design.T) ** 2)
            pm.Potential("residuals", -2 * len(rough) * pt.log(noise) - squares / (2 * noise**2))
            spread = noise**2 * np.linalg.inv(design.T @ design)[None]
        size = a = widths[:, 0] ** 2 + spread[:, 0, 0, None]
        distance = gaps[..., 0] ** 2
        if r == 2:
            correlation = pm.Uniform("correlation", -1, 1, shape=count)
            b = correlation * widths.prod(1) + spread[:, 0, 1, None]
            c = widths[:, 1] ** 2 + spread[:, 1, 1, None]
            size = a * c - b**2
            distance = c * distance - 2 * b * gaps[..., 0] * gaps[..., 1] + a * gaps[..., 1] ** 2
        _summed(pt.specify_shape(-(pt.log(size) + distance / size) / 2, (len(rough), count)))

    return Case(declare, 8, count, by_hand)


def effects_about(rng, centers, width, n, shares=None):
    centers = np.array(centers, float)
    return rng.normal(centers[rng.choice(len(centers), n, p=shares)], width), centers


def meta_analysis():
    rng = np.random.default_rng(1)
    rows, centers = effects_about(rng, [[0], [0.8]], 0.08, 200, [0.65, 0.35])
    errors = rng.uniform(0.1, 0.45, (200, 1))
    return _noisy_rows(rng.normal(rows, errors), errors, centers)


def noisy_points(n=600):
    rng = np.random.default_rng(1)
    rows, centers = effects_about(rng, [[0, 0], [3, 0], [0, 3]], 0.3, n)
    errors = rng.uniform(0.5, 1.6, (n, 1))
    return _noisy_rows(rng.normal(rows, errors), errors, centers)


def growth_curves():
    rng, design = np.random.default_rng(1), np.c_[np.ones(4), np.arange(4)]
    lines, centers = effects_about(rng, [[10, 0], [10, -1.5], [7, 1.2]], [0.6, 0.15], 400)
    visits = rng.normal(lines @ design.T, 1.2)
    return _noisy_rows(np.linalg.lstsq(design, visits.T)[0].T, None, centers, visits, design)


def random_starts(centred):
    rng, weeks = np.random.default_rng(1), np.arange(5.0)
    starts = rng.normal(np.where(rng.random(200) < 0.35, 6, 0))
    seen = rng.normal(starts[:, None] + 0.3 * weeks)
    who, week = np.indices(seen.shape).reshape(2, -1)

    def declare(**options):
        mix = smx.sparse_allocations("y", 200, **options)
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

    return Case(declare, 6, 2, by_hand)


def treatment():
    rng = np.random.default_rng(1)
    kind, arm = rng.integers(2, size=200), rng.choice([-0.5, 0.5], 200)
    who, visit = np.indices((200, 3)).reshape(2, -1)
    lines = rng.normal(np.c_[10 + 2 * kind, kind - 1 + (2 - 4 * kind) * arm], [1, 0.3])
    design = np.c_[np.ones(600), visit]
    seen = rng.normal((lines[who] * design).sum(axis=1), 0.5)

    def declare(**options):
        prior = smx.MixturePrior([11, 0], [8, 6])
        mix = smx.sparse_mixture("y", shape=(200, 2), prior=prior, **options)
        effect = pm.Normal("effect", 0, 2, dims=mix.component_dim)[mix.allocations[who]]
        mean = (mix.values[who] * design).sum(axis=1) + effect * arm[who] * visit
        pm.Normal("seen", mean, pm.HalfNormal("noise"), observed=seen)

    def by_hand():
        effect = pm.Normal("effect", 0, 2, shape=2, initval=[2, -2])
        means = pm.Normal("y_means", [11, 0], [8, 6], shape=(2, 2), initval=[[10, -1], [12, 0]])
        residuals = seen[:, None] - design @ means.T - effect * (arm[who] * visit)[:, None]
        _curves_by_hand(who, design, residuals, [8, 6])

    return Case(declare, 6, 2, by_hand)


def cognition(path):
    """The Paquid cohort, as the R package lcmm has it, with a ``score`` from 0 to 100."""
    visits = pd.read_csv(path)
    who, school = pd.factorize(visits["ID"])[0], visits["CEP"].to_numpy()
    design = np.vander((visits["age"].to_numpy() - 65) / 10, 3, increasing=True)
    center, spans, seen = [65, 0, -4], [80, 100, 40], visits["score"].to_numpy()

    def declare(**options):
        prior = smx.MixturePrior(center, spans)
        curves = smx.sparse_mixture("y", shape=(who.max() + 1, 3), prior=prior, **options).values
        mean = (curves[who] * design).sum(axis=1) + pm.Normal("school", 0, 20) * school
        pm.Normal("seen", mean, pm.HalfNormal("noise", 20), observed=seen)

    def by_hand():
        start = [[64, 3, -4], [62, 19, -16]]
        means = pm.Normal("y_means", center, spans, shape=(2, 3), initval=start)
        residuals = (seen - pm.Normal("school", 0, 20) * school)[:, None] - design @ means.T
        _curves_by_hand(who, design, residuals, spans)

    return Case(declare, 8, 2, by_hand)


def wheeze():
    who, age, seen = pd.read_csv(DATA / "ohio.csv")[["id", "age", "resp"]].to_numpy().T

    def declare(**options):
        mix = smx.sparse_allocations("y", 537, **options)
        a = pm.Normal("a", 0, 2.5, dims=mix.component_dim)
        b = pm.Normal("b", dims=mix.component_dim)
        z = mix.allocations[who]
        pm.Bernoulli("seen", logit_p=a[z] + b[z] * age, observed=seen)

    def by_hand():
        a, b = pm.Normal("a", 0, 2.5, shape=2, initval=[-3, 0.5]), pm.Normal("b", shape=2)
        each = pm.logp(pm.Bernoulli.dist(logit_p=a + b * age[:, None]), seen[:, None])
        _summed(each.reshape((537, 4, 2)).sum(axis=1))

    return Case(declare, 6, 2, by_hand)


def read_counts(n=3000):
    rng, rare = np.random.default_rng(1), 0.002
    clones = np.array([[0.4, 0.35, 0.45], [0.2, rare, rare], [rare, 0.25, 0.1], [rare, rare, 0.25]])
    shares, depth = clones[rng.choice(4, n, p=[0.5, 0.25, 0.15, 0.1])], rng.poisson(70, (n, 3))
    seen = rng.binomial(depth, rng.beta(200 * shares, 200 - 200 * shares))

    def declare(**options):
        mix = smx.sparse_allocations("y", n, **options)
        p = pm.Beta("p", 1, 1, dims=(mix.component_dim, _dim("sample", 3)))[mix.allocations]
        pm.BetaBinomial("seen", n=depth, alpha=200 * p, beta=200 - 200 * p, observed=seen)

    def by_hand():
        p = pm.Beta("p", 1, 1, shape=(4, 3), initval=clones)
        law = pm.BetaBinomial.dist(n=depth[:, None], alpha=200 * p, beta=200 - 200 * p)
        _summed(pt.specify_shape(pm.logp(law, seen[:, None]).sum(axis=-1), (n, 4)))

    return Case(declare, 10, 4, by_hand)


def survival():
    """Laboratory values and a censored lifetime. Its count is not known, so NUTS sits this out."""
    patients = pd.read_csv(DATA / "pbc.csv").dropna(subset=["bili", "albumin", "protime"])
    values = np.log(patients[["bili", "albumin", "protime"]])
    years, died = patients["time"].to_numpy() / 365.25, (patients["status"] == 2).to_numpy()

    def declare(**options):
        mix = smx.sparse_mixture("y", values, **options)
        scale = pm.LogNormal("scale", 2, 1, dims=mix.component_dim)[mix.allocations]
        lifetime = pm.Weibull.dist(pm.LogNormal("shape", 0, 0.5), scale)
        pm.Censored("years", lifetime, None, np.where(died, np.inf, years), observed=years)

    return Case(declare, 8)


def rasch(path):
    """Yes or no to 24 items on verbal aggression, from the R package lme4. It fills any K."""
    yes = pd.read_csv(path).to_numpy()
    n, n_items = yes.shape

    def abilities():
        return pm.HalfNormal("spread", 2) * pm.Normal("u", shape=n)

    def declare(**options):
        mix = smx.sparse_allocations("y", n, **options)
        hard = pm.Normal("hard", 0, 2, dims=(mix.component_dim, _dim("item", n_items)))
        pm.Bernoulli("seen", logit_p=abilities()[:, None] - hard[mix.allocations], observed=yes)

    def by_hand():
        hard = pm.Normal("hard", 0, 2, shape=(2, n_items))
        law = pm.Bernoulli.dist(logit_p=abilities()[:, None, None] - hard)
        _summed(pt.specify_shape(pm.logp(law, yes[:, None]).sum(axis=-1), (n, 2)))

    return Case(declare, 2, 2, by_hand)


def joint_model(as_potential=False):
    """Each patient's line through a marker, and a lifetime that depends on it and on the class."""
    visits = pd.read_csv(DATA / "pbcseq.csv").query("id <= 305")
    who, first = visits["id"].to_numpy() - 1, visits.groupby("id").first()
    ages = pd.read_csv(DATA / "pbc.csv")["age"].to_numpy()[: len(first)]
    years, died = first["futime"].to_numpy() / 365.25, first["status"].to_numpy() == 2
    center, spans, limits = [1, 0.2], [5, 1.5], np.where(died, np.inf, years)

    def log_scales(lines):
        """Observe the marker, and give what it and the age add to the lifetime's log scale."""
        marker = lines[who, 0] + lines[who, 1] * visits["day"].to_numpy() / 365.25
        pm.Normal("marker", marker, pm.HalfNormal("noise"), observed=np.log(visits["bili"]))
        return lines @ pm.Normal("link", 0, [1, 3], shape=2) + pm.Normal("age") * (ages - 50) / 10

    def log_lifetimes(logs):
        shape = pm.LogNormal("shape", 0, 0.5)
        log_hazard = shape * (np.log(years) - logs)
        return died * (pt.log(shape) + log_hazard - np.log(years)) - pt.exp(log_hazard)

    def declare(**options):
        prior = smx.MixturePrior(center, spans)
        mix = smx.sparse_mixture("y", shape=(len(first), 2), prior=prior, **options)
        base = pm.Normal("base", 2.5, 1.5, dims=mix.component_dim)
        logs = base[mix.allocations] + log_scales(mix.values)
        if as_potential:
            pm.Potential("years", log_lifetimes(logs))
        else:
            lifetime = pm.Weibull.dist(pm.LogNormal("shape", 0, 0.5), pt.exp(logs))
            pm.Censored("years", lifetime, None, limits, observed=years)

    def by_hand():
        lines, scores = _rows_by_hand(len(first), center, spans, [[0, 0.05], [1.2, 0.3]])
        base = pm.Normal("base", 2.5, 1.5, shape=2)
        _summed(scores + log_lifetimes(base[:, None] + log_scales(lines)).T)

    return Case(declare, 6, 2, by_hand)


def communities(n_taxa=20):
    """Overdispersed reads of some taxa, in samples of three types."""
    rng = np.random.default_rng(1)
    shares = rng.gamma(1.2, size=n_taxa) * rng.lognormal(0, 0.9, (3, n_taxa))
    types = 2.5 * n_taxa * shares / shares.sum(axis=1, keepdims=True)
    own = [rng.dirichlet(types[k]) for k in rng.choice(3, 200, p=[0.45, 0.35, 0.2])]
    depth = np.round(5000 * rng.lognormal(0, 0.7, 200)).astype(int)
    seen = rng.multinomial(depth, own)

    def declare(**options):
        mix = smx.sparse_allocations("y", 200, **options)
        a = pm.LogNormal("a", 0, 1.5, dims=(mix.component_dim, _dim("taxon", n_taxa)))
        pm.DirichletMultinomial("seen", depth, a[mix.allocations], observed=seen)

    def by_hand():
        a = pm.LogNormal("a", 0, 1.5, shape=types.shape, initval=types)
        law = pm.DirichletMultinomial.dist(depth[:, None], a)
        _summed(pt.specify_shape(pm.logp(law, seen[:, None]), (200, 3)))

    return Case(declare, 6, 3, by_hand)


def markov_chains():
    """Paths of 2 to 15 steps among four states, by three matrices."""
    rng = np.random.default_rng(0)
    truth = rng.dirichlet([0.6] * 4, (3, 4))
    kind, paths = rng.choice(3, 300, p=[4 / 9, 3 / 9, 2 / 9]), [rng.integers(4, size=300)]
    for _ in range(15):
        paths.append(rng.multinomial(1, truth[kind, paths[-1]]).argmax(axis=1))
    who, time = np.nonzero(np.arange(15) < rng.integers(2, 16, (300, 1)))
    before, after = np.array(paths)[time, who], np.array(paths)[time + 1, who]

    def declare(**options):
        mix = smx.sparse_allocations("y", 300, **options)
        dims = mix.component_dim, _dim("before", 4), _dim("after", 4)
        chances = pm.Dirichlet("chances", np.ones(4), dims=dims)
        pm.Categorical("seen", chances[mix.allocations[who], before], observed=after)

    def by_hand():
        chances = pm.Dirichlet("chances", np.ones(4), shape=truth.shape, initval=truth)
        _summed(pt.zeros((300, 3))[who].inc(pt.log(chances)[:, before, after].T))

    return Case(declare, 6, 3, by_hand)


def conjoint(path):
    """Choices among five cameras, with ten tastes a respondent, from the R package bayesm."""
    table = pd.read_csv(path).to_numpy().reshape(332, 16, 5, -1)
    offers, choices = table[..., 1:-1], table[..., -1].argmax(axis=-1)
    center, spans = np.r_[np.ones(7), 0.5, 0.5, -3], np.repeat([20, 6, 12], [4, 5, 1])

    def declare(**options):
        prior = smx.MixturePrior(center, spans)
        tastes = smx.sparse_mixture("y", shape=(332, 10), prior=prior, **options).values
        utilities = (tastes[:, None, None] * offers).sum(axis=-1)
        pm.Categorical("choices", logit_p=utilities, observed=choices)

    return Case(declare, 5)  # nutpie takes over ten minutes for it.


CASES = {
    "meta-analysis": meta_analysis,
    "noisy points": noisy_points,
    "growth curves": growth_curves,
    "random starts, centred": partial(random_starts, centred=True),
    "random starts, not centred": partial(random_starts, centred=False),
    "treatment by class": treatment,
    "wheeze": wheeze,
    "read counts": read_counts,
    "survival": survival,
    "joint model": joint_model,
    "communities": communities,
    "Markov chains": markov_chains,
}
_BY_FILE = {"paquid": cognition, "verbagg": rasch, "camera": conjoint}


def cases_with(paths):
    """Add the cases whose files are among the paths."""
    known = {_BY_FILE[Path(path).stem]: path for path in paths if Path(path).stem in _BY_FILE}
    return CASES | {case.__name__: partial(case, path) for case, path in known.items()}
