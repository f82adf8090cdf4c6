"""The paper's model in plain SciPy, sharing no code with the package."""

import functools
import itertools

import numpy as np
import pytest
from scipy import special, stats

from pymc_sparsemix import MixturePrior


def make_prior(r, **overrides):
    """A proper prior with nothing symmetric or round about it."""
    center, span = np.array([1.0, -2.0, 0.5])[:r], np.array([1.5, 4.0, 0.7])[:r]
    shape = 0.7 * np.eye(r) + 0.3
    settings = {
        "c0": 3.3,
        "g0": 4.1,
        "G0": 6 * shape / np.outer(span, span),
        "nu1": 1.5,
        "nu2": 1.2,
        "M0": shape * np.outer(span, span) / 2,
        "a": 3.0,
        "pooling": (1.0, 0.6),
        "degrees": (5.0, 1.3),
    }
    return MixturePrior(center, span, **(settings | overrides))


OPTIONS = [
    {"mean_prior": mean_prior, "e0": e0, "covariance": covariance}
    for mean_prior in ("standard", "normal-gamma")
    for e0 in (0.4, "gamma")
    for covariance in ("full", "adaptive")
]

EQUAL = OPTIONS[-1] | {"covariance": "equal"}


def quick_or_slow(options, *more):
    """The plainest and the richest options are always tested, and the others as `thorough`."""
    marks = () if options in (OPTIONS[0], OPTIONS[-1]) else pytest.mark.thorough
    return pytest.param(options, *more, marks=marks, id="-".join([option_id(options), *more]))


def option_id(options):
    return "-".join(map(str, options.values()))


def wishart(shape, rate):
    return stats.wishart(df=2 * shape, scale=np.linalg.inv(2 * rate))


def draw_rows(rng, state):
    roots = np.linalg.cholesky(np.linalg.inv(state["precisions"]))[state["allocations"]]
    noise = rng.standard_normal((*roots.shape[:2], 1))
    if "nu" in state:
        noise /= np.sqrt(rng.chisquare(state["nu"], (len(noise), 1, 1)) / state["nu"])
    return state["means"][state["allocations"]] + (roots @ noise)[..., 0]


def draw_state(rng, prior, K, n, mean_prior, e0, covariance):
    r = len(prior.center)
    state = {"e0": rng.gamma(prior.a, 1 / (prior.a * K)) if e0 == "gamma" else e0}
    logs = stats.loggamma.rvs(state["e0"], size=K, random_state=rng)
    state["log_weights"] = logs - np.logaddexp.reduce(logs)
    state["shrinkage"], state["center"], state["c0"] = np.ones(r), prior.center, prior.c0
    if mean_prior == "normal-gamma":
        state["shrinkage"] = rng.gamma(prior.nu1, 1 / prior.nu2, r)
        state["center"] = rng.multivariate_normal(prior.center, prior.M0)
    state["means"] = rng.normal(state["center"], prior.span * np.sqrt(state["shrinkage"]), (K, r))
    if covariance == "adaptive":
        state["c0"] = (r + 1) / 2 + rng.lognormal(*prior.pooling)
    G0 = prior.G0 * prior.c0 / state["c0"]
    state["scale"] = np.reshape(wishart(prior.g0, G0).rvs(random_state=rng), (r, r))
    state["precisions"] = wishart(state["c0"], state["scale"]).rvs(K, rng).reshape(K, r, r)
    if covariance == "equal":
        state["precisions"][1:] = state["precisions"][0]
    state["allocations"] = rng.choice(K, n, p=np.exp(state["log_weights"]))
    state["rows"] = draw_rows(rng, state)
    return state


def component_densities(rows, means, precisions, law=stats.multivariate_normal):
    """Log density (N, K) of the cells of each row that are not NaN."""
    result = np.zeros((len(rows), len(means)))
    for k, (mean, covariance) in enumerate(zip(means, np.linalg.inv(precisions), strict=True)):
        for i, row in enumerate(rows):
            if (seen := ~np.isnan(row)).any():
                part = covariance[np.ix_(seen, seen)]
                result[i, k] = law(mean[seen], part).logpdf(row[seen])
    return result


def joint_logp(state, prior, mean_prior, e0, covariance):
    (K, r), alpha = state["means"].shape, state["e0"]
    logp = special.gammaln(K * alpha) - K * special.gammaln(alpha)
    logp += (alpha - 1) * state["log_weights"].sum()
    if e0 == "gamma":
        logp += stats.gamma.logpdf(alpha, prior.a, scale=1 / (prior.a * K))
    if mean_prior == "normal-gamma":
        logp += stats.gamma.logpdf(state["shrinkage"], prior.nu1, scale=1 / prior.nu2).sum()
        logp += stats.multivariate_normal.logpdf(state["center"], prior.center, prior.M0)
    spread = prior.span * np.sqrt(state["shrinkage"])
    logp += stats.norm.logpdf(state["means"], state["center"], spread).sum()
    if covariance == "adaptive":
        mu, sigma = prior.pooling
        logp += stats.lognorm.logpdf(state["c0"] - (r + 1) / 2, sigma, scale=np.exp(mu))
    logp += wishart(prior.g0, prior.G0 * prior.c0 / state["c0"]).logpdf(state["scale"])
    distinct = state["precisions"][: 1 if covariance == "equal" else K]
    logp += sum(wishart(state["c0"], state["scale"]).logpdf(q) for q in distinct)
    scores = state["log_weights"] + component_densities(
        state["rows"], state["means"], state["precisions"]
    )
    return logp + scores[np.arange(len(scores)), state["allocations"]].sum()


@functools.cache
def _triangle(r):
    lines, columns = np.tril_indices(r)
    return lines, columns, lines == columns


def _pack(matrix, unit):
    lines, columns, diagonal = _triangle(len(unit))
    packed = np.linalg.cholesky(matrix / np.outer(unit, unit))[..., lines, columns]
    packed[..., diagonal] = np.log(packed[..., diagonal])
    return packed


def _unpack(packed, unit):
    lines, columns, diagonal = _triangle(len(unit))
    root = np.zeros((*packed.shape[:-1], len(unit), len(unit)))
    root[..., lines, columns] = np.where(diagonal, np.exp(packed * diagonal), packed)
    return root @ root.mT * np.outer(unit, unit)


def to_point(state, prior, model):
    unit, r = prior.span / 10, len(prior.span)
    point = {
        "y_e0_log__": np.log(state["e0"]),
        "y_weights_logs__": state["log_weights"],
        "y_shrinkage_log__": np.log(state["shrinkage"]),
        "y_center_standardised__": (state["center"] - prior.center) / unit,
        "y_means_standardised__": (state["means"] - prior.center) / unit,
        "y_pooling_log__": np.log(state["c0"] - (r + 1) / 2),
        "y_scale_cholesky__": _pack(state["scale"], unit),
        "y_precisions_cholesky__": _pack(state["precisions"], 1 / unit),
        "y_allocations": state["allocations"],
        "y_imputed": state.get("imputed"),
        "y_rounding": state.get("rounding"),
        "y_nu_log__": np.log(state.get("nu", 1)),
        "y": state["rows"],
    }
    if "y_precisions" in model.named_vars and model["y_precisions"].ndim == 2:  # They are equal.
        point["y_precisions_cholesky__"] = point["y_precisions_cholesky__"][0]
    return {value.name: np.asarray(point[value.name]) for value in model.value_vars}


def from_point(point, prior, before):
    unit, r = prior.span / 10, len(prior.span)
    readers = {
        "y_e0_log__": ("e0", np.exp),
        "y_weights_logs__": ("log_weights", np.array),
        "y_shrinkage_log__": ("shrinkage", np.exp),
        "y_center_standardised__": ("center", lambda v: prior.center + unit * v),
        "y_means_standardised__": ("means", lambda v: prior.center + unit * v),
        "y_pooling_log__": ("c0", lambda v: (r + 1) / 2 + np.exp(v)),
        "y_scale_cholesky__": ("scale", lambda v: _unpack(v, unit)),
        "y_precisions_cholesky__": (
            "precisions",
            lambda v: _unpack(v, 1 / unit) + np.zeros((len(before["means"]), 1, 1)),
        ),
        "y_allocations": ("allocations", np.array),
        "y_imputed": ("imputed", np.array),
        "y_nu_log__": ("nu", np.exp),
        "y": ("rows", np.array),
    }
    return before | {readers[key][0]: readers[key][1](value) for key, value in point.items()}


def features(state):
    """Label-free functions of everything, with light tails."""
    S, means, precisions = state["allocations"], state["means"], state["precisions"]
    counts, residuals = np.bincount(S, minlength=len(means)), state["rows"] - means[S]
    standard = (means - state["center"]) ** 2 / state["shrinkage"]
    volumes, scale = np.linalg.slogdet(precisions)[1], state["scale"]
    return np.array(
        [
            np.log(state["e0"]),
            np.log(state["c0"]),
            np.count_nonzero(counts),
            counts.max(),
            S[0] == S[1],
            np.exp(state["log_weights"]).max(),
            state["log_weights"][S].mean(),
            *np.log(state["shrinkage"]),
            *state["center"],
            state["center"].prod(),
            *means[S[0]],
            *standard.mean(axis=0),
            *standard[S[0]],
            volumes.mean(),
            volumes[S[0]],
            np.linalg.slogdet(scale)[1],
            scale[0, -1] / np.sqrt(scale[0, 0] * scale[-1, -1]),
            np.einsum("ij,kji->", scale, precisions) / state["c0"],
            np.einsum("ni,nij,nj->", residuals, precisions[S], residuals),
        ]
    )


def set_partitions(n):
    """All partitions of n rows, as labels in order of first appearance."""
    partitions = [(0,)]
    for _ in range(n - 1):
        partitions = [(*p, label) for p in partitions for label in range(max(p) + 2)]
    return np.array(partitions)


def partition_features(labels):
    """For each partition: which pairs are together, and how many clusters there are."""
    labels = np.asarray(labels)
    first, second = np.triu_indices(labels.shape[1], 1)
    sizes = 1 + np.count_nonzero(np.diff(np.sort(labels, axis=1), axis=1), axis=1)
    return np.column_stack([labels[:, first] == labels[:, second], sizes[:, None] == [1, 2, 3, 4]])


def enumerate_posterior(y, prior, K, mean_prior, e0, covariance, *, noise=0.0, x=None, factor=None):
    """Expected `partition_features` of one feature's rows, by enumeration.

    Means are integrated exactly, precisions on a grid of quantiles, and hyperparameters by
    quasi-Monte Carlo. ``noise`` is a measurement variance, ``x`` a covariate with a standard
    normal coefficient, ``e0`` may be a SciPy distribution, and ``factor`` gives a partition a
    further log weight.
    """
    u, n = stats.qmc.Sobol(6, seed=0).random(2048).T[..., None], len(y)
    if e0 == "gamma":
        e0 = stats.gamma(prior.a, scale=1 / (prior.a * K))
    alpha = np.full(u.shape[1], e0) if np.isscalar(e0) else e0.ppf(u[0, :, 0])
    center, B0, c0 = prior.center[0], prior.span[0] ** 2, np.array([[prior.c0]])
    if mean_prior == "normal-gamma":
        B0 = B0 * stats.gamma.ppf(u[1], prior.nu1) / prior.nu2
        center = stats.norm.ppf(u[2], center, np.sqrt(prior.M0[0, 0]))
    if covariance == "adaptive":
        c0 = 1 + np.exp(stats.norm.ppf(u[3], *prior.pooling))
    scale = stats.gamma.ppf(u[4], prior.g0) * c0 / (prior.G0[0, 0] * prior.c0)
    nodes, masses = special.roots_legendre(24)
    variance = scale / stats.gamma.ppf((nodes + 1) / 2, c0) + noise
    residuals = y - center - stats.norm.ppf(u[5]) * (np.zeros(n) if x is None else x)

    weight_of = {}
    for m in range(1, n + 1):
        for rows in itertools.combinations(range(n), m):
            mean = residuals[:, rows].mean(axis=1, keepdims=True)
            scatter, total = m * residuals[:, rows].var(axis=1, keepdims=True), variance + m * B0
            density = np.exp(-(scatter / variance + m * mean**2 / total) / 2)
            density /= np.sqrt(variance ** (m - 1) * total)
            weight_of[rows] = density @ masses / 2 * special.poch(alpha, m)

    partitions, weights = set_partitions(n), []
    for labels in partitions:
        blocks = [weight_of[tuple(np.flatnonzero(labels == k))] for k in range(labels.max() + 1)]
        weight = np.mean(np.prod(blocks, axis=0) / special.poch(K * alpha, n))
        weights.append(
            special.perm(K, len(blocks)) * weight * np.exp(factor(labels) if factor else 0)
        )
    return np.array(weights) @ partition_features(partitions) / sum(weights)


def enumerate_partitions(n, K, e0, log_evidence):
    """Expected `partition_features`, given the log density of the data for each partition."""
    partitions, logs = set_partitions(n), []
    for labels in partitions:
        sizes = np.bincount(labels)
        with np.errstate(divide="ignore"):
            prior = np.log(special.perm(K, len(sizes)) * special.poch(e0, sizes).prod())
        logs.append(prior + log_evidence(labels))
    return special.softmax(logs) @ partition_features(partitions)
