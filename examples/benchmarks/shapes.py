"""Groups that are not Gaussian: how many are found, and what joining and heavy tails cost."""

from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
import pandas as pd
from common import mixture, simulate, timed
from sklearn.metrics import adjusted_rand_score as rand

import pymc_sparsemix as smx

SIZES, SEEDS = (300, 3000, 30_000), (2, 3)
LAWS = {  # of a group's rows about its centre, with a deviation near 1
    "normal": lambda rng, n: rng.normal(size=(n, 3)),
    "heavy tails": lambda rng, n: rng.normal(size=(n, 3)) / rng.gamma(2, 0.5, (n, 1)) ** 0.5,
    "gamma": lambda rng, n: rng.gamma(3, 3**-0.5, (n, 3)),
    "lognormal": lambda rng, n: np.exp(rng.normal(0.51, 0.5, (n, 3))),
    "uniform": lambda rng, n: rng.random((n, 3)) * 12**0.5,
    "curved": lambda rng, n: _bent(rng.normal(0, [1, 0.4, 1], (n, 3))),
    "scatter": lambda rng, n: rng.normal(size=(n, 3)),
}


def _bent(rows):
    rows[:, 1] += rows[:, 0] ** 2 / 2
    return rows


def _three_groups(law, n, seed):
    """Place three groups 9 apart. Scatter replaces 5% of the rows, which get the class -1."""
    rng = np.random.default_rng(seed)
    classes, rows = rng.integers(3, size=n), LAWS[law](rng, n)
    rows[np.arange(n), classes] += 9 / 2**0.5
    if law == "scatter":
        rows[: n // 20], classes[: n // 20] = rng.uniform(-8, 15, (n // 20, 3)), -1
    return rows, classes


def _fit(rows, seed, **options):
    return smx.fit(rows, random_seed=seed, progressbar=False, **{"cores": 1} | options)


def _counts(job):
    (rows, classes), seed = _three_groups(*job), job[-1]
    clusters, kept = _fit(rows, seed), classes >= 0
    line = dict(zip(("shape", "N", "seed"), job, strict=True))
    pieces = smx.identify(clusters.trace, coarsen=False)
    for way, result in {"components": pieces, "fit": clusters, "merged": pieces.merged()}.items():
        line |= {way: result.n_clusters, f"index: {way}": rand(classes[kept], result.labels[kept])}
    if job[0] in ("heavy tails", "scatter"):
        line["Student-t"] = _fit(rows, seed, family="student-t", coarsen=False).n_clusters
    return line


FEW_COLUMNS = {  # of one group; and the weights, distances from 0 and deviations of normal ones
    "gamma": lambda rng, shape: rng.gamma(4, 0.5, shape),
    "lognormal": lambda rng, shape: rng.lognormal(0.5, 0.5, shape),
    "heavy tails": lambda rng, shape: (
        rng.normal(size=shape) / rng.gamma(2, 0.5, (shape[0], 1)) ** 0.5
    ),
    "like normals": ([0.5, 0.5], [0, 2.2], [1, 1]),
    "a normal shoulder": ([0.85, 0.15], [0, 2.5], [1, 1]),
    "unlike normals": ([0.7, 0.3], [0, 2.5], [1, 1.5]),
    "five normals": ([0.4, 0.25, 0.15, 0.1, 0.1], [0, 2.5, 2.5, 3, 3], [1, 1, 1, 1.2, 1.2]),
}


def _is_joined(job):
    (law, r, n, seed), rng = job, np.random.default_rng(job[1:])
    if callable(how := FEW_COLUMNS[law]):
        rows = how(rng, (n, r)) + 12 * rng.integers(2, size=(n, 1))
    else:
        classes = rng.choice(len(how[0]), n, p=how[0])
        directions = rng.normal(size=(len(how[0]), r))
        places = directions / np.linalg.norm(directions, axis=1, keepdims=True) * np.c_[how[1]]
        rows = places[classes] + rng.normal(size=(n, r)) * np.c_[how[2]][classes]
    return "joined" in repr(_fit(rows, seed))


def few_columns():
    """How often `fit` coarsens, in one to eight columns and at three sizes; two seeds."""
    with ProcessPoolExecutor() as pool:
        for law in FEW_COLUMNS:
            jobs = product([law], (1, 2, 3, 8), (800, 3000, 10_000), SEEDS)
            joined = list(pool.map(_is_joined, jobs))
            yield {"groups": law, "coarsened": sum(joined), "of": len(joined)}


def shapes():
    """Three groups of each shape at three sizes, two data sets each."""
    with ProcessPoolExecutor() as pool:
        return list(pool.map(_counts, product(LAWS, SIZES, SEEDS)))


ODD_COLUMNS = [
    lambda rng, shape: rng.gamma(rng.uniform(1, 4), size=shape),
    lambda rng, shape: rng.lognormal(0, 0.6, shape),
    lambda rng, shape: rng.standard_t(3, shape),
    lambda rng, shape: rng.random(shape),
]


def _against_components(rows, classes):
    clusters = _fit(rows, 1)
    pieces = smx.identify(clusters.trace, coarsen=False)
    fit, components = (rand(classes, each.labels) for each in (clusters, pieces))
    line = {"fit": fit, "components": components, "joined": "joined" in repr(clusters)}
    is_one = clusters.n_clusters == 1 and components > 0.1
    return line | {"loses 0.1": fit < components - 0.1, "all in one": is_one}


def _summed_up(lines):
    table = pd.DataFrame(lines)
    return {"tables": len(table), **table.iloc[:, :2].mean(), **table.iloc[:, 2:].sum()}


def _beside_odd_columns(gap, seed):
    rng = np.random.default_rng([int(10 * gap), seed])
    k, r, n = map(rng.choice, ([2, 3, 4, 6], [2, 4, 7, 12], [1000, 2000, 4000, 10_000]))
    classes, rows = rng.choice(k, n, p=rng.dirichlet(np.full(k, 6))), rng.normal(size=(n, r))
    layouts = np.c_[range(k)], np.c_[np.divmod(range(k), 2)], np.eye(k) / 2**0.5
    centers = gap * layouts[rng.integers(3 if k <= r else 2)]
    rows[:, : centers.shape[1]] += centers[classes]
    rows = rows @ (np.eye(r) + seed % 2 * rng.normal(0, 0.6, (r, r)))
    odd = rng.choice(ODD_COLUMNS)(rng, (n, rng.choice([1, 1, 2, 3])))
    return _against_components(np.c_[rows, odd], classes)


def resolution():
    """Normal groups in a row, a grid or a simplex, beside columns of noise that is not normal."""
    with ProcessPoolExecutor() as pool:
        for gap in (3, 3.5, 4):
            yield {"gap": gap} | _summed_up(pool.map(_beside_odd_columns, 30 * [gap], range(30)))


def _faint_groups(seed):
    rng = np.random.default_rng(seed)
    k, r, n = map(rng.choice, ([3, 4, 5, 8], [2, 3, 5, 8, 12], [3000, 10_000, 10_000, 30_000]))
    classes = rng.choice(k, n, p=rng.dirichlet(np.full(k, 4)))
    roots = np.eye(r) + seed % 2 * rng.normal(0, 0.35 / r**0.5, (k, r, r))
    centers = rng.normal(0, rng.uniform(2, 3) / (2 * r) ** 0.5, (k, r))
    rows = centers[classes] + np.einsum("nij,nj->ni", roots[classes], rng.normal(size=(n, r)))
    return _against_components(rows, classes)


def faint():
    """Normal groups about 2 or 3 deviations apart, of which some may get no component."""
    with ProcessPoolExecutor() as pool:
        return [_summed_up(pool.map(_faint_groups, range(80)))]


def _finds_group(job):
    n, m, init, seed = job
    rng = np.random.default_rng(seed)
    rows = rng.normal(0, [4, 4, 0.5], (n, 3))
    rows[:m] = rows[:m] * [0.03, 0.03, 0.08] + [2, -3, 0.4]
    clusters = _fit(rows, seed, init=init, chains=1, draws=100)
    return clusters.n_clusters == 2 and rand(np.arange(n) < m, clusters.labels) > 0.9


def tight():
    """A tight group within a wide one; ten data sets, one chain from either start."""
    with ProcessPoolExecutor() as pool:
        for (n, m), init in product([(2040, 40), (5000, 50)], (1, 15)):
            found = sum(pool.map(_finds_group, [(n, m, init, seed) for seed in range(10)]))
            yield {"N": n, "group": m, "init": init, "found": found}


def joining():
    """Seconds of `fit` with its labels, without and with coarsening, and those of `merged`.

    Each is the median over five seeds, for which the calls take turns.
    """
    _fit(_three_groups("gamma", 300, 1)[0], 1).merged()
    for law, n in product(("gamma", "normal"), (300, 3000, 100_000)):
        rows, seconds = _three_groups(law, n, 1)[0], defaultdict(list)
        for seed in range(5):
            for coarsen in (False, "auto"):
                clusters, own = timed(_fit, rows, seed, cores=None, coarsen=coarsen)
                seconds[f"coarsen={coarsen}"].append(own + timed(getattr, clusters, "labels")[1])
            merged, own = timed(clusters.merged)
            seconds["merged"].append(own + timed(getattr, merged, "labels")[1])
        yield {"shape": law, "N": n} | {way: np.median(each) for way, each in seconds.items()}


def student():
    """Milliseconds of a step after warm-up, under either family."""
    for n, r in [(1000, 4), (100_000, 4), (10_000, 30)]:
        line = {"N": n, "r": r}
        for family in ("gaussian", "student-t"):
            model = mixture(simulate(n, r), family=family)
            step, point, seconds = (
                smx.SparseMixtureGibbs(model=model, rng=1),
                model.initial_point(),
                [],
            )
            for _ in range(700):
                (point, _), elapsed = timed(step.step, point)
                seconds.append(elapsed)
            line[family] = 1e3 * np.mean(seconds[400:])
        yield line | {"ratio": line["student-t"] / line["gaussian"]}
