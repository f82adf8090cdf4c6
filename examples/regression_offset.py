"""Cluster what a regression leaves over, and estimate the regression at the same time."""

import numpy as np
import pymc as pm

import pymc_sparsemix as smx

if __name__ == "__main__":
    rng = np.random.default_rng(1)
    residuals, classes = smx.datasets.simulate(400, random_seed=rng)
    X, true_beta = rng.normal(size=(400, 2)), np.array([[3.0, -1.0], [0.5, 2.0]])
    rows = residuals[["x1", "x2"]] + X @ true_beta  # The covariates smear the clusters out.

    with pm.Model():
        beta = pm.Normal("beta", 0, 5, shape=(2, 2))  # No intercept: the means are the intercepts.
        smx.sparse_mixture("y", rows, offset=X @ beta)
        idata = pm.sample(random_seed=1)

    clusters = smx.identify(idata)
    print(clusters)
    print("\nbeta:", idata.posterior["beta"].mean(("chain", "draw")).values.round(2).tolist())
    print(f"Misclassified: {smx.misclassification_rate(classes, clusters.labels):.1%}")
