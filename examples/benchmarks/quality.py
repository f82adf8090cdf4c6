"""How well clusters match known classes, by the adjusted Rand index."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import MODELS, run_r, timed
from sklearn.metrics import adjusted_rand_score as rand
from sklearn.mixture import BayesianGaussianMixture

import pymc_sparsemix as smx

SEEDS = range(5)


def _data_sets(paths):
    """Read the files given, or else the labelled data of the package. Peers need complete rows."""
    if paths:
        frames = {Path(path).stem: pd.read_csv(path) for path in paths}
    else:
        loaded = {
            name: getattr(smx.datasets, f"load_{name}")() for name in ("crabs", "iris", "penguins")
        }
        frames = {name: rows.assign(label=classes) for name, (rows, classes) in loaded.items()}
    for name, frame in frames.items():
        complete = frame.dropna()
        yield name, complete, complete.pop("label")


def _fit(rows, seed, **options):
    clusters = smx.fit(rows, random_seed=seed, progressbar=False, **({"cores": 1} | options))
    return clusters.n_clusters, clusters.labels.to_numpy(), bool(clusters.warnings)


def _with_mean(lines, columns):
    table = pd.DataFrame(lines)
    return pd.concat([table, pd.DataFrame([{"data": "mean", **table[columns].mean()}])]).fillna("")


def panel(paths):
    """`fit` at its defaults and from either extreme start, five seeds each, beside its peers."""
    lines = []
    for name, rows, classes in _data_sets(paths):
        runs = [timed(_fit, rows, seed, cores=None) for seed in SEEDS]
        with ProcessPoolExecutor() as pool:
            starts = [pool.map(partial(_fit, rows, init=init), SEEDS) for init in (1, 15)]
            pairs = list(zip(*starts, strict=True))
        apart = [(a, b) for a, b in pairs if a[0] != b[0] or rand(a[1], b[1]) < 0.9]
        peers = [BayesianGaussianMixture(n_components=15, random_state=seed) for seed in SEEDS]
        lines.append(
            {
                "data": name,
                "classes": classes.nunique(),
                "found": " ".join(str(run[0]) for run, _ in runs),
                "ours": np.mean([rand(classes, run[1]) for run, _ in runs]),
                "mclust": rand(classes, run_r("mclust", rows)),
                "scikit-learn": np.mean([rand(classes, peer.fit_predict(rows)) for peer in peers]),
                "starts agree": f"{len(pairs) - len(apart)} of {len(pairs)}",
                "apart, unwarned": sum(not (a[2] or b[2]) for a, b in apart),
                "warned": sum(run[2] for run, _ in runs),
                "most seconds": max(seconds for _, seconds in runs),
            }
        )
    return _with_mean(lines, ["ours", "mclust", "scikit-learn"])


def priors(paths):
    """Other priors, each with its default e0; two seeds."""
    models = {"adaptive, Sta": {"mean_prior": "standard"}} | {
        name: o for name, o in MODELS.items() if o
    }
    lines = []
    with ProcessPoolExecutor() as pool:
        for name, rows, classes in _data_sets(paths):
            runs = {key: pool.map(partial(_fit, rows, **o), range(2)) for key, o in models.items()}
            scores = {key: np.mean([rand(classes, run[1]) for run in runs[key]]) for key in models}
            lines.append({"data": name} | scores)
    return _with_mean(lines, list(models))


def _count_in_noise(n_noise, seed):
    return _fit(smx.datasets.simulate(1000, None, seed, n_noise=n_noise)[0], seed)[0]


def noise():
    """Clusters found in the simulation at N = 1,000 as noise features are added; four data sets."""
    with ProcessPoolExecutor() as pool:
        for n_noise in (10, 20, 25, 30, 40):
            counts = pool.map(partial(_count_in_noise, n_noise), range(4))
            yield {"added features": n_noise, "found": " ".join(map(str, counts))}
