"""Tables with categories, counts or very many columns, beside StepMix and mclust."""

from pathlib import Path

import numpy as np
import pandas as pd
from common import run_r, timed
from sklearn.metrics import adjusted_rand_score as rand

import pymc_sparsemix as smx


def _read(paths):
    for path in paths:
        frame = pd.read_csv(path)
        yield Path(path).stem, frame, frame.pop("label")


def _stepmix(frame):
    """Fit 1 to 10 classes at StepMix's defaults, and return the labels of the best by BIC."""
    from stepmix.stepmix import StepMix
    from stepmix.utils import get_mixed_descriptor

    text = frame.select_dtypes(exclude="number").columns
    coded = frame.assign(**{name: frame[name].astype("category").cat.codes for name in text})
    kinds = {"categorical_nan": list(text), "continuous_nan": list(frame.columns.drop(text))}
    data, model = get_mixed_descriptor(
        coded.where(frame.notna()), **{k: v for k, v in kinds.items() if v}
    )
    quiet = {"measurement": model, "random_state": 1, "verbose": 0, "progress_bar": 0}
    fits = [StepMix(n_components=k, **quiet).fit(data) for k in range(1, 11)]
    return min(fits, key=lambda fit: fit.bic(data)).predict(data)


def mixed(paths):
    """The files given by --data: `fit` at its defaults, three seeds, beside StepMix."""
    for name, frame, classes in _read(paths):
        runs = [timed(smx.fit, frame, random_seed=seed, progressbar=False) for seed in range(3)]
        theirs, seconds = timed(_stepmix, frame)
        yield {
            "data": name,
            "classes": classes.nunique(),
            "components": " ".join(str(run.n_clusters) for run, _ in runs),
            "fit": np.mean([rand(classes, run.labels) for run, _ in runs]),
            "StepMix": rand(classes, theirs),
            "our seconds": np.median([took for _, took in runs]),
            "its seconds": seconds,
        }


def wide(paths):
    """The files given by --data under diagonal covariances, beside mclust's diagonal models."""
    for name, frame, classes in _read(paths):
        options = {"covariance": "diagonal", "random_seed": 1, "progressbar": False}
        clusters, seconds = timed(smx.fit, frame, **options)
        theirs = run_r("diagonal", frame)
        yield {
            "data": name,
            "classes": classes.nunique(),
            "components": clusters.n_clusters,
            "fit": rand(classes, clusters.labels),
            "mclust": rand(classes, theirs) if len(theirs) else np.nan,
            "seconds": seconds,
        }


def needles():
    """100 rows by 2,000 features, of which 20 set three groups apart by so many deviations."""
    for shift in (0, 2, 3):
        rows, classes = np.random.default_rng(1).normal(size=(100, 2000)), np.arange(100) % 3
        rows[:, :20] += shift * (classes[:, None] == np.arange(20) % 3)
        options = {"covariance": "diagonal", "random_seed": 1, "progressbar": False}
        clusters, seconds = timed(smx.fit, rows, **options)
        relevant = clusters.relevance()["relevant"].to_numpy()
        yield {
            "shift": shift,
            "clusters": clusters.n_clusters,
            "index": rand(classes * bool(shift), clusters.labels),
            "of the 20": relevant[:20].sum(),
            "of the others": relevant[20:].sum(),
            "seconds": seconds,
        }


def simulate_mixed(n):
    """Draw four groups in 8 continuous, 8 categorical and 4 count columns; half of each matter."""
    rng = np.random.default_rng(1)
    classes, columns = rng.integers(4, size=n), {}
    for j in range(8):
        mine = (classes == j) & (j < 4)
        columns[f"x{j}"] = rng.normal(2.5 * mine)
        levels = np.where(mine & (rng.random(n) < 0.7), 0, rng.integers(4, size=n))
        columns[f"c{j}"] = pd.Categorical.from_codes(levels, list("abcd"))
    for j in range(4):
        columns[f"n{j}"] = rng.negative_binomial(3, np.where((classes == j) & (j < 2), 0.25, 0.6))
    return pd.DataFrame(columns), {f"n{j}": "count" for j in range(4)}
