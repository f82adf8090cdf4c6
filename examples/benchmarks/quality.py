"""How well clusters match known classes, by the adjusted Rand index."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from common import MODELS, run_r, sample
from sklearn.metrics import adjusted_rand_score as rand
from sklearn.mixture import BayesianGaussianMixture

import pymc_sparsemix as smx

SEEDS = range(5)


def data_sets(paths):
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
    clusters = smx.fit(rows, random_seed=seed, progressbar=False, cores=1, **options)
    return clusters.n_clusters, clusters.labels.to_numpy(), bool(clusters.warnings)


def _three_ways(rows, seed):
    """Give the count and the labels of `fit`, of its components, and of those merged."""
    clusters = smx.fit(rows, random_seed=seed, progressbar=False, cores=1)
    results = clusters, smx.identify(clusters.trace, coarsen=False), clusters.merged()
    return [(each.n_clusters, each.labels.to_numpy()) for each in results]


def _ours(name, rows, classes):
    runs = zip(*(_three_ways(rows, seed) for seed in SEEDS), strict=True)
    runs = dict(zip(("fit", "components", "merged"), runs, strict=True))
    line = {"data": name, "size": "{} × {}".format(*rows.shape), "classes": classes.nunique()}
    for way, own in runs.items():
        line[f"count: {way}"] = " ".join(str(count) for count, _ in own)
        line[way] = np.mean([rand(classes, labels) for _, labels in own])
    pairs = combinations([labels for _, labels in runs["fit"]], 2)
    return line | {"between seeds": np.mean([rand(*pair) for pair in pairs])}


def _with_mean(lines, columns):
    table = pd.DataFrame(lines)
    return pd.concat([table, pd.DataFrame([{"data": "mean", **table[columns].mean()}])]).fillna("")


def _beside_peers(name, rows, classes):
    mclust, combined = run_r("mclust", rows).reshape(2, -1)
    peer = BayesianGaussianMixture(n_components=15, random_state=0)
    return _ours(name, rows, classes) | {
        "mclust": rand(classes, mclust),
        "clustCombi": rand(classes, combined),
        "scikit-learn": rand(classes, peer.fit_predict(rows)),
    }


def panel(paths):
    """`fit` at its defaults, its components, and those merged; five seeds, beside its peers."""
    with ProcessPoolExecutor() as pool:
        lines = list(pool.map(_beside_peers, *zip(*data_sets(paths), strict=True)))
    return _with_mean(
        lines, ["fit", "components", "merged", "mclust", "clustCombi", "scikit-learn"]
    )


def without_peers(paths):
    """The same for tables that the peers cannot take."""
    with ProcessPoolExecutor() as pool:
        lines = list(pool.map(_ours, *zip(*data_sets(paths), strict=True)))
    return _with_mean(lines, ["fit", "components", "merged", "between seeds"])


def starts(paths):
    """Whether starts from 1 group and from 15 agree on the count and the partition; two seeds."""
    with ProcessPoolExecutor() as pool:
        for name, rows, _ in data_sets(paths):
            runs = [
                pool.map(partial(_fit, rows, init=init, coarsen=False), range(2))
                for init in (1, 15)
            ]
            pairs = zip(*runs, strict=True)
            apart = [(a, b) for a, b in pairs if a[0] != b[0] or rand(a[1], b[1]) < 0.9]
            unwarned = sum(not (a[2] or b[2]) for a, b in apart)
            yield {"data": name, "apart": len(apart), "apart, unwarned": unwarned}


def priors(paths):
    """Other priors, each with its default e0; two seeds."""
    models = {"adaptive, Sta": {"mean_prior": "standard"}} | {
        name: o for name, o in MODELS.items() if o
    }
    lines = []
    with ProcessPoolExecutor() as pool:
        for name, rows, classes in data_sets(paths):
            runs = {
                key: pool.map(partial(_fit, rows, coarsen=False, **o), range(2))
                for key, o in models.items()
            }
            scores = {key: np.mean([rand(classes, run[1]) for run in runs[key]]) for key in models}
            lines.append({"data": name} | scores)
    return _with_mean(lines, list(models))


def _fit_in_noise(weights, n_noise, seed):
    rows = smx.datasets.simulate(1000, weights, seed, n_noise=n_noise)[0]
    clusters = smx.fit(rows, random_seed=seed, progressbar=False, cores=1)
    relevant = np.flatnonzero(clusters.relevance()["relevant"])
    return clusters.n_clusters, relevant.tolist() == [0, 1]


def noise():
    """The simulation at N = 1,000 as noise features are added; six data sets each."""
    cases = [
        ("equal", None, (0, 10, 20, 25, 30, 40)),
        ("with a 2% cluster", (0.02, 0.33, 0.33, 0.32), (0, 5, 10)),
    ]
    with ProcessPoolExecutor() as pool:
        for name, weights, amounts in cases:
            for n_noise in amounts:
                runs = list(pool.map(partial(_fit_in_noise, weights, n_noise), range(6)))
                yield {
                    "weights": name,
                    "added features": n_noise,
                    "found": " ".join(str(count) for count, _ in runs),
                    "exactly the first two relevant": sum(right for _, right in runs),
                }


def _with_outcome(job):
    """Cluster by all columns but the last, which is an outcome; from 1 group, and from K."""
    rows, seed = job
    outcome = (rows.iloc[:, -1] - rows.iloc[:, -1].mean()) / rows.iloc[:, -1].std()
    with pm.Model() as model:
        mix = smx.sparse_mixture("y", rows.iloc[:, :-1])
        level = pm.Normal("level", 0, 2, dims=mix.component_dim)
        pm.Normal("outcome", level[mix.allocations], pm.HalfNormal("sigma"), observed=outcome)
    idata = sample(model, 1000, 1000, chains=2, random_seed=seed)[0]
    apart = [smx.identify(idata.sel(chain=[chain])) for chain in (1, 0)]
    return {
        "from 1": apart[0].n_clusters,
        "from K": apart[1].n_clusters,
        "index between them": rand(apart[0].labels, apart[1].labels),
        "warned": "Raise `tune` and `draws`" in str(smx.identify(idata).warnings),
    }


def outcomes(paths):
    """Whether the start matters once the last column is made an outcome."""
    tables = {name: rows for name, rows, _ in data_sets(paths)}
    with ProcessPoolExecutor() as pool:
        lines = pool.map(_with_outcome, [(rows, 1) for rows in tables.values()])
        return [{"data": name} | line for name, line in zip(tables, lines, strict=True)]
