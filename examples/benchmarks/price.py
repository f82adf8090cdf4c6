"""The price of a cluster: which groups the default finds, and whether it invents any."""

from concurrent.futures import ProcessPoolExecutor
from itertools import combinations, count, product

import numpy as np
import pandas as pd
from common import timed
from quality import data_sets
from sklearn.metrics import adjusted_rand_score as rand
from sklearn.mixture import GaussianMixture

import pymc_sparsemix as smx

_MARGINS = 30, 150  # by which BIC prefers the true count; clearer cases would prove little
_SIZES = (25, 100), (100, 1000), (1000, 5000)


def _table_size(rng):
    """Draw N from 25 to 5,000 and r from 1 to 30, with at least two rows for each feature."""
    while True:
        n, r = int(25 * 200 ** rng.random()), int(31 ** rng.random())
        if n >= 2 * r:
            return n, r


def _root(rng, r):
    """Draw the root of a covariance: independent features, one common factor, or any."""
    kind = rng.integers(3)
    factors = [np.zeros((r, 1)), np.full((r, 1), rng.uniform(0.5, 1.5)), rng.normal(size=(r, r))]
    covariance = np.eye(r) + factors[kind] @ factors[kind].T / (1 if kind < 2 else r / 3)
    return np.linalg.cholesky(covariance)


def _bic(rows, classes, covariance):
    """Run EM from these classes."""
    members = [rows[classes == k] for k in np.unique(classes)]
    scatters = np.array([(m - m.mean(axis=0)).T @ (m - m.mean(axis=0)) for m in members])
    pooled = scatters.sum(axis=0) / len(rows)
    own = [(scatter + pooled) / (len(m) + 1) for scatter, m in zip(scatters, members, strict=True)]
    start = {
        "means_init": [m.mean(axis=0) for m in members],
        "weights_init": [len(m) / len(rows) for m in members],
        "precisions_init": np.linalg.inv(pooled if covariance == "tied" else own),
        "init_params": "random_from_data",
    }
    fitted = GaussianMixture(len(members), covariance_type=covariance, tol=1e-4, **start)
    return fitted.fit(rows).bic(rows)


def _margin(rows, classes, covariance):
    """Say by how much BIC prefers the true groups to one group, and to any two of them joined."""
    fewer = [np.where(classes == a, b, classes) for a, b in combinations(np.unique(classes), 2)]
    rival = min(_bic(rows, each, covariance) for each in (0 * classes, *fewer))
    return rival - _bic(rows, classes, covariance)


def groups(seed, alike):
    """Draw two to four groups, and widen their gaps until BIC is sure of their number."""
    for attempt in count():
        rng = np.random.default_rng([seed, attempt])
        (n, r), n_groups = _table_size(rng), int(rng.integers(2, 5))
        classes = rng.choice(n_groups, n, p=rng.dirichlet(np.full(n_groups, 8)))
        if np.bincount(classes, minlength=n_groups).min() < (5 if alike else r + 5):
            continue
        roots = np.array([_root(rng, r)] * n_groups)
        if not alike:
            roots = roots @ (np.eye(r) + rng.normal(0, 0.3 / r**0.5, (n_groups, r, r)))
            roots *= rng.uniform(0.6, 1.5, (n_groups, 1, 1))
        noise = (roots[classes] @ rng.normal(size=(n, r, 1)))[..., 0]
        relevant = np.arange(r) < (r if rng.random() < 0.5 else min(r, 3))
        centers = rng.normal(size=(n_groups, r)) * relevant
        white = np.linalg.solve(roots[0], centers.T).T
        centers /= min(np.linalg.norm(a - b) for k, a in enumerate(white) for b in white[:k])
        for gap in 2 * 1.15 ** np.arange(12):
            rows = noise + gap * centers[classes]
            margin = _margin(rows, classes, "tied" if alike else "full")
            if margin > _MARGINS[0]:
                break
        if _MARGINS[0] < margin < _MARGINS[1]:
            return rows, n_groups
    raise AssertionError


def no_groups(seed):
    """Draw rows of one normal."""
    rng = np.random.default_rng(seed)
    n, r = _table_size(rng)
    return rng.normal(size=(n, r)) @ _root(rng, r).T, 1


CASES = {
    "equal covariances": lambda seed: groups(seed, alike=True),
    "unlike covariances": lambda seed: groups(seed, alike=False),
    "no clusters": no_groups,
}


def _finds(case, seed):
    rows, n_groups = CASES[case](seed)
    found = smx.fit(rows, random_seed=seed, progressbar=False, cores=1).n_clusters
    size = next(f"{a} to {b}" for a, b in _SIZES if len(rows) < b)
    return {"case": case, "N": size, "right": found == n_groups, "too many": found > n_groups}


def price():
    """How often the default finds the true count, in 40 tables of each kind."""
    jobs = [(case, seed) for case in CASES for seed in range(1000, 1040)]
    with ProcessPoolExecutor() as pool:
        lines = pd.DataFrame(pool.map(_finds, *zip(*jobs, strict=True)))
    return lines.assign(tables=1).groupby(["case", "N"]).sum().reset_index()


def _selective(rows, seed, **options):
    options = {"cores": 1} | options
    return smx.fit(rows, covariance="selective", random_seed=seed, progressbar=False, **options)


def _noise(rng, n, r, is_correlated):
    columns = rng.normal(size=(n, r)) + is_correlated * rng.normal(size=(n, 1))
    return pd.DataFrame(columns).add_prefix("noise ")


def _among_noise(name, rows, classes, seed):
    noise = _noise(np.random.default_rng(seed), len(rows), 50, is_correlated=seed % 2)
    table = rows.reset_index(drop=True).join(noise)
    clusters = _selective(table, seed)
    kept = table.columns[clusters.relevance()["relevant"]]
    again = clusters
    if len(kept):
        again = smx.fit(table[kept], random_seed=seed, progressbar=False, cores=1)
    return {
        "data": name,
        "clusters": clusters.n_clusters,
        "features kept": kept.isin(rows.columns).sum(),
        "noise kept": kept.isin(noise.columns).sum(),
        "index": rand(classes, clusters.labels),
        "second fit": rand(classes, again.labels),
        "chains disagree": "disagree" in str(clusters.warnings),
    }


def selection(paths):
    """Labelled sets beside 50 columns of noise, correlated in two of four seeds."""
    jobs = [(*each, seed) for each in data_sets(paths) for seed in range(4)]
    with ProcessPoolExecutor() as pool:
        lines = pd.DataFrame(pool.map(_among_noise, *zip(*jobs, strict=True)))
    table = lines.groupby("data").mean()
    return pd.concat([table, table.mean().to_frame("mean").T]).reset_index(names="data")


def selection_in_simulations():
    """The paper's simulation with 200 added columns, and pure noise; on both cores."""
    _selective(smx.datasets.load_iris()[0], 0, draws=20, tune=20)
    for seed in range(3):
        rng = np.random.default_rng(seed)
        tables = {"paper": smx.datasets.simulate(1000, random_seed=seed, n_noise=200)[0]}
        for (n, r), is_correlated in product([(60, 100), (300, 50)], (False, True)):
            tables["correlated " * is_correlated + f"noise, {n} × {r}"] = _noise(
                rng, n, r, is_correlated
            )
        for name, rows in tables.items():
            clusters, seconds = timed(_selective, rows, seed, cores=None)
            relevant = np.flatnonzero(clusters.relevance()["relevant"]).tolist()
            yield {
                "data": name,
                "clusters": clusters.n_clusters,
                "relevant": relevant,
                "s": seconds,
            }
