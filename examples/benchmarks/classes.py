"""Latent classes that overlap: how fast they mix, and how far seeds agree."""

import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd

import pymc_sparsemix as smx


def graded(n_items, n_measures, n=300):
    """Draw three grades, one deviation apart in each item of three levels and each measure."""
    rng = np.random.default_rng(0)
    grades = rng.integers(3, size=n) - 1.0
    items = {
        f"q{j}": pd.Categorical(np.digitize(rng.normal(grades), [-0.6, 0.6]))
        for j in range(n_items)
    }
    return pd.DataFrame(items | {f"x{j}": rng.normal(grades) for j in range(n_measures)})


def _tables(paths):
    tables = {Path(path).stem: pd.read_csv(path) for path in paths}
    tables = {name: frame.drop(columns="label", errors="ignore") for name, frame in tables.items()}
    return tables | {"8 items": graded(8, 0), "5 items, 3 measures": graded(5, 3)}


def seeds(paths):
    """Ten seeds of `fit` at its defaults, on two simulated tables and any given by --data."""
    for name, frame in _tables(paths).items():
        runs, seconds = [], []
        for seed in range(10):
            start = time.process_time()
            runs.append(smx.fit(frame, random_seed=seed, progressbar=False))
            seconds.append(time.process_time() - start)
        posteriors = pd.DataFrame([run.n_clusters_posterior for run in runs])
        mode = posteriors.mean().idxmax()
        sizes = [az.ess(run.idata, var_names=["y_weights"])["y_weights"].min() for run in runs]
        yield {
            "data": name,
            "count": mode,
            "probability": posteriors[mode].mean(),
            "its sd": posteriors[mode].std(),
            "stated error": np.mean([run.diagnostics["n_clusters_mcse"] for run in runs]),
            "least ESS": float(min(sizes)),
            "median ESS": float(np.median(sizes)),
            "sweeps a draw": np.median([run.trace.sample_stats["y_sweeps"] for run in runs]),
            "CPU seconds": np.median(seconds),
        }


def _large_table(seed):
    """Draw classes of ordered answers. In every second table they also share a common factor."""
    rng = np.random.default_rng(seed)
    n, r, m = rng.choice([1000, 2000, 4000]), rng.choice([6, 9, 12]), rng.choice([2, 3, 4])
    count, loading = rng.choice([2, 3, 4]), seed % 2 * rng.uniform(0.5, 1)
    classes = rng.choice(count, n, p=rng.dirichlet(np.full(count, 4)))
    factors = loading * rng.normal(size=(n, 2))[:, np.arange(r) % 2]
    hidden = rng.normal(0, rng.uniform(0.4, 1), (count, r))[classes] + factors
    bounds = np.linspace(-1, 1, m + 1)[1:-1] * 2
    return pd.DataFrame(bounds.searchsorted(hidden + rng.normal(size=(n, r)))), count


def _count_by_bic(table):
    """Fit latent classes by EM from three starts, with more classes until BIC rises."""
    rng, ones = np.random.default_rng(0), pd.get_dummies(table.astype("category")).to_numpy(float)
    best, n = np.inf, len(ones)
    for count in range(1, 16):
        fits = []
        for _ in range(3):
            shares = rng.dirichlet(np.full(count, 0.3), n)
            for _ in range(150):
                sizes = shares.sum(axis=0)
                logs = ones @ np.log((ones.T @ shares + 1e-9) / sizes) + np.log(sizes / n)
                totals = (shares := np.exp(logs)).sum(axis=1, keepdims=True)
                shares /= totals
            fits.append(np.log(totals).sum())
        bic = count * (ones.shape[1] - table.shape[1] + 1) * np.log(n) - 2 * max(fits)
        if bic > best:
            return count - 1
        best = bic
    return count


def _beside_bic(seed):
    table, count = _large_table(seed)
    short = {"draws": 100, "tune": 150, "chains": 1, "thin": 2, "progressbar": False}
    found = smx.fit(table, kinds="categorical", random_seed=1, cores=1, **short).n_clusters
    return {"factor": bool(seed % 2), "true": count, "BIC": _count_by_bic(table), "fit": found}


def beside_bic():
    """The count in 40 large categorical tables, with and without dependence within the classes."""
    with ProcessPoolExecutor() as pool:
        table = pd.DataFrame(pool.map(_beside_bic, range(40)))
    for factor, own in table.groupby("factor"):
        excess = own["fit"] - own["BIC"]
        yield {
            "common factor": factor,
            "true count: BIC": (own["BIC"] == own["true"]).sum(),
            "true count: fit": (own["fit"] == own["true"]).sum(),
            "within one of BIC": (excess.abs() <= 1).sum(),
            "mean excess": excess.mean(),
        }
