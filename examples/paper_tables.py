"""Reproduce the Sta and Ng rows of the paper's Tables 1 to 4, at the paper's run length.

Prints Markdown. Every simulated row averages ten data sets, and every real one five seeds.
"""

import argparse
import logging
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

import pymc_sparsemix as smx

TRUE_MEANS = np.array([[2, -2, 0, 0], [-2, 2, 0, 0], [2, 2, 0, 0], [-2, -2, 0, 0]])
MEAN_PRIORS = {"Sta": "standard", "Ng": "normal-gamma"}
COLUMNS = ["ê0", "K0", "M0", "M0,ρ", "MCR", "MSE", "k-means M0,ρ", "k-means MCR", "k-means MSE"]

# For each row: the prior, K, e0, and the paper's figures in the order of COLUMNS.
PAPER = {
    "Table 1: equal weights": [
        ("Sta", 4, "gamma", "0.28 4 10000 0 0.049 0.167"),
        ("Sta", 15, "gamma", "0.05 4 9802 0 0.049 0.167"),
        ("Sta", 30, "gamma", "0.03 4 9742 0 0.048 0.168"),
        ("Ng", 4, "gamma", "0.28 4 10000 0 0.049 0.137"),
        ("Ng", 15, "gamma", "0.06 5×6 2845 0.85 0.050 –"),
        ("Ng", 30, "gamma", "0.03 5×5 2541 0.93 0.050 –"),
        ("Ng", 4, 0.01, "– 4 10000 0 0.047 0.136"),
        ("Ng", 15, 0.01, "– 4 7465 0 0.048 0.137"),
        ("Ng", 30, 0.01, "– 4×8 4971 0 0.048 0.136"),
        ("Ng", 30, 0.001, "– 4 9368 0 0.048 0.136"),
        ("Ng", 30, 1e-5, "– 4 9998 0 0.047 0.136"),
    ],
    "Table 2: unequal weights": [
        ("Sta", 4, "gamma", "0.27 4 10000 0 0.038 1.670"),
        ("Sta", 15, "gamma", "0.05 4 9780 0 0.037 1.668"),
        ("Sta", 30, "gamma", "0.03 4 9728 0 0.038 1.663"),
        ("Ng", 4, 0.01, "– 4 10000 0.02 0.037 1.385"),
        ("Ng", 15, 0.01, "– 4 7517 0.02 0.038 1.314"),
        ("Ng", 30, 0.01, "– 4×9 5221 0 0.037 1.279"),
        ("Ng", 30, 0.001, "– 4 9297 0.01 0.037 1.325"),
        ("Ng", 30, 1e-5, "– 4 9997 0.02 0.038 1.336"),
    ],
    "Table 3: Crabs": [
        ("Sta", 4, "gamma", "0.27 4 10000 0 0.08 0.80 0.27 0.08 3.67"),
        ("Sta", 15, "gamma", "0.05 4 10000 0 0.08 0.81 0.28 0.08 3.82"),
        ("Sta", 30, "gamma", "0.03 4 10000 0 0.08 0.80 0.29 0.08 3.42"),
        ("Ng", 4, 0.01, "– 4 10000 0 0.07 0.68 0.44 0.08 6.72"),
        ("Ng", 15, 0.01, "– 4 9938 0 0.07 0.67 0.46 0.08 8.19"),
        ("Ng", 30, 0.01, "– 4 9628 0 0.07 0.68 0.46 0.08 8.10"),
    ],
    "Table 4: Iris": [
        ("Sta", 3, "gamma", "0.34 3 10000 0 0.027 0.338"),
        ("Sta", 15, "gamma", "0.05 3 5900 0 0.027 0.336"),
        ("Sta", 30, "gamma", "0.03 3 6889 0 0.027 0.338"),
        ("Ng", 3, 0.01, "– 3 10000 0 0.027 0.350"),
        ("Ng", 15, 0.01, "– 3 7469 0 0.033 0.343"),
        ("Ng", 30, 0.01, "– 3 6157 0 0.033 0.349"),
    ],
    "Table 4: Iris, the draws with four clusters": [
        ("Sta", 15, "gamma", "0.05 4 4086 0.004 0.093"),
        ("Sta", 30, "gamma", "0.03 4 3111 0.002 0.093"),
        ("Ng", 15, 0.01, "– 4 2496 0.043 0.093"),
        ("Ng", 30, 0.01, "– 4 3730 0.147 0.093"),
    ],
}


def load(table, seed):
    if "weights" in table:
        weights = [0.02, 0.33, 0.33, 0.32] if "unequal" in table else None
        return smx.datasets.simulate(1000, weights, seed)
    return smx.datasets.load_crabs() if "Crabs" in table else smx.datasets.load_iris()


def run(table, prior, K, e0, draws, scheme, seed):
    """Give one run's figures, in the order of COLUMNS."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", smx.SparseMixtureWarning)
    rows, classes = load(table, seed)
    fit = partial(
        smx.fit,
        rows,
        mean_prior=MEAN_PRIORS[prior],
        e0=e0,
        covariance="full",
        prior=smx.MixturePrior.from_data(rows, M0=np.inf),
        scheme=scheme,
        thin=1,
        chains=1,
        random_seed=seed,
        progressbar=False,
    )
    trace = fit(K=K, draws=draws, tune=draws // 5).trace
    truth = TRUE_MEANS, np.eye(4)
    if "weights" not in table:  # The paper takes Bayes estimates under the known classes.
        known = fit(K=classes.nunique(), labels=classes, draws=draws // 5, tune=100).idata.posterior
        truth = [known[name].mean(("chain", "draw")) for name in ("y_means", "y_covariances")]

    counts = trace.posterior["y_n_clusters"].to_series()
    count = 4 if "four" in table else int(counts.mode()[0])
    e0_hat = float(trace.posterior["y_e0"].median()) if e0 == "gamma" else np.nan
    figures = [e0_hat, count, (counts == count).sum()]
    for method in ["mahalanobis", "kmeans"] if "Crabs" in table else ["mahalanobis"]:
        try:
            clusters = smx.identify(trace, n_clusters=count, method=method)
        except ValueError:  # No draw was a permutation.
            figures += [1.0, np.nan, np.nan]
            continue
        right = clusters.n_clusters == classes.nunique()
        figures += [
            clusters.non_permutation_rate,
            smx.misclassification_rate(classes, clusters.labels),
            smx.mean_squared_error(clusters, *truth) if right else np.nan,
        ]
    return figures


def report(runs, published):
    """Average the runs that found the commonest count, and name the others."""
    mode = runs["K0"].mode()[0]
    means = runs[runs["K0"] == mode].mean()
    formats = [".2f", ".0f", ".0f", ".2f", ".3f", ".3f", ".2f", ".3f", ".2f"]
    cells = [
        f"{'–' if np.isnan(ours) else format(ours, spec)} ({theirs})".replace("– (–)", "")
        for ours, spec, theirs in zip(means, formats, published.split(), strict=False)
    ]
    others = ", ".join(f"{seed}: {h:.0f}" for seed, h in runs["K0"].items() if h != mode)
    return [*cells, others]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=10_000)
    parser.add_argument("--seeds", type=int, help="runs for each row, in place of ten or five")
    parser.add_argument("--scheme", default="paper", choices=["paper", "auto"])
    parser.add_argument("--tables", default="1234", help="the numbers of the tables to make")
    parser.add_argument("--processes", type=int)
    options = parser.parse_args()
    with ProcessPoolExecutor(options.processes) as pool:
        for table, lines in PAPER.items():
            if table[6] not in options.tables:
                continue
            seeds = range(options.seeds or (10 if "weights" in table else 5))
            columns = COLUMNS[: len(lines[0][3].split())]
            print(f"\n## {table}\n")
            print("| Prior | K | e0 |", " | ".join(columns), "| Other K0, by seed |")
            print("|---" * (len(columns) + 4) + "|")
            for prior, K, e0, published in lines:
                job = partial(run, table, prior, K, e0, options.draws, options.scheme)
                cells = report(
                    pd.DataFrame(pool.map(job, seeds)).rename(columns=dict(enumerate(COLUMNS))),
                    published,
                )
                print(f"| {prior} | {K} | {e0} |", " | ".join(cells), "|", flush=True)
