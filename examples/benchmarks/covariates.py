"""Weights that depend on covariates and groups."""

import time
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.special import softmax

import pymc_sparsemix as smx

CENTERS = 4.0 * np.array([[0, 0, 0, 0], [1, 0, 0, 0], [0, 1, 0, 0], [1, 1, 0, 0]])
SEEDS = range(10)


def fit(data, **options):
    return smx.fit(data, **{"random_seed": 1, "progressbar": False} | options)


def draw_rows(logits, rng, kind="gaussian"):
    """Four clusters in four measurements, or in ten yes/no items."""
    classes = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
    if kind == "gaussian":
        return CENTERS[classes] + rng.normal(size=(len(classes), 4)), classes
    likely = np.array([[0] * 10, [1] * 5 + [0] * 5, [0] * 5 + [1] * 5, [1] * 10])
    return rng.random((len(classes), 10)) < 0.15 + 0.7 * likely[classes], classes


def true_order(clusters, classes):
    """Give the cluster that stands for each true class."""
    return linear_sum_assignment(-clusters.membership.groupby(classes).sum().to_numpy())[1]


def least_ess(clusters):
    """Of the log odds against the heaviest cluster."""
    draws = clusters.idata.posterior["y_coefficients"].to_numpy()
    log_odds = (draws[:, :, 1:] - draws[:, :, :1]).reshape(*draws.shape[:2], -1)
    return min(float(az.ess(log_odds[..., j])) for j in range(log_odds.shape[-1]))


def recovery():
    """Four clusters in 1,000 rows at K = 15, ten data sets each, from one group and from K."""
    for kind, effect in [
        (k, e) for k in ("gaussian", "items") for e in ("real", "none", "perfect")
    ]:
        right, covered, sizes = {1: 0, 15: 0}, [], []
        for seed in SEEDS:
            rng = np.random.default_rng(seed)
            x, slopes = rng.normal(size=(1000, 3)), rng.normal(0, 0.7, (3, 4))
            if effect == "perfect":
                slopes = 1e6 * np.array([[1, -1, 1, -1], [1, 1, -1, -1], [0, 0, 0, 0]])
            slopes *= effect != "none"
            rows, classes = draw_rows(x @ slopes, rng, kind)
            for init in right:
                clusters = fit(rows, covariates=x, init=init, chains=1, random_seed=seed)
                right[init] += clusters.n_clusters == 4
            if clusters.n_clusters == 4 and effect != "perfect":
                first, *others = true_order(clusters, classes)
                table = clusters.coefficients(first).drop("intercept", level=1).loc[others]
                truth = (slopes[:, 1:] - slopes[:, :1]).T.ravel()
                covered += list((table["lower"] < truth) & (truth < table["upper"]))
            sizes.append(least_ess(clusters))
        yield {
            "columns": kind,
            "effects": effect,
            "right from 1": right[1],
            "right from K": right[15],
            "coverage": np.mean(covered) if covered else np.nan,
            "median ESS of one chain": np.median(sizes),
        }


def cost_of_covariates():
    """Seconds of `fit` with five covariates or 100 groups, over those on the same rows without."""
    for n in (1000, 100_000):
        rng = np.random.default_rng(0)
        x, sites = rng.normal(size=(n, 5)), rng.integers(100, size=n)
        cases = {
            "covariates": (x, x @ rng.normal(0, 0.5, (5, 4))),
            "groups": (sites, rng.normal(0, 0.8, (100, 4))[sites]),
        }
        for name, (values, logits) in cases.items():
            rows, seconds = draw_rows(logits, rng)[0], []
            for options in ({}, {name: values}):
                fit(rows[:50], draws=5, tune=5, **dict.fromkeys(options, values[:50]))
                start = time.perf_counter()
                clusters = fit(rows, **options)
                seconds.append(time.perf_counter() - start)
            yield {
                "rows": n,
                "with": name,
                "clusters": clusters.n_clusters,
                "seconds": seconds[1],
                "ratio": seconds[1] / seconds[0],
                "ESS": least_ess(clusters),
            }


def pooling():
    """80 groups of 8 rows: the root mean square error of their shares, in five data sets."""
    for spread in (0.3, 1.0, 2.0):
        errors = []
        for seed in SEEDS[:5]:
            rng, sites = np.random.default_rng(seed), np.repeat(np.arange(80), 8)
            logits = rng.normal(0, spread, (80, 4))
            rows, classes = draw_rows(logits[sites], rng)
            clusters = fit(rows, groups=sites)
            pooled = clusters.shares()[true_order(clusters, classes)]
            own = pd.crosstab(sites, classes, normalize="index")
            errors.append(
                [np.square(np.array(e) - softmax(logits, 1)).mean() for e in (pooled, own)]
            )
        pooled, own = np.sqrt(np.mean(errors, axis=0))
        yield {"spread": spread, "pooled": pooled, "own proportions": own}


# The number of items, the covariate, and the number of classes in poLCA's own examples.
POLCA = {"cheating": (4, "GPA", 2), "election": (12, "PARTY", 3)}


def polca(paths):
    """The classic latent class regressions; needs cheating.csv and election.csv from poLCA."""
    for path in map(Path, paths):
        if path.stem in POLCA:
            n_items, covariate, count = POLCA[path.stem]
            frame = pd.read_csv(path)
            frame = frame[[*frame.columns[:n_items], covariate]].dropna()
            for imposed in (None, count):
                clusters = fit(frame, kinds="categorical", covariates=covariate, n_clusters=imposed)
                table = clusters.coefficients()
                yield {
                    "table": path.stem,
                    "imposed": imposed or "",
                    "shares": clusters.summary()["weight", "mean"].round(2).tolist(),
                    "coefficients": table["mean"].round(2).tolist(),
                    "sd": table["sd"].round(2).tolist(),
                    "ESS": least_ess(clusters) if len(table) else np.nan,
                }
