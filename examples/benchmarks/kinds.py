"""Whether the default takes columns for what they are, and how often it doubts sound ones."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
from common import mixture

import pymc_sparsemix as smx

SORTS = (
    *("central ratings", "ratings with a floor", "heaped ratings", "free ratings"),
    *("small counts", "middling counts", "large counts", "rounded measurements"),
)


def _ratings(rng, sort, classes, centers, noise):
    top = rng.choice([3, 4, 5, 7, 9, 11]) - 1
    if sort == "free ratings":  # Each class has any chances for the levels.
        bounds = rng.dirichlet(np.full(top + 1, 0.7), centers.shape).cumsum(axis=-1)
        return (rng.random((*noise.shape, 1)) > bounds[classes]).sum(axis=-1)
    hidden = centers[classes] + noise
    hidden = (hidden - hidden.mean()) / hidden.std()
    middle = rng.uniform(-0.1, 0.25) if sort == "ratings with a floor" else rng.uniform(0.4, 0.6)
    width = rng.uniform(0.3, 0.45) if sort == "ratings with a floor" else rng.uniform(0.17, 0.3)
    ratings = np.round(top * (middle + width * hidden)).clip(0, top)
    if sort == "heaped ratings":
        anchors = np.array([0, top // 2, top])
        nearest = anchors[np.abs(ratings[..., None] - anchors).argmin(axis=-1)]
        ratings = np.where(rng.random(ratings.shape) < rng.uniform(0.3, 0.7), nearest, ratings)
    return ratings + rng.integers(2)


def _counts(rng, sort, classes, centers, factor):
    usual = {"small counts": 0.7, "middling counts": 5, "large counts": 60}[sort]
    dispersion = rng.choice([1.5, 5, 1000])
    noise = np.sqrt(1 / usual + 1 / dispersion)  # of a log count
    means = usual * np.exp(rng.normal(0, 0.4, centers.shape[1]) + min(noise, 0.7) * centers)
    means = means[classes] * np.exp(min(noise, 0.7) * factor)
    counts = rng.negative_binomial(dispersion, dispersion / (dispersion + means))
    return counts * (rng.random(counts.shape) > rng.choice([0, 0, 0, 0.2]))


def simulate_table(seed):
    """Give a table, its description and its true count. Some have measurements too, or mostly."""
    rng, sort = np.random.default_rng(seed), SORTS[seed % len(SORTS)]
    n, r, count = rng.choice([200, 500, 1500]), rng.choice([4, 6, 10]), rng.choice([1, 2, 3, 3, 4])
    classes = rng.choice(count, n, p=rng.dirichlet(np.full(count, 10)))
    centers = rng.normal(size=(count, r))  # in deviations within a class
    gaps = np.linalg.norm(centers[:, None] - centers, axis=-1)[np.triu_indices(count, 1)]
    centers = (centers - centers.mean(axis=0)) * rng.uniform(3.5, 5) / gaps.min(initial=1e9)
    loading = rng.choice([0, 0, 0.4, 0.8]) * (sort != "free ratings")
    factor = loading * rng.normal(size=(n, 1))
    noise = factor + rng.normal(size=(n, r))
    if sort.endswith("ratings") or sort.endswith("floor"):
        cells = _ratings(rng, sort, classes, centers, noise)
    elif sort.endswith("counts"):
        cells = _counts(rng, sort, classes, centers, factor)
    else:
        cells = np.round(rng.choice([0.8, 2, 8]) * (centers[classes] + noise + rng.choice([6, 20])))
    table = pd.DataFrame(cells).add_prefix("whole ")
    if rng.random() < 0.25:
        table[["a", "b"]] = rng.normal(0, 1.5, (count, 2))[classes] + rng.normal(size=(n, 2))
    elif rng.random() < 0.25:
        table = (
            pd.DataFrame(centers[classes] + noise)
            .iloc[:, 1:]
            .add_prefix("x")
            .join(table["whole 0"])
        )
    return table, {"sort": sort, "common factor": bool(loading)}, count


def _count_under(table, kind):
    """Make a short fit, which the warm-up's search suffices for; 0 if that kind is refused."""
    kinds = kind and dict.fromkeys(table.filter(like="whole"), kind)
    short = {"draws": 150, "tune": 150, "chains": 1, "thin": 2, "progressbar": False}
    try:
        return smx.fit(table, kinds=kinds, random_seed=1, cores=1, **short).n_clusters
    except ValueError:
        return 0


def _judge(seed):
    table, about, count = simulate_table(seed)
    default = _count_under(table, None)
    others = ("continuous", "categorical", "count")[:: -1 if "counts" in about["sort"] else 1]
    is_short = table.filter(like="whole").nunique().max() <= 30
    can = default == count or any(
        _count_under(table, kind) == count for kind in others if is_short or kind != "categorical"
    )
    return {
        "sort": about["sort"],
        "can": can,
        "default": default == count,
        "refused": can and not default,
    }


def kinds():
    """Of 320 tables, those whose true count some kind finds, those the default does, or refuses."""
    with ProcessPoolExecutor() as pool:  # The rule was chosen on the seeds below 400.
        table = pd.DataFrame(pool.map(_judge, range(1000, 1320))).groupby("sort").sum()
    return pd.concat([table, table.sum().to_frame("all").T]).reset_index(names="sort")


SOUND = {
    "normal": lambda rng, n: rng.normal(rng.uniform(0, 100), rng.uniform(1, 20), n).round(),
    "lognormal": lambda rng, n: rng.lognormal(rng.uniform(0, 5), rng.uniform(0.3, 1.5), n).round(1),
    "Student-t": lambda rng, n: rng.standard_t(rng.uniform(3, 8), n),
    "counts": lambda rng, n: rng.poisson(
        rng.gamma(rng.uniform(0.3, 3), 10 ** rng.uniform(-1, 1.5), n)
    ),
    "ratings": lambda rng, n: rng.choice(m := rng.integers(3, 12), n, p=rng.dirichlet([1.5] * m)),
}


def false_alarms():
    """How many of 1,000 sound columns of 50 to 3,000 rows are doubted, by their role."""
    rng = np.random.default_rng(1)
    for sort, draw in SOUND.items():
        line = {"sort": sort, "feature": 0, "covariate": 0}
        for n in np.geomspace(50, 3000, 20).astype(int):
            columns = pd.DataFrame({f"c{j}": draw(rng, n) for j in range(50)})
            for part in (columns.iloc[:, start : start + 10] for start in range(0, 50, 10)):
                line["feature"] += _doubted(mixture, part, offset=0.0)
                with pm.Model():
                    line["covariate"] += _doubted(smx.sparse_allocations, "y", n, covariates=part)
        yield line


def _doubted(declare, *arguments, **options):
    try:
        declare(*arguments, **options)
    except ValueError as error:
        return str(error).partition("as_is=")[2].count("'c")
    return 0
