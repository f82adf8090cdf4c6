"""Latent classes that overlap: how fast they mix, and how far seeds agree."""

import os
import subprocess
import sys
import time
from pathlib import Path

import arviz as az
import columns
import numpy as np
import pandas as pd
from common import mixture

import pymc_sparsemix as smx

_SECONDS, _THIN = 15, 10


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


def _changes_a_second(frame):
    """Count how often the k-th largest class goes from no row to a tenth of them, or back."""
    model, sizes = mixture(frame), []
    step, point = smx.SparseMixtureGibbs(model=model, rng=1, thin=_THIN), model.initial_point()
    for _ in range(150):
        point = step.step(point)[0]
    step.stop_tuning()
    point, start = step.step(point)[0], time.process_time()
    while time.process_time() < start + _SECONDS:
        point = step.step(point)[0]
        sizes.append(
            np.bincount(point["y_allocations"], minlength=len(model.coords["y_component"]))
        )
    ranked = np.sort(sizes).T
    states = (each[(each == 0) | (each >= len(frame) / 10)] > 0 for each in ranked)
    return sum(np.count_nonzero(np.diff(each)) for each in states) / _SECONDS


def _cpu_seconds(n):
    for size, length in ((300, {"draws": 5, "tune": 5}), (n, {})):  # The first compiles.
        (frame, kinds), start = columns.simulate_mixed(size), time.process_time()
        smx.fit(frame, kinds=kinds, random_seed=1, progressbar=False, **length).labels  # noqa: B018
    return time.process_time() - start


def _in_both(other, expression):
    """Evaluate an expression of this module's names under our checkout, and under the other."""
    here = Path(__file__).parent
    command = [sys.executable, "-c", f"import classes; print(eval({expression!r}, vars(classes)))"]
    for root in (here.parents[1], other):
        paths = os.pathsep.join([str(root), str(here), os.environ.get("PYTHONPATH", "")])
        options = {
            "env": os.environ | {"PYTHONPATH": paths},
            "cwd": root,
            "stdout": subprocess.PIPE,
        }
        yield float(subprocess.run(command, check=True, **options).stdout)


def turnover(paths, other):
    """Classes of a tenth of the rows that come or go in a CPU second, beside --against."""
    paths = [str(Path(path).resolve()) for path in paths]
    for name in _tables(paths) if other else ():
        ours, theirs = _in_both(other, f"_changes_a_second(_tables({paths!r})[{name!r}])")
        yield {"data": name, "this": ours, "other": theirs, "ratio": ours / theirs}


def many_rows(other):
    """CPU seconds of `fit` on 100,000 rows in 20 columns of all kinds, beside --against."""
    if other:
        ours, theirs = _in_both(other, "_cpu_seconds(100_000)")
        yield {"this": ours, "other": theirs, "ratio": ours / theirs}
